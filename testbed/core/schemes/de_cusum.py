"""Data-efficient CuSum: `local-cusum` whose sensors also skip readings. After Banerjee and Veeravalli."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.core.scheme import Memory, Observation, Packets, SensorRule, Sensors
from testbed.core.schemes.keys import positive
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
    name = "de-cusum"

    def __init__(self, sensors: Sensors, send_above: float, floor: float, skip_step: float) -> None:
        super().__init__(sensors, send_above)
        self.floor = positive("floor", floor, or_zero=True)
        self.skip_step = positive("skip_step", skip_step)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SleepBelowZero(self.send_above, self.floor, self.skip_step)
