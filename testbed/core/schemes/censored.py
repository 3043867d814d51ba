"""Always the best censoring strategy for `rate` (ψ*), with no feedback."""

from testbed.core.arrays import Floats
from testbed.core.scheme import Sensors
from testbed.core.schemes.cusum_ac import Ladder


class Censored(Ladder):
    """CuSum on readings censored by one fixed strategy, with silence weighed as evidence.

    Args:
        rate: The share of each sensor's readings that is sent while nothing changes.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "censored", "threshold": 6.698, "rate": 0.1}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> round(testbed.evaluate(scenario).delay, 1)
        32.9
    """

    name = "censored"

    def __init__(self, sensors: Sensors, rate: Floats) -> None:
        super().__init__([sensors.laws.censor(rate)])
