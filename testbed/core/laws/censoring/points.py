"""The log-likelihood ratio of discrete pairs, listed value by value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.laws.censoring.cells import LARGEST_LLR, TIE, Cells, Cut, QuietReadings
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.laws.censoring.window import share_sent_below
from testbed.core.laws.families.pair import Pair
from testbed.errors import ScenarioError

MOST_POINTS = 2**20
_NEGLIGIBLE_LOG_MASS = -42.0


def extent(pair: Pair) -> tuple[Floats, Ints]:
    """The first value to list for each sensor, and how many. Counts are rounded up, so few differ."""
    first, last = pair.bulk() or _search_bulk(pair)
    needed = last - first + 1
    step = 2 ** np.maximum(np.floor(np.log2(needed)) - 2, 0)
    return first, np.minimum(np.ceil(needed / step) * step, 2.0**62).astype(np.int64)


def _search_bulk(pair: Pair) -> tuple[Floats, Floats]:
    if (listed := _listed_values(pair)) is not None:
        return np.zeros(pair.size), np.full(pair.size, len(listed) - 1.0)
    low, high = pair.before.support(pair.size)
    reach = np.append(0, np.ceil(2 ** np.arange(0, np.log2(MOST_POINTS) - 0.9, 0.5)))[:, None]
    ends = []
    for law in (pair.before, pair.after):
        median = law.quantiles(np.zeros(1), pair.size)
        for z in (np.maximum(median - reach, low), np.minimum(median + reach, high)):
            matters = law.log_density(z) > _NEGLIGIBLE_LOG_MASS
            beyond = np.minimum(len(z) - np.argmax(matters[::-1], axis=0), len(z) - 1)
            ends.append(z[beyond, np.arange(pair.size)])
    short = high - low < 1024
    return np.where(short, low, np.min(ends, axis=0)), np.where(short, high, np.max(ends, axis=0))


def _listed_values(pair: Pair) -> Floats | None:
    """The values of laws made by `rv_discrete(values=...)`, which need not be whole numbers."""
    if not (hasattr(pair.before.dist, "xk") and hasattr(pair.after.dist, "xk")):
        return None
    return np.union1d(pair.before.dist.xk, pair.after.dist.xk).astype(float)


@dataclass(frozen=True)
class Points:
    """Every array is shaped (n, K), in the order of the readings."""

    pair: Pair
    z: Floats
    llr: Floats
    """NaN where the value is impossible under both laws."""
    before: Floats
    after: Floats
    lumped: Floats
    """The chance under f0 of the values beyond the list. The outermost listed values stand for them."""

    @classmethod
    def tabulate(cls, pair: Pair, first: Floats, count: int) -> Self:
        if count > 4 * MOST_POINTS:
            raise ScenarioError(
                f"The discrete laws spread over more than {4 * MOST_POINTS:,} values. "
                "Describe such readings by continuous laws, such as norm."
            )
        listed = _listed_values(pair)
        z = first + (np.arange(count) if listed is None else listed)[:, None]
        llr, log_before = (np.ascontiguousarray(v.T) for v in (pair.llr(z), pair.before.log_density(z)))
        before = np.exp(log_before)
        after = np.exp(np.where(np.abs(llr) < 1e6, log_before + llr, -np.inf))
        if len(extreme := np.flatnonzero((np.abs(llr) >= 1e6).any(axis=1))):
            after[extreme] = np.exp(pair.after.take(extreme).log_density(z[:, extreme]).T)
        underflowed = (np.abs(llr) == LARGEST_LLR) & (before + after < 1e-15)
        before[underflowed] = after[underflowed] = 0
        lumped = np.zeros((pair.size, 2))
        if count >= MOST_POINTS // 2:
            for mass, law in ((after, pair.after), (before, pair.before)):
                lumped = np.column_stack([law.cdf(z[0] - 1), law.sf(z[-1])])
                mass[:, [0, -1]] += lumped
        return cls(pair, z.T, llr, before / before.sum(1)[:, None], after / after.sum(1)[:, None], lumped)

    def cells(self) -> Cells:
        return self._cells(self.before, self.after)

    def sent(self, strategy: Strategy) -> Cells:
        chance = self._send_chance(strategy)
        return self._cells(self.before * chance, self.after * chance)

    @cached_property
    def _ranked(self) -> tuple[Ints, Floats]:
        """The order of the ratios, and in that order the ratios with their chances under f0 and f1."""
        order = np.argsort(self.llr, axis=1, kind="stable")
        flat = order + order.shape[1] * np.arange(len(order))[:, None]
        return order, np.array([np.take(v, flat) for v in (np.nan_to_num(self.llr), self.before, self.after)])

    def share_sent_below(self, rates: Floats) -> Floats:
        return share_sent_below(self._ranked[1], rates)

    def cut(self, chance: Floats) -> Cut:
        rows, (order, ranked) = np.arange(len(chance)), self._ranked
        reached = np.cumsum(ranked[1], axis=1)
        point = order[rows, np.argmax(reached >= np.minimum(chance, reached[:, -1])[:, None], axis=1)]
        if ((point[:, None] == [0, order.shape[1] - 1]) & (self.lumped > 1e-9)).any():
            raise ScenarioError(
                f"A discrete law has too long a tail to censor at this rate: more than {MOST_POINTS:,} "
                "values matter. Raise the rate, or describe such readings by a continuous law."
            )
        llr = self.llr[rows, point]
        under, at = self.llr < llr[:, None] - TIE, np.abs(self.llr - llr[:, None]) <= TIE
        under0, at0, under1, at1 = (
            (mass * part).sum(axis=1) for mass in (self.before, self.after) for part in (under, at)
        )
        share = np.clip(np.nan_to_num((chance - under0) / at0), 0, 1)
        share = np.where(np.abs(share - np.round(share)) * at0 < 1e-15, np.round(share), share)
        return Cut(llr, np.full(len(rows), TIE), share, under0 + share * at0, under1 + share * at1)

    def quiet_readings(self, strategy: Strategy) -> QuietReadings:
        """Runs of values with one chance. A run that reaches the end of the list goes on to the support's."""
        chance = np.where(np.isnan(self.llr), 1.0, self._send_chance(strategy))
        breaks = np.pad(chance[:, 1:] != chance[:, :-1], ((0, 0), (1, 1)), constant_values=True)
        row, first = np.nonzero(breaks[:, :-1] & (chance < 1))
        last = np.nonzero(breaks[:, 1:] & (chance < 1))[1]
        low, high = self.pair.before.support(self.pair.size)
        low = np.where(first == 0, low[row], self.z[row, first])
        high = np.where(last == chance.shape[1] - 1, high[row], self.z[row, last])
        return QuietReadings(row, low, high, chance[row, first])

    def _send_chance(self, strategy: Strategy) -> Floats:
        return strategy.send_chance(self.llr.T).T

    def _cells(self, before: Floats, after: Floats) -> Cells:
        kept = (before > 0) | (after > 0)
        return Cells(np.nonzero(kept)[0], self.llr[kept], np.zeros(kept.sum()), before[kept], after[kept])
