"""A table whose rows name their own cells, as JSON and `name=value` logs do."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from testbed.errors import RecordingError
from testbed.tables.cells import NUMERIC, Cells, Kind
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.table import Block, Column, Page

SAMPLE_ROWS = 300
SAMPLE_CELLS = 200_000
PAGE_CELLS = 1 << 18
MOST_FIELDS = 2_000
"""Or ten times those of the longest record, if that is more."""


class Record(NamedTuple):
    place: int
    fields: dict[str, str]


class RecordTable:
    """A column for each name. `batches` gives the records from the first, with places counted in `unit`s.

    A file is gone through once for its names. A pipe has those of `first`, the records that have arrived.
    """

    def __init__(
        self,
        name: str,
        unit: str,
        batches: Callable[[], Iterator[list[Record]]],
        first: Sequence[Record] | None,
        options: ReadOptions,
        remarks: Remarks,
    ) -> None:
        self._unit, self._batches, self._remarks, self._cells = unit, batches, remarks, Cells(options)
        records = chain.from_iterable(batches()) if first is None else iter(first)
        head = list(islice(records, 8))
        head += islice(records, min(SAMPLE_ROWS, SAMPLE_CELLS // max([1, *(len(r.fields) for r in head)])))
        self.columns = []
        for title, cells in _first_cells(name, chain(head, records)).items():
            kind = self._cells.column_kind(cells)
            self._cells.meet(title, kind, cells)
            self.columns.append(Column(title, True, kind, [record.fields.get(title, "") for record in head]))
        if not self.columns:
            raise RecordingError(f"{name} has no records with readings. Give one record for each slot.")

    def expect(self, names: Sequence[str]) -> None:
        """Add columns for names that have yet to come."""
        self.columns += [Column(name, True, Kind.EMPTY, ()) for name in names]

    def blocks(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Block]:
        names = dict.fromkeys((column.name for column in self.columns), "")
        step = max(1, PAGE_CELLS // len(names))
        for batch in self._batches():
            for start in range(0, len(batch), step):
                page = Page(self._unit, [], [])
                for place, fields in batch[start : start + step]:
                    cells = list((names | fields).values())
                    if len(cells) > len(names):
                        self._pass_over(place, {name: fields[name] for name in fields if name not in names})
                    page.places.append(place)
                    page.cells.extend(cells[: len(names)])
                yield page.block(self.columns, self._cells, numbers, texts)

    def _pass_over(self, place: int, fields: dict[str, str]) -> None:
        new = [name for name, cell in fields.items() if self._cells.kind(cell) in NUMERIC]
        where = f"{self._unit} {place:,} ({quoted(new[0])})" if new else ""
        self._remarks.count("Readings left out, as their name was not there at the start", len(new), where)


def _first_cells(name: str, records: Iterator[Record]) -> dict[str, list[str]]:
    """For each name, the first cells that say something."""
    found: dict[str, list[str]] = {}
    full: set[str] = set()
    widest, blank = 1, Cells(ReadOptions())
    for record in records:
        if record.fields.keys() <= full:
            continue
        widest = max(widest, len(record.fields))
        for title, cell in record.fields.items():
            cells = found.setdefault(title, [])
            if title not in full and blank.kind(cell) is not Kind.EMPTY:
                cells.append(cell)
                if len(cells) >= min(SAMPLE_ROWS, SAMPLE_CELLS // widest):
                    full.add(title)
        if len(found) > max(MOST_FIELDS, 10 * widest):
            raise RecordingError(
                f"{name} has over {len(found) - 1:,} names, and few in each record. Give each record the "
                "same names, with the sensor's id as a value."
            )
    return found
