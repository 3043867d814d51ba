"""Watching both ways: the change opposite to f1, and censoring that serves the two alike."""

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.laws import Laws
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.laws.families.grouping import Family
from testbed.core.laws.marginal import Marginal, far_tails
from testbed.core.laws.spec import is_discrete
from testbed.errors import ScenarioError


def mirrored(laws: Laws) -> Laws:
    """The same f0, with each f1 as far from it the other way.

    A location moves back by the same distance, a positive parameter by the same factor, and a chance by
    the same odds.
    """
    with far_tails():
        return Laws.from_families([_opposite(family) for family in laws.families()])


def equal_tails(laws: Laws, rates: Floats) -> Strategy:
    """Send the lowest and the highest readings, half of `rates` each. Its ends are readings, not ratios.

    It depends on f0 alone, but for `quiet_after`, so it is the same rule under `mirrored(laws)`.
    """
    rows = np.empty((7, laws.size))
    with far_tails():
        for positions, before, after in laws.families():
            rows[:, positions] = _equal_tails(before, after, rates[positions])
    return Strategy(*rows)


def _opposite(family: Family) -> Family:
    positions, before, after = family
    if before.dist == after.dist:
        opposite = Marginal(
            after.dist, {key: _reflect(key, before[key], after[key]) for key in after.parameters}
        )
        if np.allclose(opposite.support(positions.size), after.support(positions.size)):
            return Family(positions, before, opposite)
    raise ScenarioError(
        "detector: both_ways needs an opposite of every f1, so f0 and f1 must be of one family. "
        "Use one family, or set both_ways = false."
    )


def _reflect(key: str, start: Floats, end: Floats) -> Floats:
    if key == "p":
        odds = (start / (1 - start)) ** 2 * (1 - end) / end
        return np.minimum(odds / (1 + odds), np.nextafter(1, 0))
    return np.where((start > 0) & (end > 0) & (key != "loc"), start * (start / end), 2 * start - end)


def _equal_tails(before: Marginal, after: Marginal, rates: Floats) -> list[Floats]:
    tail = rates / 2
    low, high = before.ppf(tail), before.isf(tail)
    quiet_after = after.cdf(high) - after.cdf(low)
    tie = at_low = at_high = np.zeros(rates.size)
    if is_discrete(before.dist):
        # Each end is sent just often enough to fill its tail. One count may be both ends.
        tie, single = tie + 0.25, low == high
        at_low = ((tail - before.cdf(low - 1)) / np.exp(before.log_density(low))).clip(0, 1)
        at_high = ((tail - before.sf(high)) / np.exp(before.log_density(high))).clip(0, 1)
        at_low = np.where(single, at_low + at_high, at_low).clip(0, 1)
        quiet_after += (1 - at_low) * np.exp(after.log_density(low))
        quiet_after -= ~single * at_high * np.exp(after.log_density(high))
    return [low, high, tie, at_low, at_high, 1 - rates, quiet_after.clip(0, 1)]
