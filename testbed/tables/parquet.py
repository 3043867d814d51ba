"""A table in a Parquet file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from testbed.core.arrays import Floats
from testbed.errors import RecordingError
from testbed.tables.cells import BadCell, Cells, Kind
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import quoted
from testbed.tables.source import Source
from testbed.tables.table import Block, Column

BLOCK_CELLS = 1 << 21
BLOCK_ROWS = 1 << 14
SAMPLE_CELLS = 50_000
SAMPLE_ROWS = 300


class ParquetTable:
    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._cells = source, Cells(options)
        first = next(self._batches(SAMPLE_CELLS, SAMPLE_ROWS), None)
        if first is None:
            raise RecordingError(
                f"{source.name} has no rows. Give a file with one row of readings for each slot."
            )
        self.columns = list(map(self._describe, first.schema.names, first.columns))

    def blocks(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Block]:
        first_row = 1
        for batch in self._batches(BLOCK_CELLS, BLOCK_ROWS):
            values = np.empty((batch.num_rows, len(numbers)))
            for position, column in enumerate(numbers):
                values[:, position] = self._numbers(
                    batch.column(column), self.columns[column].name, first_row
                )
            yield Block(self._cells.without_sentinels(values), [_texts(batch.column(at)) for at in texts])
            first_row += batch.num_rows

    def _batches(self, most_cells: int, most_rows: int) -> Iterator[Any]:
        try:
            file = pq.ParquetFile(self._source.stream, pre_buffer=False)
            rows = int(np.clip(most_cells // max(file.metadata.num_columns, 1), 8, most_rows))
            yield from filter(len, file.iter_batches(rows, use_threads=False))
        except (pa.ArrowException, OSError) as error:
            raise RecordingError(
                f"{self._source.name} is damaged Parquet ({error}). Copy it again."
            ) from error

    def _describe(self, name: str, array: Any) -> Column:
        sample = _texts(array)
        kind = Kind.NUMBER if _is_numeric(array) else self._cells.column_kind(sample)
        is_index = name.startswith("__index_level_")  # how pandas stores an index that has no name
        return Column("index" if is_index else " ".join(name.split()), True, kind, sample)

    def _numbers(self, array: Any, name: str, first_row: int) -> Floats:
        if _is_numeric(array):
            return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        cells = _texts(array)
        try:
            return self._cells.numbers(cells)
        except BadCell as bad:
            raise RecordingError(
                f"{self._source.name}, row {first_row + bad.position}, column {name!r}: "
                f"{quoted(cells[bad.position])} {bad.problem}."
            ) from None


def _is_numeric(array: Any) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(array.type) for test in tests)


def _texts(array: Any) -> list[str]:
    try:
        cells = array.cast(pa.string()).to_pylist()
    except pa.ArrowException:  # lists, structs and raw bytes
        cells = array.to_pylist()
    texts = ["" if cell is None else str(cell).strip() for cell in cells]
    if pa.types.is_timestamp(array.type):
        # Arrow prints every digit of the unit, and whole seconds read better without them.
        zeros = "." + "0" * {"s": 1, "ms": 3, "us": 6, "ns": 9}[array.type.unit]
        return [text.replace(zeros, "") for text in texts]
    return texts
