"""What each column does when all is quiet: the filter that whitens it, and the law of what is left."""

from dataclasses import dataclass
from math import lgamma, log, pi

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.recordings.autoregression import Autoregression, Series

FEW_VALUES = 12
FEWEST_INDEPENDENT_ROWS = 10
"""With less than this behind its mean, a column has shown no level that it returns to: it drifts."""
LARGEST_COUNT_MEAN = 100
T_DEGREES = (3, 4, 6, 10)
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
    """Poisson counts, which pass unfiltered."""
    degrees: Floats
    """Of Student's t, or infinite for the normal law."""
    scale: Floats
    """That law's."""

    @classmethod
    def fit(cls, training: Floats, *, whiten: bool) -> "Channels":
        outliers = _outliers(training)
        readings = Series.of(np.where(outliers, np.nan, training))
        level = Autoregression.fit(readings)
        drifts = level.independent_rows < FEWEST_INDEPENDENT_ROWS
        weights = _weights(readings, level, drifts) if whiten else np.zeros((drifts.size, 0))
        residuals = _residuals(readings, weights)
        spread = np.sqrt(residuals.average(residuals.values**2)).clip(min=1e-6 * readings.spread)
        counts = _are_counts(readings) & ~level.weights.any(axis=1)
        # A drifting column's large residuals are its changes, which a heavy tail would explain away.
        degrees, scale = _tails(residuals, spread, ~drifts & (readings.distinct > FEW_VALUES))
        return cls(
            readings, outliers, drifts, readings.mean, weights, residuals, spread, counts, degrees, scale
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


def _residuals(readings: Series, weights: Floats) -> Series:
    """Through the plain linear filter, which starts as the sensor's does."""
    centred, lags = readings.values - readings.mean, weights.shape[1]
    past = np.pad(centred, [(lags, 0), (0, 0)], mode="edge")
    for lag in range(1, lags + 1):
        centred -= weights[:, lag - 1] * past[lags - lag : -lag]
    return Series(centred)


def _are_counts(readings: Series) -> Mask:
    """Whole numbers from 0 up whose variance is their mean, within three standard errors."""
    values, mean = np.nan_to_num(readings.values), readings.mean
    whole = (
        ((values >= 0) & (values == values.round())).all(axis=0) & (mean > 0) & (mean <= LARGEST_COUNT_MEAN)
    )
    tolerance = np.minimum(3 * np.sqrt(2 / readings.count), 0.3) * mean
    return np.asarray(whole & (np.abs(readings.spread**2 - mean) <= tolerance))


def _tails(residuals: Series, spread: Floats, eligible: Mask) -> tuple[Floats, Floats]:
    """The degrees and scale of the t law where BIC prefers one to the normal law."""
    degrees, scale = np.full(spread.size, np.inf), spread.copy()
    squares = (residuals.values / spread) ** 2
    columns = np.flatnonzero(eligible & (residuals.average(squares**2) > 3.5))
    heavy = Series(squares[:, columns])
    best = -0.5 * log(2 * pi) - 0.5 + np.log(heavy.count) / heavy.count
    for nu in T_DEGREES:
        variance = np.ones(columns.size)
        for _ in range(20):  # EM
            variance = heavy.average((nu + 1) * heavy.values / (nu + heavy.values / variance)).clip(min=0.01)
        constant = lgamma((nu + 1) / 2) - lgamma(nu / 2) - 0.5 * np.log(nu * pi * variance)
        likelihood = constant - (nu + 1) / 2 * heavy.average(np.log1p(heavy.values / (nu * variance)))
        better = likelihood > best
        best[better] = likelihood[better]
        degrees[columns[better]] = nu
        scale[columns[better]] = (spread[columns] * np.sqrt(variance))[better]
    return degrees, scale
