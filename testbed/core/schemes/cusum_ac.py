"""CuSum with adaptive censoring, from Ren, Johansson, Shi and Shi (arXiv 1503.04999)."""

from collections.abc import Sequence

from testbed.core.arrays import Floats
from testbed.core.scheme import Sensors
from testbed.core.schemes.ladder import Ladder, send_everything


class CusumAC(Ladder):
    """`levels` holds (a_n, each sensor's ε_n), falling. Above a_1 everything is sent."""

    name = "cusum-ac"

    def __init__(self, sensors: Sensors, levels: Sequence[tuple[float, Floats]], reset: bool = True) -> None:
        table = [send_everything(sensors), *(sensors.laws.censor(rates) for _, rates in levels)]
        super().__init__(table, [below for below, _ in levels], reset)
