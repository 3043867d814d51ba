"""Plain CuSum on every reading: the shortest possible delay, and the most packets."""

from testbed.core.scheme import Sensors
from testbed.core.schemes.cusum_ac import Ladder, send_everything


class Cusum(Ladder):
    """CuSum on every reading. It takes no keys.

    After E. S. Page, "Continuous Inspection Schemes", Biometrika 41 (1954), 100-115.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "cusum", "threshold": 7.22736}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> round(testbed.evaluate(scenario).delay, 2)
        19.33
    """

    name = "cusum"

    def __init__(self, sensors: Sensors) -> None:
        super().__init__([send_everything(sensors)])
