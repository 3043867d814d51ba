"""What a caller has given a session on the event clock, on its way to becoming one row for each slot."""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Floats
from testbed.live.client.inbox import Inbox
from testbed.live.client.ordering import Ordering
from testbed.tables.chunk import Timed
from testbed.tables.slots import Grid, Slots

_BYTES_AT_ONCE = 2**22


class Row(NamedTuple):
    at: int
    """Its slot's index in the grid."""
    readings: Floats


class _Arrived(NamedTuple):
    rows: Timed
    now: float


class Arrivals:
    """One thread puts, and another takes. Times are the server's."""

    def __init__(self, grid: Grid, sensors: int, lateness: float, skipped: Counter[str]) -> None:
        self.has_read = np.zeros(sensors, bool)
        """Which sensors have given a timed reading."""
        self.inbox: Inbox[Slots | _Arrived | threading.Event] = Inbox()
        self._ordering = Ordering(grid, sensors, lateness, skipped)
        self._coming: Iterator[Row | threading.Event] = iter(())

    def put(self, rows: Timed, now: float) -> None:
        if rows.moments.size:
            self.inbox.put(_Arrived(rows, now), sum(column.nbytes for column in rows))

    def put_slots(self, slots: Slots) -> None:
        self.inbox.put(slots, self.inbox.limit)  # A file can wait, so there is no need to read ahead.

    def flush(self) -> threading.Event:
        """An event that `take` will give, after a row for every slot that has a reading by now."""
        self.inbox.add(mark := threading.Event(), 0)
        return mark

    def take(self, now: float) -> Row | threading.Event | None:
        if (item := next(self._coming, None)) is None:
            self._coming = self._unpack(now)
            item = next(self._coming, None)
        return item

    def _unpack(self, now: float) -> Iterator[Row | threading.Event]:
        if not (items := self.inbox.take(up_to_bytes=_BYTES_AT_ONCE)):
            yield from _rows_of(self._ordering.wait(now))
        for _, group in groupby(items, type):
            alike = list(group)
            if arrived := [item for item in alike if isinstance(item, _Arrived)]:
                rows = Timed(*map(np.concatenate, zip(*(item.rows for item in arrived), strict=True)))
                times = np.repeat(
                    [item.now for item in arrived], [item.rows.moments.size for item in arrived]
                )
                self.has_read[rows.sensors[~np.isnan(rows.values)]] = True
                yield from _rows_of(self._ordering.push(rows, times))
            yield from _rows_of(item for item in alike if isinstance(item, Slots))
            for mark in (item for item in alike if isinstance(item, threading.Event)):
                yield from _rows_of(self._ordering.finish())
                yield mark


def _rows_of(blocks: Iterable[Slots]) -> Iterator[Row]:
    for first, readings in blocks:
        yield from map(Row._make, enumerate(readings, first))
