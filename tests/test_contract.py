"""One contract for every way of running a network: in this process, on Ray, and through the gRPC service."""

from functools import partial

import numpy as np
import pytest

import testbed
from testbed.plugins import registry
from tests.live.harness import ANY_PORT, CATCH_UP, CUSUM_AC, MOTES, essence, motes, readings, write_csv


class Pairs(testbed.Scheme):
    """A user's scheme, with all that the protocols allow: memory, a backlog, and feedback with a value."""

    name = "pairs"
    strategies = 2

    def __init__(self, sensors):
        pass

    def sensor_rule(self, sensors):
        return SendPairs()

    def fusion_rule(self, sensors):
        return AddPairs()


class SendPairs:
    def start(self):
        return {"last": np.nan, "bar": 0.5}

    def step(self, memory, seen):
        if seen.told is not None:
            memory["bar"] = np.where(np.isnan(seen.told), memory["bar"], seen.told / 4)
        earlier, memory["last"] = memory["last"][..., None], seen.reading
        send = (seen.llr > memory["bar"]) | (seen.coins() < 0.5 - 0.4 * seen.strategy)
        return testbed.Packets(send, seen.reading, earlier, np.ones(send.shape, int))


class AddPairs:
    def start(self):
        return {"sum": 0.0}

    def step(self, memory, received):
        earlier = 0 if received.earlier is None else np.nansum(received.earlier, axis=(1, 2))
        memory["sum"] = np.maximum(0, memory["sum"] + received.llr.sum(axis=1) + earlier / 8 - 0.2)
        return testbed.Decision(memory["sum"], (memory["sum"] < 1).astype(int), memory["sum"])


DETECTORS = [
    CUSUM_AC,
    {"scheme": "cusum", "threshold": 3.0},
    {"scheme": "random", "threshold": 2.0, "rate": 0.4},
    {"scheme": "censored", "threshold": 3.0, "rate": 0.3},
    {"scheme": "local-cusum", "threshold": 5.0, "send_above": 1.0},
    {"scheme": "de-cusum", "threshold": 4.0, "send_above": 1.0, "floor": 1.0, "skip_step": 0.25},
    {"scheme": "level-triggered", "threshold": 3.0, "step": 1.0},
    CATCH_UP,
    {"scheme": "any-sensor", "threshold": 3.0, "levels": [{"below": 1.0, "rate": 0.3}]},
    {"scheme": "pairs", "threshold": 3.0},
]
ROUGH_LINK = {
    "loss": 0.1,
    "burst": {"enter": 0.05, "leave": 0.5},
    "delay_ms": 60,
    "jitter_ms": 50,
    "feedback": {"loss": 0.2, "delay_ms": 120},
    "rebroadcast": 7,
}
WHITEN = {"mean": 0.1, "ar": [0.3, -0.1], "clip": 2.5, "follow": 0.001}
CASES = {
    **{detector["scheme"]: partial(motes, detector) for detector in DETECTORS},
    "whitened": partial(motes, whiten=WHITEN),
    "rough link": partial(motes, link=ROUGH_LINK),
    "catch-up, whitened, rough link": partial(motes, CATCH_UP, whiten=WHITEN, link=ROUGH_LINK),
}
ROWS = readings(160)


def locally(scenario, data):
    return testbed.replay(scenario, data, runtime="local")


def on_ray(scenario, data):
    return testbed.replay(scenario, data, runtime="ray", actors=1)


def over_grpc(scenario, data, **options):
    with testbed.serve(scenario, listen=ANY_PORT) as server:
        return testbed.feed(data, to=server.address, **options)


CARRIERS = {
    "local": locally,
    "ray": on_ray,
    "grpc": over_grpc,
    "grpc, censored at the server": partial(over_grpc, uncensored=True),
}


@pytest.fixture(params=CARRIERS)
def carry(request):
    if request.param == "ray":
        request.getfixturevalue("shared_ray")
    return CARRIERS[request.param]


@pytest.fixture(autouse=True)
def _own_scheme(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    testbed.register_scheme(Pairs)


def test_a_worked_example(carry, tmp_path):
    """A reading x is worth x/2 - 1/8, and under index 1 those from -1.53 to 0.82 are held back."""
    rows = [
        [0.0, 0.0, 0.0],  # three silences, so s stays 0
        [5.0, 0.0, np.nan],  # one packet; s is reset to 0.79, and index 0 is broadcast
        [2.25, 2.25, 0.25],  # three packets; s = 2.79
        [np.nan, np.nan, np.nan],  # adds nothing
        [0.75, 0.25, 0.25],  # three packets; s = 3.04 raises the alarm, and index 1 is broadcast
        [0.5, -2.0, 0.5],  # one packet
    ]
    result = carry(motes(), write_csv(tmp_path / "rows.csv", np.array(rows)))
    assert (result.sensors, result.slots, result.alarms, result.strategy_slots) == (3, 6, [5], [3, 3])
    assert (result.packets.sent, result.packets.feedback, result.packets.missing) == (8, 2, 4)
    assert result.send_rate == 8 / 18


@pytest.mark.parametrize("case", CASES)
def test_the_carrier_changes_nothing(carry, case, tmp_path):
    """The local carrier is held to a file with its columns in another order."""
    scenario = CASES[case]()
    expected = locally(scenario, write_csv(tmp_path / "rows.csv", ROWS))
    result = carry(scenario, write_csv(tmp_path / "turned.csv", ROWS[:, ::-1], MOTES[::-1]))
    assert len(expected.alarms) >= 2
    assert essence(result) == essence(expected)
    assert result.alarm_drivers == expected.alarm_drivers
    assert (result.link and result.link.dropped) == (expected.link and expected.link.dropped)
    if (
        carry is not CARRIERS["grpc, censored at the server"]
    ):  # Only the sensors know what they heard or skipped.
        assert (result.link, result.energy) == (expected.link, expected.energy)
