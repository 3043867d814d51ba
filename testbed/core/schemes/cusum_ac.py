"""CuSum-AC: CuSum on censored readings, with a ladder of levels that picks the strategy.

The paper's step is here in three parts. `Censor.step` is what a sensor does, `Silence.weigh` turns what was
heard and not heard into evidence, and `cusum_step` moves the statistic and picks the next strategy.
With no levels and one strategy the same rules are `cusum`, `random` and `censored`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled
from testbed.core.evidence import UNIT, largest_llr, on_grid, sum_evidence, to_units
from testbed.core.laws import QuietReadings
from testbed.core.laws.censoring.strategy import Strategy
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
from testbed.errors import ScenarioError


@dataclass(frozen=True)
class Censor(SensorRule):
    """Send the reading if the strategy in force lets it pass."""

    table: Sequence[Strategy]

    def step(self, memory: Memory, seen: Observation) -> Packets:
        if seen.strategy.size == 1:
            return Packets(self.table[seen.strategy.item()].sends(seen.llr, seen.coins), seen.reading)
        send = np.zeros(seen.llr.shape, bool)
        for index, strategy in enumerate(self.table):
            send |= (seen.strategy == index) & strategy.sends(seen.llr, seen.coins)
        return Packets(send, seen.reading)


@dataclass(frozen=True)
class Silence:
    """What hearing nothing is worth, in evidence units, by strategy and sensor."""

    units: Ints

    @classmethod
    def under(cls, table: Sequence[Strategy], sensors: Sensors) -> "Silence":
        worth = [strategy.take(sensors.ids).silence_llr(sensors.loss) for strategy in table]
        return cls(to_units(np.array(worth), sensors.network_size))

    def weigh(self, received: Reception) -> Ints:
        """One slot's evidence from these sensors, readings and silence together, for each copy."""
        sensors = received.sensors
        llr, limit = sensors.laws.llr(received.value), largest_llr(sensors.network_size)
        heard, silent = (_whole(mask, llr.shape) for mask in (received.heard, received.silent))
        return sum_evidence(llr, heard, silent, self.units, np.ascontiguousarray(received.strategy), limit)


@compiled
def cusum_step(before: float, evidence: int, levels: Floats, reset_to: float) -> tuple[float, int]:
    """The statistic (the paper's s) after one slot's summed evidence, and the next slot's strategy index.

    A statistic that passes `reset_to` from below stops there. With no reset, that is 0.
    """
    after = max(0.0, before + evidence * UNIT)
    after = min(after, reset_to if before < reset_to else np.inf)
    strategy = 0
    for n in range(len(levels)):
        strategy += levels[n] > after
    return after, strategy


@compiled
def _step_each(before: Floats, evidence: Ints, levels: Floats, reset_to: float) -> tuple[Floats, Ints]:
    after, strategy = np.empty(len(before)), np.empty(len(before), np.int64)
    for copy in range(len(before)):
        after[copy], strategy[copy] = cusum_step(before[copy], evidence[copy], levels, reset_to)
    return after, strategy


@dataclass(frozen=True)
class CusumRule(FusionRule):
    """CuSum that asks for more packets as it climbs."""

    silence: Silence
    levels: Floats
    reset_to: float

    def start(self) -> Mapping[str, float]:
        return {"statistic": 0.0}

    def step(self, memory: Memory, received: Reception) -> Decision:
        return self.advance(memory, self.silence.weigh(received))

    def advance(self, memory: Memory, evidence: Ints) -> Decision:
        """Take `cusum_step` in every copy."""
        memory["statistic"], strategy = _step_each(memory["statistic"], evidence, self.levels, self.reset_to)
        return Decision(memory["statistic"], strategy)


class Ladder(Scheme):
    """CuSum on readings that are censored by a strategy that depends on the statistic alone.

    Its sensors need no memory and its evidence is a sum, which exact figures, blocks and relays rely on.
    A subclass of your own gets all three, as long as it replaces neither rule.

    Args:
        table: The strategies, each from `sensors.laws.censor(rates)`. Strategy n is in force while exactly
            n of the levels exceed the statistic.
        levels: The paper's a_n, falling; one fewer than the strategies.
        reset: Stop the statistic at the first level when it passes that level from below.
    """

    plain_ladder = True
    most_earlier = 0

    def __init__(self, table: Sequence[Strategy], levels: Sequence[float] = (), reset: bool = False) -> None:
        if len(table) != len(levels) + 1 or (np.diff([*levels, 0]) >= 0).any():
            raise ScenarioError("detector: a ladder needs falling, positive levels, and one more strategy.")
        self.table = tuple(table)
        self.levels = on_grid(levels)
        self.resets = reset and len(levels) > 0
        self.reset_to = float(self.levels[0]) if self.resets else 0.0
        self.strategies = len(table)

    def sensor_rule(self, sensors: Sensors) -> Censor:
        return Censor([strategy.take(sensors.ids) for strategy in self.table])

    def fusion_rule(self, sensors: Sensors) -> CusumRule:
        return CusumRule(Silence.under(self.table, sensors), self.levels, self.reset_to)

    def censoring_table(self, sensors: Sensors) -> Iterable[QuietReadings]:
        return map(sensors.laws.quiet_readings, self.table)


def send_everything(sensors: Sensors) -> Strategy:
    return Strategy.at_random(np.ones(sensors.ids.size))


def _whole(mask: Mask, shape: tuple[int, ...]) -> Mask:
    """Compiled code does not broadcast."""
    return mask if mask.shape == shape else np.broadcast_to(mask, shape).copy()


class CusumAC(Ladder):
    """CuSum with adaptive censoring: the nearer an alarm, the more the sensors are asked to send.

    X. Ren, K. H. Johansson, D. Shi and L. Shi, "Quickest Change Detection in Adaptive Censoring Sensor
    Networks", arXiv:1503.04999.

    Args:
        levels: Pairs (a_n, each sensor's ε_n), falling. From a_1 up everything is sent; under a_n, the most
            informative share ε_n of the readings is.
        reset: Stop the statistic at a_1 when it passes a_1 from below, as the paper does.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "cusum-ac", "threshold": 6.311, "levels": [{"below": 0.79, "rate": 0.27}]}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> round(testbed.evaluate(scenario).send_rate, 2)
        0.4
    """

    name = "cusum-ac"

    def __init__(self, sensors: Sensors, levels: Sequence[tuple[float, Floats]], reset: bool = True) -> None:
        table = [send_everything(sensors), *(sensors.laws.censor(rates) for _, rates in levels)]
        super().__init__(table, [below for below, _ in levels], reset)
