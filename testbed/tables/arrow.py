"""A table of typed columns: a Parquet file, a data frame or an array."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from testbed.errors import RecordingError
from testbed.tables.cells import Cells, Kind
from testbed.tables.options import ReadOptions
from testbed.tables.source import Source
from testbed.tables.table import Block, Column, Fault

BLOCK_CELLS = 1 << 21
BLOCK_ROWS = 1 << 14
SAMPLE_CELLS = 50_000
SAMPLE_ROWS = 300


class ArrowTable:
    def __init__(
        self,
        name: str,
        width: int,
        batches: Callable[[int], Iterator[Any]],
        options: ReadOptions,
        *,
        named: bool = True,
    ) -> None:
        """`batches` gives the rows from the first, so many at a time."""
        self._width, self._batches, self._cells = width, batches, Cells(options)
        if (first := next(self._read(SAMPLE_CELLS, SAMPLE_ROWS), None)) is None:
            raise RecordingError(f"{name} has no rows. Give one row of readings for each slot.")
        pairs = zip(first.schema.names, first.columns, strict=True)
        self.columns = [self._describe(title, array, named) for title, array in pairs]

    def blocks(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Block]:
        first_row = 1
        for batch in self._read(BLOCK_CELLS, BLOCK_ROWS):
            values, faults = np.empty((batch.num_rows, len(numbers))), []
            for position, column in enumerate(numbers):
                if _is_numeric(array := batch.column(column)):
                    values[:, position] = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                    continue
                cells = _texts(array)
                values[:, position], problems = self._cells.numbers(cells, [self.columns[column].name])
                faults += [
                    Fault(row, position, cells[row], problem, f"row {first_row + row}")
                    for row, problem in problems.items()
                ]
            yield Block(values, [_texts(batch.column(at)) for at in texts], faults)
            first_row += batch.num_rows

    def _read(self, most_cells: int, most_rows: int) -> Iterator[Any]:
        return filter(len, self._batches(int(np.clip(most_cells // max(self._width, 1), 8, most_rows))))

    def _describe(self, name: str, array: Any, named: bool) -> Column:
        sample = _texts(array)
        kind = Kind.NUMBER if _is_numeric(array) else self._cells.column_kind(sample)
        is_index = name.startswith("__index_level_")  # how pandas stores an index that has no name
        name = "index" if is_index else " ".join(name.split())
        if not _is_numeric(array):
            self._cells.meet(name, kind, sample)
        return Column(name, named, kind, sample)


def parquet_table(source: Source, options: ReadOptions) -> ArrowTable:
    def batches(rows: int) -> Iterator[Any]:
        try:
            yield from file.iter_batches(rows, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from error

    def damaged(error: Exception) -> RecordingError:
        return RecordingError(f"{source.name} is damaged Parquet ({error}). Copy it again.")

    try:
        file = pq.ParquetFile(source.stream, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise damaged(error) from error
    return ArrowTable(source.name, file.metadata.num_columns, batches, options)


def memory_table(name: str, data: Any, options: ReadOptions, sensors: Sequence[str]) -> ArrowTable:
    """An array's columns are called 1, 2 and so on, or after `sensors` if there is one for each."""
    try:
        table, named = _as_arrow(data, sensors)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise RecordingError(
            f"A {type(data).__name__} cannot be read as a recording ({error}). Give a path, an array shaped "
            "(slots, sensors), or a pandas, Polars or Arrow table."
        ) from None
    return ArrowTable(
        name, table.num_columns, lambda rows: iter(table.to_batches(rows)), options, named=named
    )


def _as_arrow(data: Any, sensors: Sequence[str]) -> tuple[Any, bool]:
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "iloc"):  # Arrow's own conversion fails on a column of mixed types
        if data.index.dtype.kind not in "iu" or data.index.name is not None:
            data = data.reset_index(allow_duplicates=True)
        names = [
            "/".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key) for key in data
        ]
        return pa.table([_array(column) for _, column in data.items()], names), True
    if hasattr(data, "__arrow_c_stream__"):
        return pa.table(data), True
    if isinstance(data, Mapping):
        return pa.table(list(map(_array, data.values())), list(map(str, data))), True
    array = np.asanyarray(data)
    if array.dtype.names:
        return _as_arrow({name: array[name] for name in array.dtype.names}, sensors)
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise ValueError(f"it has {array.ndim} dimensions of {array.dtype}")
    columns = [array] if array.ndim == 1 else list(array.T if type(array) is not np.matrix else array.A.T)
    names = [str(at + 1) for at in range(len(columns))]
    by_position = len(sensors) == len(names) and set(sensors) != set(names)
    return pa.table(list(map(_array, columns)), list(sensors) if by_position else names), by_position


def _array(column: Any) -> Any:
    try:
        return pa.array(column, from_pandas=True)
    except pa.ArrowException:
        return pa.array(list(map(str, column)))


def _is_numeric(array: Any) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(array.type) for test in tests)


def _texts(array: Any) -> list[str]:
    if pa.types.is_duration(array.type):
        return ["" if span is None else str(span.total_seconds()) for span in array.to_pylist()]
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
