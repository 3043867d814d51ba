"""The one reader of recordings, for `fit`, `replay` and `feed`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import RecordingError
from testbed.tables import roles
from testbed.tables.cells import Kind
from testbed.tables.chunk import Chunk
from testbed.tables.options import NO_COLUMN, ReadOptions
from testbed.tables.remarks import Remarks
from testbed.tables.source import Source, open_source
from testbed.tables.stacked import Stacked
from testbed.tables.table import Names, Table
from testbed.tables.text import TextTable
from testbed.tables.times import TimeWatch


@contextmanager
def open_recording(
    path: str | os.PathLike[str], options: ReadOptions | None = None, *, whole: bool = False
) -> Iterator["Recording"]:
    """Open a text or Parquet file, or standard input for `-`.

    A pipe gives its rows as they arrive, once. With `whole` it is read to its end first, and then
    behaves like a file.
    """
    with ExitStack() as stack:
        yield Recording(open_source(path, stack, whole=whole), options or ReadOptions())


def read_columns(path: str | os.PathLike[str], names: Sequence[str]) -> Floats:
    """Whole columns of a plain table, shaped (rows, names), with NaN for an empty cell."""
    with open_recording(path, ReadOptions(time_column=NO_COLUMN, id_column=NO_COLUMN), whole=True) as table:
        return np.concatenate([np.empty((0, len(names))), *(chunk.readings for chunk in table.chunks(names))])


class Recording:
    """A recording's sensors, and their readings slot by slot."""

    name: str
    columns: list[str]
    """The sensors on offer: the columns of readings, or `ID/COLUMN` with a row per sensor and time."""
    left_out: dict[str, str]
    """The other columns, each with what it holds instead."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.name, self._options = source.name, options
        self._remarks = Remarks()
        self._table = _open_table(source, options, self._remarks)
        headings = [column.name for column in self._table.columns]
        self._headings = Names(self.name, headings)
        self._times = roles.time_columns(self._table.columns, self._headings, options)
        self._id = roles.id_column(self._table, self._headings, self._times, options, live=source.live)
        others = {at: role for at in range(len(headings)) if (role := self._role(at))}
        self.left_out = {headings[at]: role for at, role in others.items()}
        self._measured = [at for at in range(len(headings)) if at not in others]
        self.columns = [headings[at] for at in self._measured]
        self._stacked = None if self._id is None else self._stack(self._id, live=source.live)
        if self._stacked:
            self.columns = [f"{sensor}/{column}" for sensor in self._stacked.ids for column in self.columns]
        self._sensors = Names(self.name, self.columns) if self._stacked else self._headings

    @property
    def notes(self) -> list[str]:
        """What the reader decided about the layout."""
        return list(self._remarks.notes)

    @property
    def warnings(self) -> list[str]:
        """What was odd in the rows read so far: gaps, repeated times, infinite readings."""
        return self._remarks.warnings

    def chunks(self, sensors: Sequence[str], labels: str | None = None) -> Iterator[Chunk]:
        """The readings of these sensors, from slot 1. An unknown name is refused here, before any is read."""
        positions = [self._sensors.find(sensor) for sensor in sensors]
        label = None if labels is None else self._headings.find(labels, "--labels")
        if self._stacked is None:
            return self._checked(self._side_by_side(positions, label), sensors)
        pairs = [divmod(position, len(self._measured)) for position in positions]
        return self._checked(self._stacked.chunks(pairs, label), sensors)

    def spelling(self, sensor: str, option: str) -> str:
        """The file's own name for a sensor that the user named."""
        position = self._sensors.find(sensor, option)
        return self.columns[position] if self._stacked else self._table.columns[position].name

    def _role(self, at: int) -> str | None:
        column = self._table.columns[at]
        if at == self._id:
            return "sensor ids"
        if at in self._times or column.kind is Kind.TIME or roles.is_counter(self._table.columns, at):
            return "time"
        if roles.is_label(column):
            return "labels"
        if column.kind is Kind.WORD:
            return "text"
        return "empty" if column.kind is Kind.EMPTY and not column.named else None

    def _stack(self, id_column: int, *, live: bool) -> Stacked:
        if not self._times or id_column in self._times:
            raise RecordingError(
                f"{self.name}: column {self._table.columns[id_column].name!r} names each row's sensor, "
                "but none gives its time. Give --time-column; or, if a row is a whole slot, --id-column none."
            )
        self._remarks.note(
            f"Read as a row per sensor and time, with ids in {self._table.columns[id_column].name!r}. "
            "If a row is a whole slot, give --id-column none."
        )
        key = [id_column, *self._times]
        return Stacked(
            self.name, self._table, key, self._measured, self._options.dates, self._remarks, live=live
        )

    def _side_by_side(self, columns: list[int], label: int | None) -> Iterator[Chunk]:
        slot = 1
        for block in self._table.blocks(columns, self._times if label is None else [*self._times, label]):
            times = roles.joined_times(block.texts[: len(self._times)]) if self._times else None
            labels = None if label is None else np.array(list(map(roles.marks_change, block.texts[-1])))
            yield Chunk(slot, block.numbers, times, labels)
            slot += len(block.numbers)

    def _checked(self, chunks: Iterator[Chunk], sensors: Sequence[str]) -> Iterator[Chunk]:
        self._remarks.start_pass()
        watch = TimeWatch(self._options.dates, self._remarks)
        for chunk in chunks:
            if chunk.times is not None:
                watch.see(chunk.first_slot, chunk.times)
            if (infinite := np.isinf(chunk.readings)).any():
                row, column = np.argwhere(infinite)[0]
                where = f"row {chunk.first_slot + row:,} of {sensors[column]!r}"
                self._remarks.count("Infinite readings, taken as missing", int(infinite.sum()), where)
                chunk = replace(chunk, readings=np.where(infinite, np.nan, chunk.readings))
            if (empty := np.isnan(chunk.readings).all(axis=1)).any():
                where = f"row {chunk.first_slot + empty.argmax():,}"
                self._remarks.count(
                    "Rows without a reading, each of which takes a slot", int(empty.sum()), where
                )
            yield chunk


def _open_table(source: Source, options: ReadOptions, remarks: Remarks) -> Table:
    if source.starts_with(b"PAR1\x15"):
        from testbed.tables.parquet import ParquetTable  # pyarrow is slow to load

        return ParquetTable(source, options)
    return TextTable(source, options, remarks)
