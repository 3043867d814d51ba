"""Readings at which to tabulate a continuous pair: quantiles of both laws, and the turns of the ratio."""

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.laws.cells import LARGEST_LLR, TIE
from testbed.core.laws.pair import Pair
from testbed.core.laws.roots import find_peaks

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
