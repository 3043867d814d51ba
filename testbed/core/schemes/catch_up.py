"""Sensors keep quiet until one of them grows suspicious; then all hand over the readings they held back.

The fusion center so runs plain CuSum on every stretch of readings that could lead to an alarm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import log

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints, Mask, to_digits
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
_LONGEST_CHOSEN_BACKLOG = 128
_QUIET_BELOW = (0.33, 0.2, 0.5)
"""The values that a design tries for `quiet_below`, in units of ln ARLFA."""


def _shifted(window: Floats, newest: ArrayLike) -> Floats:
    """`window` a slot later. One flat copy is several times faster than shifting each short row."""
    later = np.empty(window.shape)
    later.reshape(-1)[:-1] = window.reshape(-1)[1:]
    later[..., -1] = newest
    return later


@dataclass(frozen=True)
class HoldBack(SensorRule):
    """Quiet, call in while the local CuSum is at least `send_above`. Awake, send all that is unsent."""

    send_above: float
    backlog: int
    network_size: int

    def start(self) -> Mapping[str, ArrayLike]:
        return {"cusum": 0.0, "unsent": 0, "readings": np.full(self.backlog, np.nan)}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        cusum, unsent = memory["cusum"], memory["unsent"]
        if seen.told is not None:
            # It is 0 after a hand-over. A sensor that missed the summons keeps the evidence it still holds.
            cusum = np.fmax(cusum, seen.told / self.network_size)
        cusum = np.maximum(0.0, cusum + seen.llr)
        hands_over = (seen.strategy == AWAKE) & ~np.isnan(seen.reading)
        memory["cusum"] = np.where(hands_over, 0.0, cusum)
        memory["unsent"] = np.where(hands_over, 0, np.minimum(unsent + 1, self.backlog - 1))
        memory["readings"] = readings = _shifted(memory["readings"], seen.reading)

        packets = Packets(hands_over | (cusum >= self.send_above), seen.reading)
        earlier_count = unsent * hands_over
        if longest := int(earlier_count.max()):
            packets.earlier, packets.earlier_count = readings[..., -1 - longest : -1], earlier_count
        return packets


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
        answered, called = handed.any(axis=1), (received.heard & ~handed).any(axis=1)
        awake = memory["awake"]
        # fmax takes a slot that was never reported to 0: CuSum starts afresh after a gap.
        memory["base"] = np.fmax(0.0, memory["base"] + memory["window"][:, 0])
        memory["window"] = window = _shifted(memory["window"], np.where(awake, 0.0, np.nan))
        memory["statistic"] = statistic = memory["statistic"].copy()
        if (rows := np.flatnonzero(answered)).size:
            window[rows] = self._with_readings(window[rows], received, rows, handed[rows])
            statistic[rows] = _cusum_after(memory["base"][rows], window[rows])

        suspicious = statistic >= self.quiet_below
        # Calls and no answers mean that the summons was lost. Going quiet lets it be broadcast again.
        memory["awake"] = np.where(awake, suspicious & (answered | ~called), suspicious | called)
        told = np.where(answered & ~memory["awake"], statistic, np.nan)
        return Decision(statistic, np.where(memory["awake"], AWAKE, QUIET), told)

    def _with_readings(self, window: Floats, received: Reception, rows: Ints, handed: Mask) -> Floats:
        """The windows of these copies, with what was handed over added to its slots."""
        sensors = received.sensors
        readings, reach = received.value[rows][:, None], np.zeros(rows.size, np.int64)
        if received.earlier is not None and received.earlier_count is not None:
            readings = np.concatenate([received.earlier[rows].swapaxes(1, 2), readings], axis=1)
            reach = (received.earlier_count[rows] * handed).max(axis=1)
        covered = np.arange(self.backlog - 1, -1, -1) <= reach[:, None]
        copy, slot = np.nonzero(covered)
        llr = sensors.laws.llr(readings[copy, slot - self.backlog])
        units = to_units(np.where(handed[copy] & ~np.isnan(llr), llr, 0.0), sensors.network_size)
        window[covered] = _or_zero(window[covered]) + units.sum(axis=1) * UNIT
        return window


def _or_zero(evidence: Floats) -> Floats:
    return np.where(np.isnan(evidence), 0.0, evidence)


def _cusum_after(base: Floats, window: Floats) -> Floats:
    """CuSum is the climb of the running sum from its lowest point."""
    sums = _or_zero(window).cumsum(axis=1)
    climb: Floats = sums[:, -1] - np.minimum(-base, sums.min(axis=1))
    return climb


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
