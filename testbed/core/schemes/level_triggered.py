"""One bit each time a sensor's evidence moves by a step. After Yilmaz et al.; Fellouris and Moustakides."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.evidence import UNIT, to_units
from testbed.core.overshoot import exit_llrs
from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import positive


@dataclass(frozen=True)
class SendSign(SensorRule):
    """Sum the log-likelihood ratios since the last packet; send the sign when the sum leaves (-Δ, Δ)."""

    level: float

    def start(self) -> Mapping[str, float]:
        return {"sum": 0.0}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        total = memory["sum"] + seen.llr
        send = np.abs(total) >= self.level
        memory["sum"] = total * ~send
        return Packets(send, np.sign(total))


@dataclass(frozen=True)
class CountBits(FusionRule):
    """CuSum of the bits' own log-likelihood ratios, in evidence units. Silence and lost bits add 0."""

    up: Ints
    down: Ints

    def start(self) -> Mapping[str, float]:
        return {"statistic": 0.0}

    def step(self, memory: Memory, received: Reception) -> Decision:
        evidence = (received.value > 0) @ self.up + (received.value < 0) @ self.down
        memory["statistic"] = statistic = np.maximum(0.0, memory["statistic"] + evidence * UNIT)
        return Decision(statistic)


class LevelTriggered(Scheme):
    """`step` is Δ. `up` and `down` are what each sensor's two bits are worth."""

    name = "level-triggered"
    payload = "bit"
    tunable = "step"

    def __init__(self, sensors: Sensors, step: float) -> None:
        self.step = positive("step", step)
        self.up, self.down = exit_llrs(sensors.laws, self.step)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SendSign(self.step)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return CountBits(to_units(self.up, sensors.network_size), to_units(self.down, sensors.network_size))
