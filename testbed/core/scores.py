"""Readings as scores, which have mean 0 and variance 1 under f0 whatever the law.

The usual score is the normal score: the N(0, 1) value that is as far out as the reading is under f0. It sees
a shift of any size either way, and tames heavy tails. A change of spread or shape hardly moves its mean, so
where f1 is such a change the score follows the log-likelihood ratio.

Either way it is a broken line through a few points, so a sensor needs no statistics library to compute it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask, distinct
from testbed.core.compiled import compiled
from testbed.core.laws import Laws
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import Marginal, far_tails

_POINTS_A_UNIT = 4
"""The line breaks at this many points for each unit of the normal score."""
_FEW_KINDS = 16
_RATIO_MUST_GAIN = 2.0
"""The ratio is used only if f1 moves its mean this many times as far as the normal score's."""


@dataclass(frozen=True)
class Scores:
    """Sensors whose laws differ only in location and scale share a line, in standard readings."""

    loc: Floats
    scale: Floats
    first: Ints
    last: Ints
    """Each sensor's line runs from this place in `readings` and `scores` to this one."""
    rising: Ints
    """1 where a higher score is a higher reading, and 0 where it follows the ratio."""
    largest: Floats
    """The most that one reading can score, either way."""
    readings: Floats
    scores: Floats

    @classmethod
    def of(cls, laws: Laws, farthest: int) -> Self:
        """A reading counts as no farther out than `farthest` normal deviations."""
        loc, scale, largest = np.empty((3, laws.size))
        first, last, rising = np.empty((3, laws.size), np.int64)
        readings, scores = np.empty(0), np.empty(0)
        for family in laws.families():
            pair, own = family.pair(), family.positions
            models, kind = distinct(pair.shape_columns, pair.size)
            with far_tails():
                x, y, by_ratio = _lines(pair.take(models).standard(), farthest)
            kept = (np.diff(x, axis=0, prepend=-np.inf) > 0).T
            ends = readings.size + kept.sum(axis=1).cumsum()
            loc[own], scale[own], largest[own] = pair.loc, pair.scale, np.abs(y).max(axis=0)[kind]
            first[own], last[own] = (ends - kept.sum(axis=1))[kind], ends[kind] - 1
            rising[own] = ~by_ratio[kind]
            readings, scores = np.append(readings, x.T[kept]), np.append(scores, y.T[kept])
        return cls(loc, scale, first, last, rising, largest, readings, scores)

    def take(self, sensors: Ints) -> Self:
        own = ("loc", "scale", "first", "last", "rising", "largest")
        return replace(self, **{name: getattr(self, name)[sensors] for name in own})

    def __call__(self, readings: Floats) -> Floats:
        """The scores of readings shaped (rows, sensors); 0 for a missing one."""
        return _along(readings, self.loc, self.scale, self.first, self.last, self.readings, self.scores)

    def points(self) -> tuple[Ints, Floats, Floats]:
        """Every point of every sensor's line: the sensor's position, the reading and its score."""
        counts = self.last - self.first + 1
        sensor = np.repeat(np.arange(counts.size), counts)
        place = np.arange(sensor.size) + (self.last + 1 - counts.cumsum())[sensor]
        return sensor, self.loc[sensor] + self.scale[sensor] * self.readings[place], self.scores[place]


def _lines(pair: Pair, farthest: float) -> tuple[Floats, Floats, Mask]:
    """The points' readings and scores, shaped (points, sensors), and which sensors go by the ratio."""
    from scipy.special import ndtri

    before, size = pair.before, pair.size
    if before.dist == pair.after.dist == "norm" and (pair.after["scale"] == 1).all():
        ends = np.outer([-farthest, farthest], np.ones(size))
        return ends, ends, np.zeros(size, bool)
    points = np.linspace(-farthest, farthest, round(2 * farthest * _POINTS_A_UNIT) + 1)
    x = _quantiles(before, points, size)
    normal = np.repeat(points[:, None], size, axis=1)
    if pair.discrete:  # a count stands for the middle of its own chance
        x = np.vstack([x[:-1], np.maximum(x[-1], x[0] + 1)])
        half = np.exp(before.log_density(x)) / 2
        below, above = before.cdf(x) - half, before.sf(x) + half
        normal = np.where(below < above, ndtri(below), -ndtri(above)).clip(-farthest, farthest)
    unchanged, changed = (_quadrature(law, size, pair.discrete) for law in (before, pair.after))

    def moments(y: Floats, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        first = np.arange(size) * len(x)
        values = _along(
            points, np.zeros(size), np.ones(size), first, first + len(x) - 1, x.T.ravel(), y.T.ravel()
        )
        mean = (weights * values).sum(axis=0)
        return mean, np.sqrt((weights * (values - mean) ** 2).sum(axis=0))

    def standardised(y: Floats) -> Floats:
        # Rounding may give several points one reading. The first of them is the one that is kept.
        repeated = np.diff(x, axis=0, prepend=-np.inf) == 0
        y = np.take_along_axis(y, np.maximum.accumulate(np.arange(len(x))[:, None] * ~repeated), axis=0)
        mean, spread = moments(y, *unchanged)
        return np.asarray((y - mean) / np.where(spread > 0, spread, np.inf))

    # A ratio may have a far heavier tail than a normal score, which `arcsinh` draws in.
    ratio = standardised(np.arcsinh(standardised(np.nan_to_num(pair.llr(x)).clip(-1e3, 1e3))))
    normal = standardised(normal)
    by_ratio = moments(ratio, *changed)[0] > _RATIO_MUST_GAIN * np.abs(moments(normal, *changed)[0])
    return x, np.where(by_ratio, ratio, normal), by_ratio


def _quantiles(law: Marginal, scores: Floats, size: int) -> Floats:
    """Finite and in order: where SciPy fails far out in a tail, the last good quantile stands in."""
    x, middle = law.quantiles(scores, size), len(scores) // 2
    x[~np.isfinite(x)] = np.nan
    return np.vstack([np.fmin.accumulate(x[middle::-1])[:0:-1], np.fmax.accumulate(x[middle:])])


def _quadrature(law: Marginal, size: int, discrete: bool) -> tuple[Floats, Floats]:
    """Readings and weights that give a mean under `law`: of cells of counts, or by Simpson's rule.

    Lumpy laws, such as empirical ones, need many cells. Thousands of kinds of sensor come from a family with
    a varying parameter, which is smooth, and SciPy would take too long over as many for each.
    """
    detail = 16 if size <= _FEW_KINDS else 1
    if discrete:
        ends = _quantiles(law, np.linspace(-6, 6, 32 * detail + 1), size)
        cells = np.diff(law.cdf(ends), axis=0, prepend=0)
        at_ends = np.minimum(np.exp(law.log_density(ends)), cells)
        middles = (np.vstack([ends[:1], ends[:-1]]) + ends) / 2
        return np.vstack([ends, middles]), np.vstack([at_ends, cells - at_ends])
    scores = np.linspace(-5, 5, 80 * detail + 1)
    weights = np.exp(-(scores**2) / 2) * (1 + np.arange(scores.size) % 2)
    return _quantiles(law, scores, size), (weights / weights.sum())[:, None]


@compiled
def _along(
    readings: Floats, loc: Floats, scale: Floats, first: Ints, last: Ints, x: Floats, y: Floats
) -> Floats:
    """Each column's readings on its own broken line, which is level beyond its ends."""
    scores = np.zeros(readings.shape)
    for row in range(len(readings)):
        for m in range(len(loc)):
            at, low, high = (readings[row, m] - loc[m]) / scale[m], first[m], last[m]
            if at <= x[low]:
                scores[row, m] = y[low]
            elif at >= x[high]:
                scores[row, m] = y[high]
            elif not np.isnan(at):
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if x[middle] <= at else (low, middle)
                scores[row, m] = y[low] + (y[high] - y[low]) * ((at - x[low]) / (x[high] - x[low]))
    return scores
