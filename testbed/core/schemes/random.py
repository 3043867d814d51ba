"""Each reading is sent with chance `rate`, whatever it is, so silence adds 0."""

from testbed.core.arrays import Floats
from testbed.core.scheme import Sensors
from testbed.core.schemes.ladder import Ladder
from testbed.core.strategy import Strategy


class Random(Ladder):
    name = "random"

    def __init__(self, sensors: Sensors, rate: Floats) -> None:
        super().__init__([Strategy.at_random(rate)])
