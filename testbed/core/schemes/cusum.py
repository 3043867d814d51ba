"""Plain CuSum on every reading: the shortest possible delay, and the most packets."""

from testbed.core.scheme import Sensors
from testbed.core.schemes.ladder import Ladder, send_everything


class Cusum(Ladder):
    name = "cusum"

    def __init__(self, sensors: Sensors) -> None:
        super().__init__([send_everything(sensors)])
