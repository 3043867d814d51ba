"""Autoregressive fits of many columns at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints

MOST_LAGS = 12
ROWS_PER_LAG = 20


@dataclass(frozen=True)
class Series:
    """Each column's readings with the gaps closed up, as a sensor's filter meets them. NaN pads the ends."""

    values: Floats

    @classmethod
    def of(cls, readings: Floats) -> "Series":
        missing = np.isnan(readings)
        if not missing.any():
            return cls(readings)
        return cls(np.take_along_axis(readings, np.argsort(missing, axis=0, kind="stable"), axis=0))

    @cached_property
    def count(self) -> Ints:
        return np.asarray(np.count_nonzero(~np.isnan(self.values), axis=0))

    @cached_property
    def mean(self) -> Floats:
        return self.average(self.values)

    @cached_property
    def centred(self) -> Floats:
        """Less the mean, and padded with zeros."""
        return np.nan_to_num(self.values - self.mean)

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation."""
        return np.sqrt(self.average(self.centred**2))

    @cached_property
    def steps(self) -> "Series":
        return Series(np.diff(self.values, axis=0))

    @cached_property
    def distinct(self) -> Ints:
        return np.asarray((np.diff(np.sort(self.values, axis=0), axis=0) > 0).sum(axis=0) + (self.count > 0))

    def average(self, terms: Floats) -> Floats:
        return np.asarray(np.nansum(terms, axis=0) / self.count.clip(min=1))

    def residuals(self, weights: Floats) -> "Series":
        """Through the plain linear filter, which starts as the sensor's does."""
        centred, lags = self.values - self.mean, weights.shape[1]
        past = np.pad(centred, [(lags, 0), (0, 0)], mode="edge")
        for lag in range(1, lags + 1):
            centred -= weights[:, lag - 1] * past[lags - lag : -lag]
        return Series(centred)

    def correlations(self, lags: int) -> Floats:
        """At lags 0 to `lags`, shaped (lags + 1, columns). A constant column counts as uncorrelated."""
        scaled = self.centred / np.where(self.spread > 0, self.spread, 1.0)
        later = [self.average(scaled[lag:] * scaled[:-lag]) for lag in range(1, lags + 1)]
        return np.array([np.ones(scaled.shape[1]), *later])


@dataclass(frozen=True)
class Autoregression:
    weights: Floats
    """Shaped (columns, lags), with zeros past each column's own order."""
    independent_rows: Floats
    """How many independent readings would fix the column's mean as well as all of these do."""

    @classmethod
    def fit(cls, series: Series) -> "Autoregression":
        """Yule-Walker, which always gives a stable filter, by Levinson's recursion. BIC picks the order."""
        count = series.count.clip(min=1)
        lags = int(np.clip(count.max() // ROWS_PER_LAG, 1, MOST_LAGS))
        correlations = series.correlations(lags).T
        weights, unexplained = np.zeros((count.size, lags)), np.ones(count.size)
        best, best_unexplained, best_score = weights.copy(), unexplained.copy(), np.zeros(count.size)
        for order in range(1, lags + 1):
            earlier = weights[:, : order - 1]
            forecast = (earlier * correlations[:, order - 1 : 0 : -1]).sum(axis=1)
            partial = ((correlations[:, order] - forecast) / unexplained).clip(-0.999999, 0.999999)
            weights[:, : order - 1] = earlier - partial[:, None] * earlier[:, ::-1]
            weights[:, order - 1] = partial
            unexplained = unexplained * (1 - partial**2)
            score = count * np.log(unexplained) + order * np.log(count)
            better = (score < best_score) & (order <= (count // ROWS_PER_LAG).clip(min=1))
            best[better], best_unexplained[better] = weights[better], unexplained[better]
            best_score[better] = score[better]
        return cls(best, count * (1 - best.sum(axis=1)) ** 2 / best_unexplained)
