"""Data-efficient CuSum: `local-cusum` whose sensors also skip readings. After Banerjee and Veeravalli."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import to_digits
from testbed.core.scheme import Memory, Observation, Packets, SearchSpace, SensorRule, Sensors
from testbed.core.schemes.keys import llr_spread, local_level_space, positive
from testbed.core.schemes.local_cusum import LocalCusum


@dataclass(frozen=True)
class SleepBelowZero(SensorRule):
    """The local CuSum may fall to -`floor` (h). It climbs back to 0 by `skip_step` (μ) a slot, asleep."""

    send_above: float
    floor: float
    skip_step: float

    def start(self) -> Mapping[str, float]:
        return {"cusum": 0.0}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        before = memory["cusum"]
        asleep = before < 0
        memory["cusum"] = cusum = np.where(
            asleep, np.minimum(before + self.skip_step, 0.0), np.maximum(before + seen.llr, -self.floor)
        )
        return Packets(cusum >= self.send_above, cusum, skipped=asleep)


class DECusum(LocalCusum):
    """`local-cusum`, with sensors that sleep while their own CuSum is below 0.

    After T. Banerjee and V. V. Veeravalli, "Data-Efficient Quickest Change Detection in Sensor Networks",
    IEEE Transactions on Signal Processing 63 (2015), 3727-3735.

    Args:
        send_above: A sensor sends its CuSum while that is at least this (b).
        floor: How far below 0 a sensor's CuSum may fall (h).
        skip_step: What it regains in each slot that it sleeps through (μ).

    Example:
        >>> import testbed
        >>> detector = dict(scheme="de-cusum", threshold=9.5, send_above=2.4, floor=2, skip_step=0.125)
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [87]
    """

    name = "de-cusum"
    most_earlier = 0

    def __init__(self, sensors: Sensors, send_above: float, floor: float, skip_step: float) -> None:
        super().__init__(sensors, send_above)
        self.floor = positive("floor", floor, or_zero=True)
        self.skip_step = positive("skip_step", skip_step)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SleepBelowZero(self.send_above, self.floor, self.skip_step)

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        # Skipping readings does not shorten the delay, so a search would end at local-cusum.
        # These keys have a sensor skip about half.
        fall = float(np.median(sensors.laws.divergences()[1]))
        keys = {"floor": to_digits(4 * llr_spread(sensors)), "skip_step": to_digits(fall)}
        return local_level_space(sensors, defaults=keys)
