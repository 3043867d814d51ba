"""Everything about a family that needs only its distinct shapes: divergences and censoring."""

from collections.abc import Iterator
from dataclasses import fields
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask, distinct
from testbed.core.laws.censoring.cells import LARGEST_LLR, Cells, Cut, QuietReadings, joined, quiet_between
from testbed.core.laws.censoring.points import Points, extent
from testbed.core.laws.censoring.ratio_table import RatioTable
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.laws.families.pair import Pair

_CURVES_AT_ONCE = 1024
_POINTS_AT_ONCE = 2**17
_SHORTCUTS_AT_ONCE = 2**16
_MOST_CURVES_KEPT = 20_000

_SEND_EVERYTHING = np.array([[2 * LARGEST_LLR], [2 * LARGEST_LLR], [0], [1], [1], [0], [0]])
"""As the fields of a `Strategy`. Its window lies above every ratio, so it needs no coins."""

_BELOW_ALL = np.array([[-LARGEST_LLR], [0], [0], [0], [0]])
_ABOVE_ALL = np.array([[LARGEST_LLR], [0], [1], [1], [1]])
"""The ends of an open window, as the fields of a `Cut`."""

Table = RatioTable | Points


class Shapes:
    """Location-scale copies of a pair share one shape. Tables are made in batches, to bound memory."""

    def __init__(self, pair: Pair) -> None:
        rows, self.kind = distinct(pair.shape_columns, pair.size)
        self.pair = pair.take(rows).standard()

    @cached_property
    def _curves(self) -> RatioTable:
        return RatioTable.tabulate(self.pair)

    @cached_property
    def _extent(self) -> tuple[Floats, Ints]:
        return extent(self.pair)

    def tables(self, shapes: Ints, detail: int = 1) -> Iterator[tuple[Ints, Table]]:
        """Tables for `shapes`, each with the positions in `shapes` that it covers."""
        if not len(shapes):
            return
        if self.pair.discrete:
            first, counts = self._extent[0][shapes], self._extent[1][shapes]
            for count in np.unique(counts).tolist():
                for rows in _batches(np.flatnonzero(counts == count), _POINTS_AT_ONCE // count):
                    yield rows, Points.tabulate(self.pair.take(shapes[rows]), first[rows], count)
            return
        for rows in _batches(np.arange(len(shapes)), _CURVES_AT_ONCE // detail):
            if detail == 1 and self.pair.size <= _MOST_CURVES_KEPT:
                yield rows, self._curves.take(shapes[rows])
            else:
                yield rows, RatioTable.tabulate(self.pair.take(shapes[rows]), detail)

    @cached_property
    def divergences(self) -> Floats:
        """KL(f1||f0) and KL(f0||f1) of each shape: shaped (2, shapes)."""
        if (closed := self.pair.divergences()) is not None:
            return np.array(closed)
        result = np.empty((2, self.pair.size))
        for rows, table in self.tables(np.arange(self.pair.size)):
            result[:, rows] = table.cells().divergences(len(rows))
        return result

    def censor(self, rates: Floats) -> Iterator[Floats]:
        """The fields of ψ* for each sensor of the family, one at a time to bound memory."""
        jobs, job_of = distinct([self.kind, rates], len(rates))
        shapes, rates = self.kind[jobs], rates[jobs]
        result = np.repeat(_SEND_EVERYTHING, len(jobs), axis=1)
        shortcut = self.pair.has_shortcut()[shapes]
        for batch in _batches(np.flatnonzero(shortcut & (rates < 1)), _SHORTCUTS_AT_ONCE):
            pair = self.pair.take(shapes[batch])
            result[:, batch] = _window(pair, _coarse_shares(pair, rates[batch]), rates[batch])
        slow = np.flatnonzero(~shortcut & (rates < 1))
        for rows, table in self.tables(shapes[slow]):
            batch = slow[rows]
            result[:, batch] = _window(table, table.share_sent_below(rates[batch]), rates[batch])
        return (field[job_of] for field in result)

    def sent(self, strategy: Strategy, detail: int) -> Cells:
        parts = []
        for rows, table in self.tables(self.kind, detail):
            cells = table.sent(strategy.take(rows))
            parts.append(cells._replace(sensor=rows[cells.sensor]))
        return joined(parts)

    def quiet_readings(self, strategy: Strategy) -> QuietReadings:
        """For each sensor of the family, in terms of z."""
        jobs, job_of = distinct([self.kind, *_as_rows(strategy)], len(self.kind))
        parts = []
        for rows, table in self.tables(self.kind[jobs]):
            quiet = table.quiet_readings(strategy.take(jobs[rows]))
            parts.append(quiet._replace(sensor=rows[quiet.sensor]))
        job, low, high, chance = joined(parts)
        per_job = np.bincount(job, minlength=len(jobs))
        sensor = np.repeat(np.arange(len(job_of)), per_job[job_of])
        nth = np.arange(len(sensor)) - np.searchsorted(sensor, sensor)
        source = np.argsort(job)[(np.cumsum(per_job) - per_job)[job_of[sensor]] + nth]
        return QuietReadings(sensor, low[source], high[source], chance[source])


def _batches(rows: Ints, size: int) -> Iterator[Ints]:
    return (rows[start : start + max(size, 1)] for start in range(0, len(rows), max(size, 1)))


def _as_rows(strategy: Strategy) -> Floats:
    return np.array([getattr(strategy, field.name) for field in fields(strategy)])


def _coarse_shares(pair: Pair, rates: Floats) -> Floats:
    """Where the window lies for a nearby shape and a nearby rate."""
    coarse = Shapes(pair.coarse())
    log_odds = np.round(16 * np.log(rates / (1 - rates))) / 16
    jobs, job_of = distinct([coarse.kind, log_odds], len(rates))
    shares = np.empty(len(jobs))
    for rows, table in coarse.tables(coarse.kind[jobs]):
        shares[rows] = table.share_sent_below(1 / (1 + np.exp(-log_odds[jobs[rows]])))
    return shares[job_of]


def _window(source: Table | Pair, share_below: Floats, rates: Floats) -> Floats:
    """The strategy that sends `share_below` of its packets from below its window, and the rest from above."""
    low = _end(source, share_below * rates, share_below == 0, _BELOW_ALL)
    high = _end(source, 1 - (1 - share_below) * rates, share_below == 1, _ABOVE_ALL)
    return _as_rows(quiet_between(low, high))


def _end(source: Table | Pair, chance: Floats, is_open: Mask, beyond: Floats) -> Cut:
    if is_open.all():
        return Cut(*np.repeat(beyond, len(chance), axis=1))
    return Cut(*np.where(is_open, beyond, source.cut(np.where(is_open, 0.5, chance))))
