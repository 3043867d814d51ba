"""Always the best censoring strategy for `rate` (ψ*), with no feedback."""

from testbed.core.arrays import Floats
from testbed.core.scheme import Sensors
from testbed.core.schemes.ladder import Ladder


class Censored(Ladder):
    name = "censored"

    def __init__(self, sensors: Sensors, rate: Floats) -> None:
        super().__init__([sensors.laws.censor(rate)])
