"""A table's rows, each with its time and its sensor, in the order in which they make slots."""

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
from testbed.tables.cells import ABSENCES
from testbed.tables.keys import id_key, sensor_id
from testbed.tables.markers import MarkerFinder, Stated
from testbed.tables.options import ReadOptions
from testbed.tables.pace import Pace
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.roles import Roles, marks_change
from testbed.tables.table import Block, Table
from testbed.tables.unwinding import Rounds, Unwinder

SORTED_CELLS = 1 << 16
MOST_IDS = 1_000_000


@dataclass(frozen=True)
class Rows:
    moments: Floats
    stamps: NDArray[np.object_]
    ids: Ints
    """Positions in `RowReader.ids`; 0 in a file without ids."""
    labels: Mask
    values: Floats

    def __getitem__(self, rows: slice | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))


@dataclass(frozen=True)
class Choice:
    """Some sensors, and where in the rows they are."""

    names: Sequence[str]
    """Without repeats."""
    columns: list[int]
    """The table's columns that give the rows' values."""
    sensors: Ints
    """For each id and each of those columns, the position in `names`, or -1."""
    label: int | None


class RowReader:
    """Where times place the rows, a file is surveyed first, for its ids, its order and its pace.

    Of a pipe only the start can be surveyed, and the rest must come in order of time.
    """

    def __init__(
        self, name: str, table: Table, roles: Roles, options: ReadOptions, remarks: Remarks, *, live: bool
    ) -> None:
        self._name, self._table, self._roles, self._remarks = name, table, roles, remarks
        self._clock, self._stated, self._live = roles.clock, Stated(options.missing), live
        self._texts = [*roles.key, *(roles.clock.columns if roles.clock else ())]
        self._positions: dict[str, int] = {}
        self.ids: list[str] = []
        self.by_time = False
        self.in_order = True
        self.pace = Pace()
        self.rows, self.earliest, self.latest = 0, (np.inf, ""), (-np.inf, "")
        self.has_numbers, self.has_text = np.zeros((2, 0, len(roles.measured)), bool)
        """What the survey saw, for each id and each of `roles.measured`."""
        self.markers: dict[str, set[float]] = {}
        """Those found so far, by sensor."""
        self._sample_ids = np.zeros(len(table.columns[0].sample), np.int64)
        if roles.key:
            self._sample_ids = self._ids([list(table.columns[at].sample) for at in roles.key], learn=True)
        self.newest_first = not live and isinstance(times := self._times(), Unwinder) and times.newest_first
        self._arriving: Iterator[Block] | None = None
        if roles.key or (options.grid and roles.clock):
            self.place_by_time(options.grid.period if options.grid else 0.0)

    def place_by_time(self, period: float = 0.0) -> None:
        """From now on, give only rows that have a time, and a file's in order of time."""
        if not self.by_time:
            self.by_time = True
            if self._clock:
                self._clock.require_order()
            if self._roles.key or not self._live:
                self._survey(period)

    def expect(self, ids: list[str]) -> None:
        self._ids([ids], learn=True)

    def read(self, choice: Choice) -> Iterator[Rows]:
        rows = self._cleaned(choice)
        if self.by_time:
            return rows if self.in_order or self._live else _sorted(rows, "moment, rowid")
        return _sorted(rows, "rowid DESC") if self.newest_first else rows

    def _times(self) -> Unwinder | Rounds:
        return (
            Unwinder(self._clock, self._sample_ids, self._remarks)
            if self._clock
            else Rounds(self._sample_ids)
        )

    def _survey(self, period: float) -> None:
        blocks, times = self._table.blocks(self._roles.measured, self._texts), self._times()
        taken = []
        for block in blocks:
            rows = self._rows(block, times, learn=True)
            if self._roles.key:
                self._note_contents(rows, block)
            rows = rows[~np.isnan(rows.moments) & (rows.ids >= 0)]
            if len(rows.moments):
                self.in_order &= bool((np.diff(rows.moments, prepend=self.latest[0]) >= 0).all())
                first, last = rows.moments.argmin(), rows.moments.argmax()
                self.earliest = min(self.earliest, (rows.moments[first], rows.stamps[first]))
                self.latest = max(self.latest, (rows.moments[last], rows.stamps[last]))
                self.rows += len(rows.moments)
                if period:
                    self.pace.see(rows.moments, rows.ids, rows.values)
            if self._live:
                taken.append(block)
                if self.latest[0] - self.earliest[0] > period and self.rows > len(self.ids):
                    break
        self._arriving = chain(taken, blocks) if self._live else None

    def _note_contents(self, rows: Rows, block: Block) -> None:
        more = ((0, len(self.ids) - len(self.has_numbers)), (0, 0))
        self.has_numbers, self.has_text = np.pad(self.has_numbers, more), np.pad(self.has_text, more)
        at, columns = np.nonzero(~np.isnan(rows.values) & (rows.ids >= 0)[:, None])
        self.has_numbers[rows.ids[at], columns] = True
        for fault in block.faults:
            if rows.ids[fault.row] >= 0:
                self.has_text[rows.ids[fault.row], fault.column] = True

    def _ids(self, texts: Sequence[list[str]], *, learn: bool) -> Ints:
        """-1 for a row without an id, and -2 for one whose id is new."""
        cells = texts[0]
        if len(texts) > 1:
            cells = ["/".join(map(sensor_id, filter(None, row))) for row in zip(*texts, strict=True)]
        positions = {"": -1}
        for cell in filter(None, dict.fromkeys(cells)):
            if learn and self._positions.setdefault(id_key(cell), len(self.ids)) == len(self.ids):
                self.ids.append(sensor_id(cell))
            positions[cell] = position = self._positions.get(id_key(cell), -2)
            if position >= 0 and sensor_id(cell) != self.ids[position]:
                self._remarks.note("Ids that differ only in case or spacing were taken for one sensor.")
        if len(self.ids) > MOST_IDS:
            raise RecordingError(f"{self._name} has over {MOST_IDS:,} sensor ids. Check --id-column.")
        return np.array([positions[cell] for cell in cells], np.int64)

    def _rows(self, block: Block, times: Unwinder | Rounds, *, learn: bool) -> Rows:
        count, width = len(block.numbers), len(self._roles.key)
        ids = self._ids(block.texts[:width], learn=learn) if width else np.zeros(count, np.int64)
        stamps, moments, labels = np.empty(count, object), np.full(count, np.nan), np.zeros(count, bool)
        if self._clock and isinstance(times, Unwinder):
            stamps[:], moments = self._clock.read(block.texts[width : len(self._texts)])
            moments = times.unwind(moments, ids)
        elif width and isinstance(times, Rounds):
            stamps[:], moments = "", times.number(ids)
        if len(block.texts) > len(self._texts):
            labels[:] = list(map(marks_change, block.texts[-1]))
        return Rows(moments, stamps, ids, labels, block.numbers)

    def _blocks(self, choice: Choice) -> Iterator[Block]:
        if self._arriving is None:
            label = [] if choice.label is None else [choice.label]
            yield from self._table.blocks(choice.columns, self._texts + label)
            return
        if others := set(choice.columns) - set(self._roles.measured):
            heading = self._table.columns[min(others)].name
            raise RecordingError(
                f"{self._name}: column {heading!r} holds no readings. Leave it out with --column."
            )
        places = {column: at for at, column in enumerate(self._roles.measured)}
        wanted = {places[column]: at for at, column in enumerate(choice.columns)}
        for block in self._arriving:
            faults = [
                fault._replace(column=wanted[fault.column])
                for fault in block.faults
                if fault.column in wanted
            ]
            yield Block(block.numbers[:, list(wanted)], block.texts, faults)

    def _cleaned(self, choice: Choice) -> Iterator[Rows]:
        """In the file's order, with NaN for every marker."""
        times = self._times()
        finder = MarkerFinder(choice.names, self.markers, self._remarks)
        stated, before = self._stated_numbers(choice), 0
        for block in self._blocks(choice):
            rows = self._rows(block, times, learn=False)
            self._excuse_faults(block, rows.ids, choice)
            if self.by_time:
                rows = rows[self._placed(rows, block)]
            sensors = (
                choice.sensors[rows.ids]
                if self._roles.key
                else np.broadcast_to(choice.sensors, rows.values.shape)
            )
            for marker, whose in stated.items():
                rows.values[np.isin(rows.values, marker) & whose[sensors]] = np.nan
            if (infinite := np.isinf(rows.values) & (sensors >= 0)).any():
                row, sensor = np.argwhere(infinite)[0][0], choice.names[sensors[infinite][0]]
                place = f"time {quoted(rows.stamps[row])}" if self.by_time else f"row {before + row + 1:,}"
                self._remarks.count(
                    "Infinite readings, taken as missing", int(infinite.sum()), f"{place} of {sensor!r}"
                )
                rows.values[infinite] = np.nan
            if self._stated.finds_more:
                finder.clear(sensors, rows.values)
            before += len(rows.ids)
            if len(rows.ids):
                yield rows

    def _names_of(self, choice: Choice, who: int, column: int) -> list[str]:
        """What --missing may call a sensor: by its column, its id, or both."""
        heading = self._table.columns[choice.columns[column]].name
        return [heading, self.ids[who], f"{self.ids[who]}/{heading}"] if self._roles.key else [heading]

    def _stated_numbers(self, choice: Choice) -> dict[tuple[float, float], Mask]:
        """For each marker, in double and single precision, the sensors that it holds for."""
        whose: dict[tuple[float, float], Mask] = {}
        for who, column in np.argwhere(choice.sensors >= 0).tolist() if self._stated.has_numbers else ():
            for marker in self._stated.numbers(self._names_of(choice, who, column)):
                with np.errstate(over="ignore"):
                    both = marker, float(np.float32(marker)) if marker % 1 else marker
                if both not in whose:
                    whose[both] = np.zeros(len(choice.names), bool)
                whose[both][choice.sensors[who, column]] = True
        return whose

    def _excuse_faults(self, block: Block, ids: Ints, choice: Choice) -> None:
        """A cell that is no number is an error, unless it is a marker or nobody asked for its sensor."""
        for fault in block.faults:
            who, text = int(ids[fault.row]), fault.cell.strip().casefold()
            if who < 0 or choice.sensors[who, fault.column] < 0:
                continue
            names = self._names_of(choice, who, fault.column)
            if text in self._stated.texts(names):
                continue
            if text in ABSENCES:
                self._remarks.count(f"Cells that say {text!r}, taken as missing", 1, fault.place)
            else:
                self._remarks.garbled(fault.place, fault.message(self._name, names[0]))
                block.numbers[fault.row] = np.nan

    def _placed(self, rows: Rows, block: Block) -> Mask:
        """The rows that have a time and a known id. Any other that has a reading is not lost in silence."""
        placed = ~np.isnan(rows.moments) & (rows.ids >= 0)
        for row in np.flatnonzero(~placed & ~np.isnan(rows.values).all(axis=1)).tolist():
            cell, stamp = quoted(block.texts[0][row]), quoted(rows.stamps[row])
            if rows.ids[row] == -2:
                self._remarks.count("Rows skipped, as their id was not there at the start", 1, cell)
                continue
            has, needs = (f"id {cell} and ", "an id, and ") if self._roles.key else ("", "")
            self._remarks.garbled(
                f"time {stamp}",
                f"{self._name}: the row with {has}time {stamp} has no slot. Give every row {needs}a time "
                "such as 2024-01-31 12:00:00 or a number, or give --time-format.",
            )
        return placed


def _sorted(batches: Iterable[Rows], order: str) -> Iterator[Rows]:
    """Sort through a scratch database, which spills to disk, so that memory does not grow with the file."""
    width = 0
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        database.execute("CREATE TABLE rows (moment REAL, stamp TEXT, id INTEGER, label INTEGER, cells BLOB)")
        for rows in batches:
            keys = (column.tolist() for column in (rows.moments, rows.stamps, rows.ids, rows.labels))
            records = zip(*keys, map(np.ndarray.tobytes, rows.values), strict=True)
            database.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, ?)", records)
            width = rows.values.shape[1]
        ordered = database.execute(f"SELECT * FROM rows ORDER BY {order}")
        while fetched := ordered.fetchmany(SORTED_CELLS // (width + 4) + 1):
            moments, stamps, ids, labels, cells = zip(*fetched, strict=True)
            values = np.frombuffer(bytearray().join(cells)).reshape(len(fetched), width)
            yield Rows(
                np.array(moments, float),
                np.array(stamps, object),
                np.array(ids),
                np.array(labels, bool),
                values,
            )
