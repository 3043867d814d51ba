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
    SearchSpace,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import local_level_space, positive

_SLOWEST_GAIN = 0.005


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
    """The statistic is the sum of this slot's reports. A lost one is made good by the next.

    In a large network some sensor is always reporting, and the sum is never 0. So a change is dated from
    when the sum was last no higher than its own recent mean.
    """

    def start(self) -> Mapping[str, float]:
        return {"slots": 0, "usual": 0.0, "age": 0}

    def step(self, memory: Memory, received: Reception) -> Decision:
        reports = np.where(received.heard, received.value, 0.0)
        total, usual = reports.sum(axis=1), memory["usual"]
        memory["age"] = age = (memory["age"] + 1) * (total > usual)
        memory["slots"] = slots = memory["slots"] + 1
        memory["usual"] = usual + (total - usual) * np.maximum(2 / (slots + 1), _SLOWEST_GAIN)
        return Decision(total, shares=reports, age=age)


class LocalCusum(Scheme):
    """The sum of the sensors' own CuSums, counting only those that are high.

    After Y. Mei, "Quickest Detection in Censoring Sensor Networks", IEEE International Symposium on
    Information Theory (2011), 2148-2152.

    Args:
        send_above: A sensor sends its CuSum in every slot in which that is at least this (b). With 0 it
            always does, which is the plain sum of Y. Mei, "Efficient Scalable Schemes for Monitoring a Large
            Number of Data Streams", Biometrika 97 (2010), 419-433.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "local-cusum", "threshold": 10.3, "send_above": 2.4}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [83]
    """

    name = "local-cusum"
    payload = "statistic"
    tunable = "send_above"
    most_earlier = 0

    def __init__(self, sensors: Sensors, send_above: float) -> None:
        self.send_above = positive("send_above", send_above, or_zero=True)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return ReportHigh(self.send_above)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return SumReports()

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        return local_level_space(sensors)
