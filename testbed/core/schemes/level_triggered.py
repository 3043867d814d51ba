"""One bit each time a sensor's evidence moves by a step. After Yilmaz et al.; Fellouris and Moustakides."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, distinct, rounded
from testbed.core.evidence import UNIT, to_units
from testbed.core.laws import Laws
from testbed.core.laws.censoring.cells import TIE
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    SearchSpace,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import local_level_space, positive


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
    """One bit each time a sensor's evidence has moved by a step. `up` and `down` are what the bits are worth.

    After Y. Yilmaz, G. V. Moustakides and X. Wang, "Cooperative Sequential Spectrum Sensing Based on
    Level-Triggered Sampling", IEEE Transactions on Signal Processing 60 (2012), 4509-4524; and G. Fellouris
    and G. V. Moustakides, "Bandwidth and Energy Efficient Decentralized Sequential Change Detection".

    Args:
        step: How far a sensor's sum of log-likelihood ratios must move (Δ).

    Example:
        >>> import testbed
        >>> detector = {"scheme": "level-triggered", "threshold": 7, "step": 1.55}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [83]
    """

    name = "level-triggered"
    payload = "bit"
    tunable = "step"
    most_earlier = 0

    def __init__(self, sensors: Sensors, step: float) -> None:
        self.step = positive("step", step)
        self.up, self.down = exit_llrs(sensors.laws, self.step)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SendSign(self.step)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return CountBits(to_units(self.up, sensors.network_size), to_units(self.down, sensors.network_size))

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        return local_level_space(sensors, scales_statistic=True)


_NODES = 129
_DETAIL = 4
_FAR = 8
"""In jumps of the walk: from this far off, the overshoot no longer depends on the distance."""
_MOST_KINDS = 64
_ALIKE = 0.01


def exit_llrs(laws: Laws, step: float) -> tuple[Floats, Floats]:
    """ln P1/P0 of leaving (-Δ, Δ) at the top, and of leaving at the bottom, for each sensor.

    That is Δ, and a little more because the sum overshoots. The rest is found by solving the walk on a
    grid, so it draws no random number and is the same on every machine that builds the scheme.
    """
    models, kind = _kinds(laws)
    cells = laws.take(models).sent(Strategy.at_random(np.ones(models.size)), _DETAIL)
    extra = np.empty((2, models.size))
    for model in range(models.size):
        own = cells.sensor == model
        llr, width = cells.llr[own], cells.width[own].clip(min=TIE)
        extra[0, model] = _overshoot(llr, width, cells.after[own], step)
        extra[1, model] = _overshoot(-llr, width, cells.before[own], step)
    # Symmetric laws must give one value, or the grid's error would blur the statistic's lattice.
    extra = np.where(np.abs(extra[0] - extra[1]) <= _ALIKE * extra[0], extra.mean(axis=0), extra)
    return step + extra[0, kind], -step - extra[1, kind]


def _kinds(laws: Laws) -> tuple[Ints, Ints]:
    """A few sensors that stand for all, and each sensor's place among them."""
    models, kind = distinct([laws.kinds()], laws.size)
    for bits in (8, 6, 5, 4, 3, 2, 1):
        if models.size <= _MOST_KINDS:
            break
        models, kind = distinct([rounded(kl, bits) for kl in laws.divergences()], laws.size)
    return models, kind


def _overshoot(jumps: Floats, widths: Floats, chances: Floats, step: float) -> float:
    """-ln E[exp(-overshoot) | the walk leaves at the top], under the law that drives it upward."""
    chances = chances / chances.sum()
    jumps = jumps.clip(-700, 700)
    edge = min(step, _FAR * float(chances @ jumps**2 / (chances @ np.abs(jumps))))
    lands = np.linspace(-edge, edge, _NODES)[:, None] + jumps
    # A cell of jumps that straddles an edge leaves in part; an atom on the edge leaves whole.
    above, under = (np.clip(0.5 + (side * lands - edge + TIE) / widths, 0, 1) for side in (1, -1))
    leaves, stays = chances * above, chances * (1 - above - under)
    discounted = leaves * np.exp(np.minimum(edge - lands, 0.0))

    node, jump = np.nonzero(stays > 0)
    place = (lands[node, jump].clip(-edge, edge) + edge) * ((_NODES - 1) / (2 * edge))
    below = np.minimum(place.astype(np.int64), _NODES - 2)
    cell, upper_share = node * _NODES + below, place - below
    moves = np.bincount(cell, stays[node, jump] * (1 - upper_share), _NODES**2)
    moves = moves + np.bincount(cell + 1, stays[node, jump] * upper_share, _NODES**2)

    at_once = np.column_stack([leaves.sum(axis=1), discounted.sum(axis=1)])
    top, weight = np.linalg.solve(np.eye(_NODES) - moves.reshape(_NODES, _NODES), at_once)[_NODES // 2]
    # Rounded, so that another linear algebra library gives the same bits.
    return float(f"{np.log(top / weight):.6g}")
