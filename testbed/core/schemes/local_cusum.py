"""Each sensor runs its own CuSum, and the fusion center sums the large ones. After Mei (2011).

Sensors that the change leaves alone stay near 0 and silent, so it works when only a few are affected.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import positive


@dataclass(frozen=True)
class ReportHigh(SensorRule):
    """Send the local CuSum (W) in every slot in which it is at least `send_above` (b)."""

    send_above: float

    def start(self) -> Mapping[str, float]:
        return {"cusum": 0.0}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        memory["cusum"] = cusum = np.maximum(0.0, memory["cusum"] + seen.llr)
        return Packets(cusum >= self.send_above, cusum)


class SumReports(FusionRule):
    """The statistic is the sum of this slot's reports. A lost one is made good by the next."""

    def step(self, memory: Memory, received: Reception) -> Decision:
        reports = np.where(received.heard, received.value, 0.0)
        return Decision(reports.sum(axis=1), shares=reports)


class LocalCusum(Scheme):
    name = "local-cusum"
    payload = "statistic"
    tunable = "send_above"

    def __init__(self, sensors: Sensors, send_above: float) -> None:
        self.send_above = positive("send_above", send_above)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return ReportHigh(self.send_above)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return SumReports()
