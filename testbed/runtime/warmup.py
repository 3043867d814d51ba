"""Loading compiled code before the slots are timed. Neither function changes any state."""

import numpy as np

from testbed.core.bank import SensorBank
from testbed.core.center import FusionCenter
from testbed.core.scheme import Reception
from testbed.core.schemes.ladder import Climb


def warm_bank(bank: SensorBank) -> None:
    bank.sensors.laws.llr(bank.draw(1))


def warm_center(center: FusionCenter) -> None:
    nothing = np.full((1, center.sensors.ids.size), np.nan)
    center.sensors.laws.llr(nothing)
    if isinstance(center.rule, Climb):
        center.rule.silence.weigh(Reception(center.sensors, nothing > 0, nothing, center.strategy[:, None]))
