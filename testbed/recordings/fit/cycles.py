"""Finding the cycle in a column: its length, and its shape over one period."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from testbed.core.arrays import Floats
from testbed.core.cycles import LONGEST_CYCLE
from testbed.recordings.fit.autoregression import Autoregression, Series
from testbed.recordings.fit.channels import find_outliers

CALENDAR = {"hourly": 3600.0, "daily": 86_400.0, "weekly": 604_800.0}
SHORTEST = 4
FEWEST_PERIODS, FEWEST_CALENDAR_PERIODS = 3, 2
"""Any two bumps are some distance apart, so a length that was searched for must repeat once more."""
_PERIODS_TO_TRUST, _SHARE_TO_TRUST = 8, 2 / 3
_SEARCHED, _MOST_NEARBY = 3, 10
_BACKGROUND_BINS = 41
_CLEAR_PEAK = 4.0
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Cycle:
    shape: Floats
    """What it adds in each slot of a period, from the first training row on. The mean is 0."""
    spacing: float | None
    """Seconds from slot to slot."""
    flattery: float
    """How many times wider its errors will be on new rows than on those that it was fitted to."""

    @property
    def name(self) -> str:
        """Such as "a daily cycle (288 slots)"."""
        slots = self.shape.size
        for name, length in _calendar(self.spacing).items():
            if length == slots:
                return f"{'an' if name == 'hourly' else 'a'} {name} cycle ({slots:,} slots)"
        return f"a cycle of {slots:,} slots"


def find_cycles(names: Sequence[str], training: Floats, spacing: float | None) -> dict[str, Cycle]:
    """By name, for the columns that have one."""
    tame = np.where(find_outliers(training), np.nan, training)
    found = {name: find_cycle(column, spacing) for name, column in zip(names, tame.T, strict=True)}
    return {name: cycle for name, cycle in found.items() if cycle}


def without_cycles(training: Floats, cycles: Sequence[Cycle | None]) -> Floats:
    shapes = [np.resize(cycle.shape if cycle else 0.0, len(training)) for cycle in cycles]
    return np.asarray(training - np.transpose(shapes))


def find_cycle(column: Floats, spacing: float | None) -> Cycle | None:
    """The cycle that most improves on an autoregression's forecasts, if any clearly does. NaN is missing."""
    rows, present = np.arange(column.size), ~np.isnan(column)
    if present.sum() < FEWEST_PERIODS * SHORTEST or not 0 < np.ptp(column[present]) < 1e100:
        return None
    filled = np.interp(rows, rows[present], column[present])
    if not (lengths := _likely_lengths(filled, spacing)):
        return None
    plain = _squared_errors(column[:, None])[:, 0]
    # Searching among as many lengths as there are rows finds this much gain by chance.
    best, least = None, np.nanmean(plain) * np.exp(-max(4 * log(rows.size) / present.sum(), _LEAST_GAIN))

    def tried(length: int) -> tuple[float, Cycle]:
        """The forecasts' mean squared error, or infinity if the cycle does not help all along."""
        shapes, numbers = _shapes(np.where(present, filled - _trend(filled, length), np.nan), length)
        shares = (numbers / present.sum()).clip(max=0.9)
        # Generalised cross-validation: what the errors would be on rows that the shape was not fitted to.
        errors = _squared_errors(column[:, None] - shapes[rows % length]) / (1 - shares) ** 2
        pick = int(np.nanmean(errors, axis=0).argmin())
        cycle = Cycle(shapes[:, pick], spacing, float(np.sqrt((1 + shares[pick]) / (1 - shares[pick]))))
        parts = np.array_split(plain - errors[:, pick], min(rows.size // length, 4))
        helps = all(np.nansum(part) >= 0 for part in parts) and _keeps_time(cycle, column)
        return float(np.nanmean(errors[:, pick])) if helps else np.inf, cycle

    for length in lengths:
        error, cycle = tried(length)
        if error < least:
            best, least = cycle, error * (1 - _LEAST_GAIN)
    if best and best.shape.size not in _calendar(spacing).values():
        # A smooth shape's length is blunt in the search, and an error in it adds up period by period.
        found, reach = best.shape.size, min(best.shape.size // 50, _MOST_NEARBY)
        nearby = range(found - reach, min(found + reach, LONGEST_CYCLE) + 1)
        best = min(map(tried, nearby), key=lambda pair: pair[0])[1]
    return best


def _keeps_time(cycle: Cycle, column: Floats) -> bool:
    """A loose oscillation looks like a cycle for a few periods, and then falls out of step with it."""
    length = cycle.shape.size
    return bool(
        length in _calendar(cycle.spacing).values()
        or column.size >= _PERIODS_TO_TRUST * length
        or cycle.shape.var() > _SHARE_TO_TRUST * np.nanvar(column)
    )


def _calendar(spacing: float | None) -> dict[str, int]:
    return {name: round(seconds / spacing) for name, seconds in CALENDAR.items()} if spacing else {}


def _likely_lengths(filled: Floats, spacing: float | None) -> list[int]:
    """The calendar's lengths, then those at whose multiples the column is most like itself."""
    rows = filled.size
    ramp = np.linspace(-1, 1, rows)
    power = np.abs(np.fft.rfft(filled - np.polyval(np.polyfit(ramp, filled, 1), ramp), 2 * rows)) ** 2
    # Dividing by the local median flattens drift and memory, and leaves a cycle's sharp lines standing.
    power /= median_filter(power, _BACKGROUND_BINS, mode="mirror") + 1e-12 * power.max() + 1e-300
    products = np.fft.irfft(power)[:rows]
    lengths = np.arange(SHORTEST, min(rows // FEWEST_PERIODS, LONGEST_CYCLE) + 1)
    pairs = rows - np.arange(rows)
    peaks = np.array([products[n::n].sum() / np.sqrt(pairs[n::n].sum()) for n in lengths.tolist()])
    clear = peaks * rows > _CLEAR_PEAK * products[0]
    searched = lengths[clear][np.argsort(-peaks[clear])[:_SEARCHED]].tolist()
    # Seven of the likeliest is a week, in a file that has no times.
    searched += [7 * n for n in searched[:1] if 7 * n <= lengths[-1]]
    longest = min(rows // FEWEST_CALENDAR_PERIODS, LONGEST_CYCLE)
    calendar = [n for n in _calendar(spacing).values() if SHORTEST <= n <= longest]
    return list(dict.fromkeys([*calendar, *sorted(searched)]))


def _trend(filled: Floats, length: int) -> Floats:
    """The mean over the period about each row, or over the first or last period."""
    means = uniform_filter1d(filled, length)
    return np.asarray(means[np.arange(filled.size).clip(length // 2, filled.size - (length + 1) // 2)])


def _shapes(level: Floats, length: int) -> tuple[Floats, Floats]:
    """The mean period with 1, 2, 4, ... and all of its harmonics, and how many numbers each shape takes."""
    present = np.flatnonzero(~np.isnan(level))
    counts = np.bincount(present % length, minlength=length)
    seen = np.flatnonzero(counts)
    means = np.bincount(present % length, level[present], length)[seen] / counts[seen]
    spectrum = np.fft.rfft(np.interp(np.arange(length), seen, means, period=length))
    kept = 2 ** np.arange((length // 2 - 1).bit_length() + 1)
    harmonic = np.arange(spectrum.size)[:, None]
    shapes = np.fft.irfft(spectrum[:, None] * ((harmonic > 0) & (harmonic <= kept)), length, axis=0)
    return shapes, np.minimum(2.0 * kept, seen.size)


def _squared_errors(columns: Floats) -> Floats:
    """Of each column's own autoregression, row by row. The columns have their gaps in the same rows."""
    present = ~np.isnan(columns[:, 0])
    series = Series(columns[present])
    errors = np.full(columns.shape, np.nan)
    errors[present] = series.residuals(Autoregression.fit(series).weights).values ** 2
    return errors
