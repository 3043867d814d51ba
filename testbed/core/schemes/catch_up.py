"""Sensors keep quiet until one of them grows suspicious; then all hand over the readings they held back.

The fusion center so runs plain CuSum on every stretch of readings that could lead to an alarm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import log

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints, Mask, to_digits
from testbed.core.compiled import compiled
from testbed.core.evidence import UNIT, to_units
from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    SearchSpace,
    SensorRule,
    Sensors,
    longest_backlog,
)
from testbed.core.schemes.keys import count, local_level_space, positive

AWAKE, QUIET = 0, 1
_NOTHING_TOLD = np.full((1, 1), np.nan)
_LONGEST_CHOSEN_BACKLOG = 128
_QUIET_BELOW = (0.33, 0.2, 0.5)
"""The values that a design tries for `quiet_below`, in units of ln ARLFA."""


@dataclass(frozen=True)
class HoldBack(SensorRule):
    """Quiet, call in while the local CuSum is at least `send_above`. Awake, send all that is unsent."""

    send_above: float
    backlog: int
    network_size: int

    def start(self) -> Mapping[str, ArrayLike]:
        return {"cusum": 0.0, "unsent": 0, "readings": np.full(self.backlog, np.nan)}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        readings = np.empty(memory["readings"].shape)
        # One flat copy is several times faster than shifting each short row.
        readings.reshape(-1)[:-1] = memory["readings"].reshape(-1)[1:]
        readings[..., -1] = seen.reading
        told = _NOTHING_TOLD if seen.told is None else seen.told / self.network_size
        send, earlier_count, longest = _hold_back(
            memory["cusum"], memory["unsent"], seen.reading, seen.llr, seen.strategy, told,
            self.send_above, self.backlog,
        )  # fmt: skip
        memory["readings"], packets = readings, Packets(send, seen.reading)
        if longest:
            packets.earlier, packets.earlier_count = readings[..., -1 - longest : -1], earlier_count
        return packets


@compiled
def _hold_back(
    cusums: Floats, unsent: Ints, readings: Floats, llr: Floats, strategy: Ints, told: Floats,
    send_above: float, backlog: int,
) -> tuple[Mask, Ints, int]:  # fmt: skip
    """Move the memory on. Who sends, how many earlier readings go along, and the most that do."""
    send, earlier, longest = np.empty(cusums.shape, np.bool_), np.zeros(cusums.shape, np.int64), 0
    for copy in range(len(cusums)):
        for m in range(cusums.shape[1]):
            # It is 0 after a hand-over. A sensor that missed the summons keeps the evidence it still holds.
            cusum = max(0.0, np.fmax(cusums[copy, m], _at(told, copy, m)) + _at(llr, copy, m))
            if _at(strategy, copy, m) == AWAKE and not np.isnan(_at(readings, copy, m)):
                send[copy, m], earlier[copy, m] = True, unsent[copy, m]
                longest = max(longest, unsent[copy, m])
                cusums[copy, m], unsent[copy, m] = 0.0, 0
            else:
                send[copy, m] = cusum >= send_above
                cusums[copy, m], unsent[copy, m] = cusum, min(unsent[copy, m] + 1, backlog - 1)
    return send, earlier, longest


@compiled
def _at(values: Floats | Ints, copy: int, m: int) -> float:
    """Compiled code does not broadcast."""
    return float(values[min(copy, values.shape[0] - 1), min(m, values.shape[1] - 1)])


@dataclass(frozen=True)
class BacklogCusumRule(FusionRule):
    """CuSum, run again over the last `backlog` slots whenever readings come in.

    `window` holds those slots' evidence, NaN for a slot that nobody has reported, and `base` is the CuSum
    just before them. So a backlog counts in its own slots even if late feedback made it come late.
    """

    quiet_below: float
    backlog: int

    def start(self) -> Mapping[str, ArrayLike]:
        return {"statistic": 0.0, "base": 0.0, "window": np.full(self.backlog, np.nan), "awake": False}

    def step(self, memory: Memory, received: Reception) -> Decision:
        handed = received.heard & (received.strategy == AWAKE)
        memory["statistic"] = statistic = memory["statistic"].copy()
        strategy, told = _catch_up(
            statistic, memory["base"], memory["window"], memory["awake"],
            received.heard, handed, *_handed_over(received, handed), self.quiet_below,
        )  # fmt: skip
        return Decision(statistic, strategy, told)


def _handed_over(received: Reception, handed: Mask) -> tuple[Ints, Ints]:
    """For each packet that hands over: its readings' evidence in units, newest last, and its backlog."""
    sensors, (copies, senders) = received.sensors, handed.nonzero()
    if not copies.size:
        return np.zeros((0, 1), np.int64), np.zeros(0, np.int64)
    rows = np.flatnonzero(np.bincount(copies))
    readings, reach = received.value[rows][:, None], np.zeros(copies.size, np.int64)
    if received.earlier is not None and received.earlier_count is not None:
        readings = np.concatenate([received.earlier[rows].swapaxes(1, 2), readings], axis=1)
        reach = received.earlier_count[copies, senders]
    llr = sensors.laws.llr(readings)[rows.searchsorted(copies), :, senders]
    return to_units(np.where(np.isnan(llr), 0.0, llr), sensors.network_size), reach


@compiled
def _catch_up(
    statistic: Floats, base: Floats, window: Floats, awake: Mask,
    heard: Mask, handed: Mask, units: Ints, reach: Ints, quiet_below: float,
) -> tuple[Ints, Floats]:  # fmt: skip
    """Move the memory on. The next strategy, and the statistic to tell the sensors as they go quiet."""
    strategy, told = np.empty(len(base), np.int64), np.full(len(base), np.nan)
    last, packet = window.shape[1] - 1, 0
    for copy in range(len(base)):
        # fmax takes a slot that was never reported to 0: CuSum starts afresh after a gap.
        base[copy] = np.fmax(0.0, base[copy] + window[copy, 0])
        for slot in range(last):
            window[copy, slot] = window[copy, slot + 1]
        window[copy, last] = 0.0 if awake[copy] else np.nan
        answered = called = False
        for m in range(heard.shape[1]):
            called |= heard[copy, m] & (not handed[copy, m])
            if handed[copy, m]:
                for ago in range(min(reach[packet], last) + 1):
                    so_far = _or_zero(window[copy, last - ago])
                    window[copy, last - ago] = so_far + units[packet, -1 - ago] * UNIT
                answered, packet = True, packet + 1
        if answered:
            statistic[copy] = base[copy]
            for slot in range(last + 1):
                statistic[copy] = max(0.0, statistic[copy] + _or_zero(window[copy, slot]))
        suspicious = statistic[copy] >= quiet_below
        # Calls and no answers mean that the summons was lost. Going quiet lets it be broadcast again.
        awake[copy] = (suspicious and (answered or not called)) if awake[copy] else (suspicious or called)
        strategy[copy] = AWAKE if awake[copy] else QUIET
        if answered and not awake[copy]:
            told[copy] = statistic[copy]
    return strategy, told


@compiled
def _or_zero(evidence: float) -> float:
    return 0.0 if np.isnan(evidence) else evidence


class CatchUp(Scheme):
    """CuSum on every stretch of readings that could lead to an alarm, and silence between those.

    Args:
        send_above: A quiet sensor calls in when its own CuSum reaches this (b).
        quiet_below: The fusion center restores quiet when its statistic is under this (a_1).
        backlog: The most readings in one packet, the current one included (L).

    Example:
        >>> import testbed
        >>> detector = dict(scheme="catch-up", threshold=7.2, send_above=2.4, quiet_below=3, backlog=16)
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [83]
    """

    name = "catch-up"
    strategies = 2
    tunable = "send_above"

    def __init__(self, sensors: Sensors, send_above: float, quiet_below: float, backlog: int) -> None:
        self.send_above = positive("send_above", send_above)
        self.quiet_below = positive("quiet_below", quiet_below)
        self.backlog = count("backlog", backlog, longest_backlog(sensors.network_size))
        self.most_earlier = self.backlog - 1

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return HoldBack(self.send_above, self.backlog, sensors.network_size)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return BacklogCusumRule(self.quiet_below, self.backlog)

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        # Beyond two thirds of the climb to the threshold, more backlog costs bytes and gains little.
        climb = max(round(2 / 3 * log(arlfa) / sensors.laws.divergences()[0].sum()), 4)
        return local_level_space(
            sensors,
            defaults={"backlog": min(climb, _LONGEST_CHOSEN_BACKLOG, longest_backlog(sensors.network_size))},
            variants=[{"quiet_below": to_digits(share * log(arlfa), 2)} for share in _QUIET_BELOW],
        )
