"""Recordings with a row per sensor and time, turned into one row per slot."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from itertools import chain
from typing import Self

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Floats, Ints, Mask
from testbed.errors import RecordingError
from testbed.tables.chunk import Chunk
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.roles import id_key, joined_times, marks_change, sensor_id
from testbed.tables.table import Block, Table
from testbed.tables.times import date_of, instants

CHUNK_CELLS = 1 << 20
SORTED_ROWS = 1 << 14
MOST_IDS = 1_000_000


@dataclass(frozen=True)
class _Rows:
    moments: Floats
    stamps: NDArray[np.object_]
    ids: Ints
    """Positions in `Stacked.ids`."""
    labels: Mask
    values: Floats

    def __getitem__(self, rows: slice | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))


class Stacked:
    """A file is surveyed first, for its ids and its order. A pipe must come in order of time.

    `measured` are the table's columns of readings, which a pipe has to keep from its first row on.
    """

    def __init__(
        self,
        name: str,
        table: Table,
        key: list[int],
        measured: list[int],
        dates: str | None,
        remarks: Remarks,
        *,
        live: bool,
    ) -> None:
        self._name, self._table, self._key, self._remarks = name, table, key, remarks
        self._measured, self._live = measured, live
        self._day_first = dates != "month-first"
        self._in_order = True
        self.ids: list[str] = []
        self._positions: dict[str, int] = {}
        if live:
            self._arriving = self._first_slot(table.blocks(measured, key), dates)
        else:
            self._survey(dates)

    def chunks(self, sensors: Sequence[tuple[int, int]], label: int | None) -> Iterator[Chunk]:
        """Slots for these sensors, each given as its id's position and its position in `measured`."""
        ids, columns = np.array(sensors, dtype=np.int64).reshape(-1, 2).T
        if self._live:
            blocks = self._arriving
        else:
            used, columns = np.unique(columns, return_inverse=True)
            texts = self._key if label is None else [*self._key, label]
            blocks = self._table.blocks([self._measured[at] for at in used], texts)
        rows: Iterable[_Rows] = map(self._rows, blocks)
        slot = 1
        for whole in self._whole_slots(rows if self._in_order else _sorted_by_time(rows)):
            starts = np.flatnonzero(np.diff(whole.moments, prepend=-np.inf))
            step = max(1, CHUNK_CELLS // (len(self.ids) * max(whole.values.shape[1], 1)))
            for start, end in zip(starts[::step], [*starts[step::step], None], strict=True):
                chunk = self._spread(whole[start:end], slot, ids, columns, labelled=label is not None)
                slot += len(chunk.readings)
                yield chunk

    def _survey(self, dates: str | None) -> None:
        unclear_dates: set[str] = set()
        last = {True: -np.inf, False: -np.inf}
        in_order = {True: True, False: True}
        for block in self._table.blocks([], self._key):
            self._learn_ids(block)
            stamps = list(filter(None, joined_times(block.texts[1:])))
            unclear = bool(stamps and date_of(stamps[0]))
            unclear_dates.update(filter(None, map(date_of, stamps if unclear else ())))
            for day_first in (True, False) if unclear else (self._day_first,):
                moments = np.append(last[day_first], instants(stamps, day_first=day_first))
                in_order[day_first] &= bool((moments[1:] >= moments[:-1]).all())
                last[day_first] = moments[-1]
        if dates is None and unclear_dates:
            self._day_first = self._date_order(sorted(unclear_dates))
        self._in_order = in_order[self._day_first]

    def _date_order(self, dates: list[str]) -> bool:
        """Whether days come first. It need not be known if both ways put the slots in the same order."""
        by_day, by_month = instants(dates, day_first=True), instants(dates, day_first=False)
        if np.isnan(by_day).any() or np.isnan(by_month).any():
            return not np.isnan(by_day).any()
        if (by_day.argsort(kind="stable") != by_month.argsort(kind="stable")).any():
            raise self._unclear_date(dates[0])
        return bool(np.ptp(by_day) <= np.ptp(by_month))

    def _unclear_date(self, date: str) -> RecordingError:
        return RecordingError(
            f"{self._name}: dates such as {quoted(date)} can be put in order two ways. "
            "Give --dates day-first or --dates month-first."
        )

    def _first_slot(self, blocks: Iterator[Block], dates: str | None) -> Iterator[Block]:
        """Learn the ids from a pipe, by reading until the time first moves on. Gives every block back."""
        taken: list[Block] = []
        stamps: set[str] = set()
        for block in blocks:
            taken.append(block)
            self._learn_ids(block)
            stamps.update(filter(None, joined_times(block.texts[1:])))
            if len(stamps) > 1 and sum(len(block.numbers) for block in taken) > len(self.ids):
                break
        if dates is None and (unclear := next(filter(None, map(date_of, stamps)), None)):
            raise self._unclear_date(unclear)
        return chain(taken, blocks)

    def _learn_ids(self, block: Block) -> None:
        for cell in filter(None, dict.fromkeys(block.texts[0])):
            position = self._positions.setdefault(id_key(cell), len(self.ids))
            if position == len(self.ids):
                self.ids.append(sensor_id(cell))
            elif sensor_id(cell) != self.ids[position]:
                self._remarks.note("Ids that differ only in case or spacing were taken for one sensor.")
        if len(self.ids) > MOST_IDS:
            raise RecordingError(f"{self._name} has over {MOST_IDS:,} sensor ids. Check --id-column.")

    def _rows(self, block: Block) -> _Rows:
        cells, stamps = block.texts[0], joined_times(block.texts[1 : len(self._key)])
        moments = instants(stamps, day_first=self._day_first)
        positions = {cell: self._positions.get(id_key(cell), -1) for cell in set(cells)}
        ids = np.array([positions[cell] for cell in cells])
        unplaced = ~np.isfinite(moments) | (ids < 0)
        for row in np.flatnonzero(unplaced & ~np.isnan(block.numbers).all(axis=1)):
            if not cells[row] or not np.isfinite(moments[row]):
                raise RecordingError(
                    f"{self._name}: the row with id {quoted(cells[row])} and time {quoted(stamps[row])} has "
                    "no slot. Give every row an id, and a time such as 2024-01-31 12:00:00 or a number."
                )
            self._remarks.count("Rows skipped, as their id was not there at the start", 1, quoted(cells[row]))
        labels = np.zeros(len(ids), dtype=bool)
        if len(block.texts) > len(self._key):
            labels[:] = list(map(marks_change, block.texts[-1]))
        return _Rows(moments, np.array(stamps, dtype=object), ids, labels, block.numbers)[~unplaced]

    def _whole_slots(self, batches: Iterable[_Rows]) -> Iterator[_Rows]:
        """Regroup rows so that no slot is split. A pipe's slot closes as soon as every id has reported."""
        held: _Rows | None = None
        closed = -np.inf
        for batch in batches:
            rows = batch if held is None else held + batch
            if not len(rows.moments):
                continue
            if (late := (np.diff(rows.moments, prepend=closed) < 0) | (rows.moments == closed)).any():
                raise RecordingError(
                    f"{self._name}: a row for time {quoted(rows.stamps[late.argmax()])} comes after "
                    "that slot has closed. Send the rows in order of time, or give the file by name."
                )
            end = int(np.searchsorted(rows.moments, rows.moments[-1]))
            if self._live and len(np.unique(rows.ids[end:])) == len(self.ids):
                end = len(rows.moments)
            held = rows[end:]
            if end:
                closed = rows.moments[end - 1]
                yield rows[:end]
        if held is not None and len(held.moments):
            yield held

    def _spread(self, rows: _Rows, first_slot: int, ids: Ints, columns: Ints, *, labelled: bool) -> Chunk:
        _, starts, slots = np.unique(rows.moments, return_index=True, return_inverse=True)
        # np.unique finds first occurrences, so search from the end to keep the last of repeated rows.
        _, from_end = np.unique((slots * len(self.ids) + rows.ids)[::-1], return_index=True)
        kept = len(slots) - 1 - from_end
        if repeats := len(slots) - len(kept):
            first = np.setdiff1d(np.arange(len(slots)), kept)[0]
            where = f"time {quoted(rows.stamps[first])}"
            self._remarks.count("Repeated times for one sensor (the last row counts)", repeats, where)
        grid = np.full((len(starts), len(self.ids), rows.values.shape[1]), np.nan)
        grid[slots[kept], rows.ids[kept]] = rows.values[kept]
        labels = np.bincount(slots, rows.labels & np.isin(rows.ids, ids)) > 0 if labelled else None
        return Chunk(first_slot, grid[:, ids, columns], rows.stamps[starts].tolist(), labels)


def _sorted_by_time(batches: Iterable[_Rows]) -> Iterator[_Rows]:
    """Sort through a scratch database, which spills to disk, so that memory does not grow with the file."""
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        database.execute("CREATE TABLE rows (moment REAL, stamp TEXT, id INTEGER, label INTEGER, cells BLOB)")
        for rows in batches:
            keys = (column.tolist() for column in (rows.moments, rows.stamps, rows.ids, rows.labels))
            records = zip(*keys, map(np.ndarray.tobytes, rows.values), strict=True)
            database.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, ?)", records)
        ordered = database.execute("SELECT * FROM rows ORDER BY moment, rowid")
        while fetched := ordered.fetchmany(SORTED_ROWS):
            moments, stamps, ids, labels, cells = zip(*fetched, strict=True)
            values = np.frombuffer(b"".join(cells)).reshape(len(fetched), len(cells[0]) // 8)
            yield _Rows(
                np.array(moments),
                np.array(stamps, dtype=object),
                np.array(ids),
                np.array(labels, dtype=bool),
                values,
            )
