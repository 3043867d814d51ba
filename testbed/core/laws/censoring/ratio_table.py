"""The log-likelihood ratio of continuous pairs, tabulated so that it is monotone between neighbours.

The nodes of the table are quantiles of both laws, and the readings at which the ratio turns.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws.censoring.cells import LARGEST_LLR, TIE, Cells, Cut, QuietReadings, joined
from testbed.core.laws.censoring.roots import find_peaks, find_roots
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.laws.censoring.window import share_sent_below
from testbed.core.laws.families.pair import Pair

_SLICES = 8
"""Each cell is sliced this finely, by interpolation, to place the window."""


class _Crossings(NamedTuple):
    """The cells in which the ratio passes a level."""

    row: Ints
    cell: Ints
    z: Floats
    lower: Floats
    """The chances of the part with the lower ratios, under f0 and f1: shaped (2, crossings)."""
    upper: Floats


@dataclass(frozen=True)
class RatioTable:
    """The table only brackets. Every chance that it reports comes from a root of the ratio and a cdf."""

    pair: Pair
    z: Floats
    """The nodes, shaped (n, K), from one end of the support to the other."""
    llr: Floats
    medians: Floats
    """Shaped (2, n): f0's, then f1's."""
    tails: Floats
    """`Marginal.tail` at the nodes, shaped (2, n, K)."""
    masses: Floats
    """The chances of the cells between the nodes, shaped (2, n, K − 1)."""

    @classmethod
    def tabulate(cls, pair: Pair, detail: int = 1) -> Self:
        z, llr, medians = place_nodes(pair, detail)
        tails = np.zeros((2, *z.shape))
        for tail, law, median in zip(tails, (pair.before, pair.after), medians, strict=True):
            tail[:, 1:-1] = np.nan_to_num(law.tail(z[:, 1:-1].T, median).T)
        passed = z > medians[:, :, None]
        passed[:, :, -1] = True
        return cls(pair, z, llr, medians, tails, np.maximum(np.diff(tails) + np.diff(passed), 0))

    def take(self, rows: Ints) -> Self:
        per_law = (self.medians[:, rows], self.tails[:, rows], self.masses[:, rows])
        return type(self)(self.pair.take(rows), self.z[rows], self.llr[rows], *per_law)

    def cells(self) -> Cells:
        rows = np.broadcast_to(np.arange(len(self.z))[:, None], self.masses.shape[1:])
        cells = _cells(rows, self.llr[:, :-1], self.llr[:, 1:], self.masses)
        return Cells(*map(np.ravel, cells))  # type: ignore[arg-type]

    def share_sent_below(self, rates: Floats) -> Floats:
        _, llr, width, before, after = (values.reshape(len(rates), -1, 1) for values in self.cells())
        offsets = np.minimum(width, 50) * ((np.arange(_SLICES) + 0.5) / _SLICES - 0.5)
        weights = np.exp(offsets / 2)
        weights /= weights.sum(axis=2, keepdims=True)
        sliced = [
            v.reshape(len(rates), -1) for v in (llr + offsets, before * weights[..., ::-1], after * weights)
        ]
        order = np.argsort(sliced[0], axis=1, kind="stable")
        return share_sent_below(np.array([np.take_along_axis(values, order, 1) for values in sliced]), rates)

    def cut(self, chance: Floats) -> Cut:
        """An atom can only lie at a node's ratio. Between two of those, the ratio's cdf is smooth."""
        rows = np.arange(len(chance))
        levels = np.sort(self.llr, axis=1)
        under, over = np.full(len(rows), -1), np.full(len(rows), levels.shape[1] - 1)
        at_under, at_over = np.zeros((2, len(rows))), np.ones((2, len(rows)))
        while len(open_ := np.flatnonzero(over - under > 1)):
            middle = (under[open_] + over[open_]) // 2
            mass = self._below(levels[open_, middle] + TIE, open_)
            enough = mass[0] >= chance[open_]
            over[open_[enough]], at_over[:, open_[enough]] = middle[enough], mass[:, enough]
            under[open_[~enough]], at_under[:, open_[~enough]] = middle[~enough], mass[:, ~enough]
        llr = levels[rows, over]
        mass = self._below(llr - TIE, rows)
        share = np.clip(np.nan_to_num((chance - mass[0]) / (at_over[0] - mass[0])), 0, 1)
        smooth = np.flatnonzero(mass[0] > chance)
        llr[smooth] = find_roots(
            lambda level, searches: self._below(level, smooth[searches])[0] - chance[smooth[searches]],
            levels[smooth, under[smooth]] + TIE,
            llr[smooth] - TIE,
            at_under[0, smooth] - chance[smooth],
            mass[0, smooth] - chance[smooth],
            small=1e-11 * np.minimum(chance, 1 - chance)[smooth] + 2e-16,
        )
        mass += share * (at_over - mass)
        tie = np.full(len(rows), TIE)
        tie[smooth], share[smooth], mass[:, smooth] = 0.0, 0.5, self._below(llr[smooth], smooth)
        return Cut(llr, tie, share, mass[0], mass[1])

    def sent(self, strategy: Strategy) -> Cells:
        """The readings that are sent, with their chances of occurring and being sent."""
        parts = []
        for low, high, chance in _bands(strategy):
            if chance.any():
                cells = self._between(low, high)
                kept = chance[cells.sensor]
                parts.append(cells._replace(before=cells.before * kept, after=cells.after * kept))
        return joined(parts)

    def quiet_readings(self, strategy: Strategy) -> QuietReadings:
        parts = []
        for low, high, chance in _bands(strategy):
            rows = np.flatnonzero((chance < 1) & (low < high))
            inside = (self.llr[rows][:, [0, -1]] >= low[rows, None]) & (
                self.llr[rows][:, [0, -1]] < high[rows, None]
            )
            first, second = self._crossings(low[rows], rows), self._crossings(high[rows], rows)
            sensor = rows[np.concatenate([np.nonzero(inside)[0], first.row, second.row])]
            ends = np.concatenate([self.z[rows][:, [0, -1]][inside], first.z, second.z])
            order = np.lexsort([ends, sensor])
            sensor, ends = sensor[order][::2], ends[order]
            parts.append(QuietReadings(sensor, ends[::2], ends[1::2], chance[sensor]))
        return joined(parts)

    def _crossings(self, level: Floats, rows: Ints, below: Mask | None = None) -> _Crossings:
        below = self.llr[rows] < level[:, None] if below is None else below
        row, cell = np.nonzero(below[:, 1:] != below[:, :-1])
        sensor, level = rows[row], level[row]
        pair, left, right = self.pair.take(sensor), self.z[sensor, cell], self.z[sensor, cell + 1]
        z = find_roots(
            lambda z, searches: pair.take(searches).llr(z[None])[0] - level[searches],
            left,
            right,
            self.llr[sensor, cell] - level,
            self.llr[sensor, cell + 1] - level,
            small=1e-12 * np.minimum(np.abs(self.llr[sensor, cell + 1] - self.llr[sensor, cell]), 1e-2),
        )
        medians = self.medians[:, sensor]
        tails = np.nan_to_num([pair.before.tail(z, medians[0]), pair.after.tail(z, medians[1])])
        to_left = np.maximum(tails - self.tails[:, sensor, cell] + ((left <= medians) & (medians < z)), 0)
        to_right = np.maximum(
            self.tails[:, sensor, cell + 1] - tails + ((z <= medians) & (medians < right)), 0
        )
        rising = below[row, cell]
        return _Crossings(
            row, cell, z, np.where(rising, to_left, to_right), np.where(rising, to_right, to_left)
        )

    def _below(self, level: Floats, rows: Ints) -> Floats:
        """The chance of a ratio below `level`, under f0 and f1: shaped (2, len(rows))."""
        below = self.llr[rows] < level[:, None]
        crossings = self._crossings(level, rows, below)
        whole = (self.masses[:, rows] * (below[:, 1:] & below[:, :-1])).sum(axis=2)
        return np.asarray(whole + [np.bincount(crossings.row, part, len(rows)) for part in crossings.lower])

    def _between(self, low: Floats, high: Floats) -> Cells:
        """The cells, cut down to their ratios from `low` up to `high`."""
        rows = np.arange(len(low))
        least = np.minimum(self.llr[:, 1:], self.llr[:, :-1])
        most = np.maximum(self.llr[:, 1:], self.llr[:, :-1])
        masses = self.masses.copy()
        first, second = self._crossings(low, rows), self._crossings(high, rows)
        masses[:, second.row, second.cell] = second.lower
        both = most[first.row, first.cell] >= high[first.row]
        masses[:, first.row, first.cell] = np.where(
            both, masses[:, first.row, first.cell] - first.lower, first.upper
        )
        row, cell = np.nonzero((most >= low[:, None]) & (least < high[:, None]) & (low < high)[:, None])
        ends = np.maximum(least[row, cell], low[row]), np.minimum(most[row, cell], high[row])
        return _cells(row, *ends, np.maximum(masses[:, row, cell], 0))


def _cells(sensor: Ints, one_end: Floats, other_end: Floats, masses: Floats) -> Cells:
    least, most = np.minimum(one_end, other_end), np.maximum(one_end, other_end)
    llr = np.log(masses[1] / masses[0])
    llr = np.where(np.isfinite(llr), np.clip(llr, least, most), (least + most) / 2)
    width = np.minimum(most - least, 3.5 * np.minimum(llr - least, most - llr))  # a lopsided cell is narrower
    return Cells(sensor, llr, np.where(width > 2 * TIE, width, 0.0), masses[0], masses[1])


def _bands(strategy: Strategy) -> list[tuple[Floats, Floats, Floats]]:
    """The ratios in five bands, each with its chance of being sent."""
    far, always = np.full(len(strategy.low), 2 * LARGEST_LLR), np.ones(len(strategy.low))
    low, high, tie = strategy.low, strategy.high, strategy.tie
    edges = np.maximum.accumulate(
        np.clip([-far, low - tie, low + tie, high - tie, high + tie, far], -far, far)
    )
    chances = [
        always,
        strategy.send_at_low * (tie > 0),
        0 * always,
        strategy.send_at_high * (tie > 0),
        always,
    ]
    return list(zip(edges[:-1], edges[1:], chances, strict=True))


_DEPTH = 8
"""In normal scores: the table leaves out a chance of 6e-16 at each end of each law."""


def place_nodes(pair: Pair, detail: int) -> tuple[Floats, Floats, Floats]:
    """The nodes and their ratios, shaped (n, K), and the two laws' medians. K grows with `detail`."""
    steps = 5 * _DEPTH * detail
    scores = np.arange(-steps, steps + 1, dtype=np.float64) * (_DEPTH / steps)
    before = pair.before.quantiles(scores, pair.size)
    # Staggered, so that a tiny shift does not put the nodes in pairs. Many laws have a kink at the median.
    after = pair.after.quantiles(np.append((scores[1:] + scores[:-1]) / 2, 0.0), pair.size)
    z = np.sort(np.clip(np.concatenate([before, after, *_bin_edges(pair)]), *pair.interior()), axis=0)
    z, llr = _with_turns(pair, *_usable(z.T, pair.llr(z).T))
    low, high = pair.before.support(pair.size)
    medians = np.array([before[steps], after[-1]])
    return np.column_stack([low, z, high]), np.pad(llr, ((0, 0), (1, 1)), "edge"), medians


def _bin_edges(pair: Pair) -> list[Floats]:
    """Both sides of every jump in the density of an `rv_histogram`."""
    sides = []
    for law in (pair.before, pair.after):
        if (bins := getattr(law.dist, "_hbins", None)) is not None:
            inset = 1e-10 * np.diff(bins)
            z = np.concatenate([bins[:-1] + inset, bins[1:] - inset])[:, None]
            sides.append(z * law.parameters.get("scale", np.ones(pair.size)) + law.parameters.get("loc", 0.0))
    return sides


def _usable(z: Floats, llr: Floats) -> tuple[Floats, Floats]:
    """Replace each node where scipy has run out of range by a neighbour where it has not."""
    usable = np.abs(llr) < LARGEST_LLR
    source = np.maximum.accumulate(np.where(usable, np.arange(z.shape[1]), 0), axis=1)
    source = np.maximum(source, np.argmax(usable, axis=1)[:, None])
    return np.take_along_axis(z, source, 1), np.take_along_axis(llr, source, 1)


def _with_turns(pair: Pair, z: Floats, llr: Floats) -> tuple[Floats, Floats]:
    """Move each node that is higher or lower than its neighbours onto the turn of the ratio."""
    rise = np.diff(llr)
    rise[np.abs(rise) < TIE] = 0
    row, node = np.nonzero((rise[:, 1:] * rise[:, :-1] <= 0) & (rise[:, 1:] != rise[:, :-1]))
    if not len(row):
        return z, llr
    sign, turning = np.sign(rise[row, node] - rise[row, node + 1]), pair.take(row)

    def heights(points: Floats) -> Floats:
        signed = sign * turning.llr(points)
        return np.where(signed < LARGEST_LLR, signed, np.nan)  # stop just short of a pole

    peak = find_peaks(heights, z[row, node], z[row, node + 2])
    height = turning.llr(peak[None])[0]
    better = (sign * (height - llr[row, node + 1]) > TIE) & (np.abs(height) < LARGEST_LLR)
    z[row[better], node[better] + 1], llr[row[better], node[better] + 1] = peak[better], height[better]
    order = np.argsort(z, axis=1, kind="stable")
    return np.take_along_axis(z, order, 1), np.take_along_axis(llr, order, 1)
