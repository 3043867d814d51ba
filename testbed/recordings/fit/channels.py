"""What each column does when all is quiet: the filter that whitens it, and the law of what is left."""

import warnings
from dataclasses import dataclass
from math import e, log, pi, sqrt

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.core.whitening import Whitening
from testbed.recordings.fit.autoregression import Autoregression, Series

FEW_VALUES = 12
FEWEST_INDEPENDENT_ROWS = 10
"""With less than this behind its mean, a column has shown no level that it returns to: it drifts. That is
about a Dickey-Fuller test at 1%. Long stretches are asked for more, as a level shift would barely pass
their filters."""
LARGEST_COUNT_MEAN = 100
WEIGHT_DECIMALS = 4
_SLOTS_TO_SETTLE = 300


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
    rings: Mask
    """Clipped, the filter could go on alarming for ever after a loud burst."""

    @classmethod
    def fit(cls, training: Floats, *, whiten: bool) -> "Channels":
        outliers = find_outliers(training)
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
            readings,
            outliers,
            drifts,
            readings.mean,
            weights,
            residuals,
            spread,
            counts,
            bits,
            heavy,
            scale,
            _rings(weights),
        )


def find_outliers(training: Floats) -> Mask:
    """Readings so far from the rest (nine standard deviations, if normal) that they would ruin a fit."""
    ordered, last = np.sort(training, axis=0), np.count_nonzero(~np.isnan(training), axis=0) - 1
    margin = np.ceil(0.01 * last).astype(int)
    low, middle, high = np.take_along_axis(ordered, np.array([margin, last // 2, last - margin]), axis=0)
    return np.asarray((np.abs(training - middle) > 2 * (high - low)) & (high > low) | _wild_start(training))


def _wild_start(training: Floats) -> Mask:
    """A first reading that is far from the next few. In a column that drifts it may be within the range."""
    values = Series.of(training).values
    with warnings.catch_warnings(action="ignore"):  # a column may be empty
        distance = np.abs(values[0] - np.nanmedian(values[1:5], axis=0))
    step = Series(values[1:]).steps.spread
    return np.asarray((np.cumsum(~np.isnan(training), axis=0) == 1) & (distance > 9 * step) & (step > 0))


def quiet_residuals(whitening: Whitening, training: Floats, outliers: Mask, unclipped: Mask) -> Floats:
    """The training rows through the filters, without the echoes that no clip holds down.

    Those are of outliers at the start, which would fill a filter's past, and of any in `unclipped` columns.
    """
    at_start = np.cumsum(~np.isnan(training) & ~outliers, axis=0) == 0
    later = outliers & unclipped & ~at_start
    residuals = whitening.residuals(np.where(at_start, np.nan, np.where(later, whitening.mean, training)))
    for row, column in np.argwhere(later).tolist():
        residuals[row : row + whitening.weights.shape[1] + 1, column] = np.nan
    return residuals


def _rings(weights: Floats) -> Mask:
    """A clipped filter remembers its own forecast in place of a reading, and so can drive itself.

    It cannot if its frequency response has no negative real part (Tsypkin's criterion). The other filters
    are started from wild pasts, and given quiet readings.
    """
    response = 1 - np.fft.rfft(np.pad(weights, [(0, 0), (1, 0)]), 256).real
    rings = np.asarray(response.min(axis=1) < -1e-9)
    if size := int(rings.sum()):
        filters = Whitening(np.zeros(size), weights[rings], np.ones(size), np.zeros(size))
        lags, pitches = np.arange(weights.shape[1]), np.linspace(0, pi, 12)[1:]
        kicks = [height * np.cos(pitch * lags + 1) for pitch in pitches for height in (3, 10, 30)]
        memory, quiet = filters.start(len(kicks)), np.zeros((len(kicks), size))
        memory["past"][:] = np.array(kicks)[:, None]
        for _ in range(_SLOTS_TO_SETTLE):
            filters.apply(memory, quiet)
        rings[rings] = memory["past"].any(axis=(0, 2))
    return rings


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
