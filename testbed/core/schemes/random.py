"""Each reading is sent with chance `rate`, whatever it is, so silence adds 0."""

from testbed.core.arrays import Floats
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.scheme import Sensors
from testbed.core.schemes.cusum_ac import Ladder


class Random(Ladder):
    """CuSum on a random sample of the readings.

    Args:
        rate: Each sensor's chance of sending a reading.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "random", "threshold": 6.574, "rate": 0.4}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> round(testbed.evaluate(scenario).delay, 1)
        42.2
    """

    name = "random"

    def __init__(self, sensors: Sensors, rate: Floats) -> None:
        super().__init__([Strategy.at_random(rate)])
