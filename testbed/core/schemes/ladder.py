"""CuSum on censored readings, with a ladder of levels that picks the strategy.

This is CuSum-AC. With no levels and one strategy it is also `cusum`, `random` and `censored`. Its sensors
need no memory and its evidence is a sum, which is what exact evaluation, blocks and relays rely on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.evidence import UNIT, largest_llr, on_grid, sum_evidence, to_units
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
from testbed.core.strategy import Strategy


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


@dataclass(frozen=True)
class Climb(FusionRule):
    """CuSum that asks for more packets as it climbs."""

    silence: Silence
    levels: Floats
    resets: bool

    def start(self) -> Mapping[str, float]:
        return {"statistic": 0.0}

    def step(self, memory: Memory, received: Reception) -> Decision:
        return self.advance(memory, self.silence.weigh(received))

    def advance(self, memory: Memory, evidence: Ints) -> Decision:
        """Add one slot's summed evidence to the statistic (the paper's s)."""
        before = memory["statistic"]
        after = np.maximum(0.0, before + evidence * UNIT)
        if self.resets:
            full_rate_from = self.levels[0]
            after = np.where(before < full_rate_from, np.minimum(after, full_rate_from), after)
        memory["statistic"] = after
        return Decision(after, strategy=(self.levels > after[:, None]).sum(axis=1))


class Ladder(Scheme):
    """`table[n]` is strategy n, used while exactly n of the falling `levels` (a_n) exceed the statistic."""

    def __init__(self, table: Sequence[Strategy], levels: Sequence[float] = (), reset: bool = False) -> None:
        self.table = tuple(table)
        self.levels = on_grid(levels)
        self.resets = reset
        self.strategies = len(table)

    def sensor_rule(self, sensors: Sensors) -> Censor:
        return Censor([strategy.take(sensors.ids) for strategy in self.table])

    def fusion_rule(self, sensors: Sensors) -> Climb:
        return Climb(Silence.under(self.table, sensors), self.levels, self.resets)


def send_everything(sensors: Sensors) -> Strategy:
    return Strategy.at_random(np.ones(sensors.ids.size))


def _whole(mask: Mask, shape: tuple[int, ...]) -> Mask:
    """Compiled code does not broadcast."""
    return mask if mask.shape == shape else np.broadcast_to(mask, shape).copy()
