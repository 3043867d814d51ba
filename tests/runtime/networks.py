"""Scenarios, and ways to compare runs of them, shared by the runtime tests."""

from itertools import accumulate, pairwise

from testbed.runtime.backend import Leg
from testbed.scenario.model import Scenario


def normal(loc, scale=1.0):
    return {"dist": "norm", "loc": loc, "scale": scale}


GROUPS = [
    {"name": "mote", "count": 3, "f0": normal(0.0), "f1": normal({"from": 0.4, "to": 0.8})},
    {"name": "counter", "f0": {"dist": "poisson", "mu": 3.0}, "f1": {"dist": "poisson", "mu": 4.0}},
    {"name": "rattle", "f0": normal(0.0), "f1": normal(0.0, 1.5), "affected": False},
]
LEVELS = [{"below": 1.5, "rate": 0.5}, {"below": 0.5, "rate": 0.15}]


def scenario(**keys):
    """Unlike sensors, one of them discrete, with false alarms before the change and many alarms after it."""
    usual = {"sensors": GROUPS, "detector": {"threshold": 3.0, "levels": LEVELS}, "change": {"slot": 150}}
    return Scenario(**{"seed": 7} | usual | keys)


def motes(count=3, **keys):
    """Normal sensors only, whose actors start soonest."""
    return scenario(sensors=[GROUPS[0] | {"count": count}], **keys)


def outcome(result):
    """What must not depend on how a network was run."""
    keys = result if isinstance(result, dict) else result.to_dict()
    return {key: value for key, value in keys.items() if key not in ("seconds", "latency_ms", "actors")}


def play(backend, legs):
    """The trace and the counters, up to an alarm if the legs stop at one."""
    rows = []
    for leg in legs:
        rows += backend.advance(leg).rows.tolist()
        if leg.stop_at_alarm and rows[-1][-1]:
            break
    counts = backend.counts(rows[-1][0])
    return rows, {name: count.tolist() for name, count in counts.items() if name != "latency"}


def legs_of(lengths, stop_at_alarm=False, readings=None):
    edges = accumulate(lengths, initial=1)
    return [
        Leg(range(a, b), stop_at_alarm, None if readings is None else readings[a - 1 : b - 1])
        for a, b in pairwise(edges)
    ]
