"""What each column does when all is quiet: the filter that whitens it, and the law of what is left."""

from dataclasses import dataclass
from math import e, log, pi, sqrt

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.recordings.fit.autoregression import Autoregression, Series

FEW_VALUES = 12
FEWEST_INDEPENDENT_ROWS = 10
"""With less than this behind its mean, a column has shown no level that it returns to: it drifts. That is
about a Dickey-Fuller test at 1%. Long stretches are asked for more, as a level shift would barely pass
their filters."""
LARGEST_COUNT_MEAN = 100
WEIGHT_DECIMALS = 4


@dataclass(frozen=True)
class Channels:
    """Every array has one entry, or one row, for each column."""

    readings: Series
    """The training readings without their outliers."""
    outliers: Mask
    """Where those were, shaped like the training stretch."""
    drifts: Mask
    mean: Floats
    weights: Floats
    """The filter's; all 0 without whitening."""
    residuals: Series
    spread: Floats
    """The residuals' root mean square."""
    counts: Mask
    """Independent Poisson counts or bits, which pass unfiltered."""
    bits: Mask
    heavy_tailed: Mask
    """The law is Laplace's here, and the normal law for the rest."""
    scale: Floats

    @classmethod
    def fit(cls, training: Floats, *, whiten: bool) -> "Channels":
        outliers = _outliers(training)
        readings = Series.of(np.where(outliers, np.nan, training))
        level = Autoregression.fit(readings)
        drifts = level.independent_rows < np.maximum(FEWEST_INDEPENDENT_ROWS, np.sqrt(readings.count) / 2)
        weights = _weights(readings, level, drifts) if whiten else np.zeros((drifts.size, 0))
        residuals = readings.residuals(weights)
        spread = np.sqrt(residuals.average(residuals.values**2)).clip(min=1e-6 * readings.spread)
        bits = np.asarray(np.isin(np.nan_to_num(readings.values), (0, 1)).all(axis=0))
        counts = (bits | _are_counts(readings)) & ~level.weights.any(axis=1)
        # A drifting column's large residuals are its changes, which a heavy tail would explain away.
        heavy, scale = _scales(residuals, spread, ~drifts & (readings.distinct > FEW_VALUES))
        return cls(
            readings, outliers, drifts, readings.mean, weights, residuals, spread, counts, bits, heavy, scale
        )


def _outliers(training: Floats) -> Mask:
    """Readings so far from the rest (nine standard deviations, if normal) that they would ruin a fit."""
    ordered, last = np.sort(training, axis=0), np.count_nonzero(~np.isnan(training), axis=0) - 1
    margin = np.ceil(0.01 * last).astype(int)
    low, middle, high = np.take_along_axis(ordered, np.array([margin, last // 2, last - margin]), axis=0)
    return np.asarray((np.abs(training - middle) > 2 * (high - low)) & (high > low))


def _weights(readings: Series, level: Autoregression, drifts: Mask) -> Floats:
    """A drifting column's steps are fitted instead. Its weights then sum to 1, so its level drops out."""
    weights = np.pad(level.weights.round(WEIGHT_DECIMALS), [(0, 0), (0, 1)])
    if drifts.any():
        steps = Autoregression.fit(Series(readings.steps.values[:, drifts])).weights.round(WEIGHT_DECIMALS)
        padded = np.pad(steps, [(0, 0), (1, weights.shape[1] - steps.shape[1])])
        padded[:, 0] = -1
        weights[drifts] = np.diff(padded, axis=1).round(WEIGHT_DECIMALS)
    return weights[:, : int(np.flatnonzero(weights.any(axis=0)).max(initial=-1)) + 1]


def _are_counts(readings: Series) -> Mask:
    """Whole numbers from 0 up whose variance is their mean, within three standard errors."""
    values, mean = np.nan_to_num(readings.values), readings.mean
    whole = (
        ((values >= 0) & (values == values.round())).all(axis=0) & (mean > 0) & (mean <= LARGEST_COUNT_MEAN)
    )
    tolerance = np.minimum(3 * np.sqrt(2 / readings.count), 0.3) * mean
    return np.asarray(whole & (np.abs(readings.spread**2 - mean) <= tolerance))


def _scales(residuals: Series, spread: Floats, eligible: Mask) -> tuple[Mask, Floats]:
    """Where the Laplace law is likelier than the normal, and the scale of the law chosen.

    Laplace rather than Student's t, whose ratio falls back to 1 far out and would miss the largest changes.
    Its scale is set by the tails, because they decide what is sent.
    """
    distances = np.sort(np.abs(residuals.values), axis=0)
    heavy = eligible & (2 * e * residuals.average(distances) < sqrt(2 * pi * e) * spread)
    tail = distances[(0.9 * residuals.count).astype(int), np.arange(spread.size)]
    return heavy, np.where(heavy, (tail / log(10)).clip(min=0.1 * spread), spread)
