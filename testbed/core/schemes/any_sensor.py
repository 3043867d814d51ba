"""A CuSum for each sensor and direction, for a change that moves a few sensors, either way.

A summed statistic drowns such a change in the negative drift of the sensors that it leaves alone. Here the
fusion center keeps the CuSums apart and takes the largest. Sensors censor and listen as in CuSum-AC.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.compiled import compiled
from testbed.core.laws import Laws, QuietReadings
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.laws.marginal import Marginal, far_tails
from testbed.core.laws.spec import is_discrete
from testbed.core.laws.two_sided import equal_tails, mirrored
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
from testbed.core.schemes.cusum_ac import Censor, send_everything
from testbed.errors import ScenarioError

_DRIVING = 0.5
"""A sensor is named for an alarm if its CuSum is at least this share of the largest."""


@dataclass(frozen=True)
class CensorReadings(Censor):
    """The table's ends are readings, because the ratios of two directions have no one interval."""

    def step(self, memory: Memory, seen: Observation) -> Packets:
        return super().step(memory, Observation(seen.reading, seen.reading, seen.strategy, None, seen.coins))


@dataclass(frozen=True)
class MaxCusumRule(FusionRule):
    directions: Sequence[Laws]
    silence: Floats
    """What hearing nothing is worth, shaped (directions, strategies, sensors)."""
    levels: Floats
    signs: Ints
    """Which way each sensor's f1 lies from its f0. The second direction is the opposite."""

    def start(self) -> Mapping[str, Floats | Ints]:
        shape = (len(self.directions), self.silence.shape[2])
        return {"cusums": np.zeros(shape), "ages": np.zeros(shape, np.int64)}

    def step(self, memory: Memory, received: Reception) -> Decision:
        cusums, ages = memory["cusums"].copy(), memory["ages"].copy()
        silent_under = np.where(received.silent, received.strategy, -1)
        for direction, laws in enumerate(self.directions):
            _add(laws.llr(received.value), silent_under, self.silence[direction], cusums, ages, direction)
        memory["cusums"], memory["ages"] = cusums, ages
        statistic, age, shares, ways = _lead(cusums, ages, self.signs)
        strategy = (self.levels > statistic[:, None]).sum(axis=1)
        return Decision(statistic, strategy=strategy, shares=shares, age=age, directions=ways)


@compiled
def _add(
    llr: Floats, silent_under: Ints, silence: Floats, cusums: Floats, ages: Ints, direction: int
) -> None:
    """One slot of one direction's CuSums, in place. `silent_under` is -1 for a sensor heard or absent."""
    for copy in range(llr.shape[0]):
        for sensor in range(llr.shape[1]):
            at, strategy = (copy, direction, sensor), silent_under[copy, sensor]
            evidence = silence[strategy, sensor] if strategy >= 0 else llr[copy, sensor]
            cusums[at] = max(cusums[at] + (0.0 if np.isnan(evidence) else evidence), 0.0)
            ages[at] = (ages[at] + 1) * (cusums[at] > 0)


@compiled
def _lead(cusums: Floats, ages: Ints, signs: Ints) -> tuple[Floats, Ints, Floats, Ints]:
    """Each copy's largest CuSum, its age, the sensors' CuSums that come near it, and which way they point."""
    copies, directions, sensors = cusums.shape
    largest, age, shares = np.zeros(copies), np.zeros(copies, np.int64), np.zeros((copies, sensors))
    ways = np.zeros((copies, sensors), np.int64)
    for copy in range(copies):
        for direction in range(directions):
            for sensor in range(sensors):
                cusum = cusums[copy, direction, sensor]
                if cusum > shares[copy, sensor]:
                    shares[copy, sensor], ways[copy, sensor] = cusum, signs[sensor] * (1 - 2 * direction)
                if cusum > largest[copy]:
                    largest[copy], age[copy] = cusum, ages[copy, direction, sensor]
        for sensor in range(sensors):
            shares[copy, sensor] *= shares[copy, sensor] >= _DRIVING * largest[copy]
    return largest, age, shares, ways


def _signs(laws: Laws) -> Ints:
    """+1 where f1 moves readings up past the median of f0, -1 down, and 0 where it only spreads them."""

    def tilt(law: Marginal, median: Floats) -> Floats:
        return law.sf(median) - law.cdf(median - 0.5 * is_discrete(law.dist))

    signs = np.zeros(laws.size, np.int64)
    with far_tails():
        for positions, before, after in laws.families():
            median = before.ppf(np.full(positions.size, 0.5))
            signs[positions] = np.sign(np.nan_to_num(tilt(after, median) - tilt(before, median)).round(9))
    return signs


class AnySensor(Scheme):
    """The largest of the sensors' CuSums.

    Args:
        levels: Pairs (a_n, each sensor's ε_n), falling, as in CuSum-AC. Without any, everything is sent.
        both_ways: Also watch each sensor for the opposite of f1. It then sends its lowest and highest
            readings, and otherwise censors with ψ*.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "any-sensor", "threshold": 7, "levels": [{"below": 3, "rate": 0.1}]}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [97]
    """

    name = "any-sensor"
    most_earlier = 0

    def __init__(
        self, sensors: Sensors, levels: Sequence[tuple[float, Floats]] = (), both_ways: bool = True
    ) -> None:
        if not isinstance(both_ways, bool):
            raise ScenarioError(
                f"detector.both_ways: must be true or false, not {both_ways!r:.60}. Correct it."
            )
        self.both_ways = both_ways
        self.levels = np.array([below for below, _ in levels], float)
        self.strategies = len(levels) + 1
        self.directions = [sensors.laws, mirrored(sensors.laws)] if both_ways else [sensors.laws]
        self._signs = _signs(sensors.laws)
        self._tables = [
            [send_everything(sensors), *(self._censor(laws, rates) for _, rates in levels)]
            for laws in self.directions
        ]

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        table = [strategy.take(sensors.ids) for strategy in self._tables[0]]
        return CensorReadings(table) if self.both_ways else Censor(table)

    def fusion_rule(self, sensors: Sensors) -> MaxCusumRule:
        silence = [[strategy.silence_llr(sensors.loss) for strategy in table] for table in self._tables]
        return MaxCusumRule(self.directions, np.array(silence), self.levels, self._signs)

    def censoring_table(self, sensors: Sensors) -> Iterable[QuietReadings]:
        return map(self._quiet_readings, self._tables[0])

    def full_rate_twin(self, sensors: Sensors) -> Scheme:
        return AnySensor(sensors, both_ways=self.both_ways)

    def _quiet_readings(self, strategy: Strategy) -> QuietReadings:
        if not self.both_ways:
            return self.directions[0].quiet_readings(strategy)
        # Three pieces a sensor. A continuous law has only the middle one; counts have an end on each side.
        low, high, counts = strategy.low, strategy.high, strategy.tie > 0
        lows = np.stack([low, low + counts, high], axis=1)
        highs = np.stack([low, high - counts, high], axis=1)
        chances = np.stack([strategy.send_at_low, np.zeros(low.size), strategy.send_at_high], axis=1)
        used = np.stack([counts, lows[:, 1] <= highs[:, 1], counts & (high > low)], axis=1)
        used &= strategy.quiet_before[:, None] > 0
        return QuietReadings(used.nonzero()[0], lows[used], highs[used], chances[used])

    def _censor(self, laws: Laws, rates: Floats) -> Strategy:
        return equal_tails(laws, rates) if self.both_ways else laws.censor(rates)
