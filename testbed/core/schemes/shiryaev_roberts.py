"""The Shiryaev-Roberts rule: where CuSum takes the likeliest start of a change, it sums over all starts."""

from collections.abc import Mapping

import numpy as np

from testbed.core.evidence import UNIT, to_units
from testbed.core.scheme import Decision, FusionRule, Memory, Reception, Scheme, Sensors
from testbed.core.schemes.full_rate import FullRate


class SumOverStarts(FusionRule):
    """R is kept as ln(1 + R), which cannot overflow. A CuSum beside it dates the change."""

    def start(self) -> Mapping[str, float]:
        return {"carried": 0.0, "cusum": 0.0, "age": 0}

    def step(self, memory: Memory, received: Reception) -> Decision:
        llr = to_units(received.llr, received.sensors.network_size).sum(axis=1) * UNIT
        statistic = memory["carried"] + llr
        memory["carried"] = np.logaddexp(0.0, statistic)
        memory["age"] = memory["age"] * (memory["cusum"] > 0) + 1
        memory["cusum"] = np.maximum(0.0, memory["cusum"] + llr)
        return Decision(statistic, age=memory["age"])


class ShiryaevRoberts(FullRate):
    """Every reading is sent. R becomes (1 + R) times the slot's likelihood ratio; the statistic is ln R.

    It takes no keys. After A. N. Shiryaev, "On Optimum Methods in Quickest Detection Problems", Theory of
    Probability and Its Applications 8 (1963), 22-46; and S. W. Roberts, "A Comparison of Some Control Chart
    Procedures", Technometrics 8 (1966), 411-430.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "shiryaev-roberts", "threshold": 8.7}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [83]
    """

    name = "shiryaev-roberts"

    def __init__(self, sensors: Sensors) -> None:
        pass

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return SumOverStarts()

    def full_rate_twin(self, sensors: Sensors) -> Scheme:
        return self
