"""What the reader needs of a file format: named columns, a first look at them, and blocks of rows."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import RecordingError, suggest
from testbed.tables.cells import Cells, Kind
from testbed.tables.remarks import quoted


@dataclass(frozen=True)
class Column:
    name: str
    named: bool
    """False where the file gave no name, and `name` is the column's position."""
    kind: Kind
    sample: Sequence[str]
    """The first cells, as text."""


class Fault(NamedTuple):
    """A cell that was asked for as a number, and is none."""

    row: int
    column: int
    """Among those asked for."""
    cell: str
    problem: str
    place: str
    """Such as `line 12`."""

    def message(self, file: str, column: str) -> str:
        return f"{file}, {self.place}, column {column!r}: {quoted(self.cell)} {self.problem}."


@dataclass(frozen=True)
class Block:
    numbers: Floats
    """Shaped (rows, columns asked for as numbers), with NaN for a missing reading or a fault."""
    texts: list[list[str]]
    """One list for each column asked for as text."""
    faults: Sequence[Fault] = ()


class Table(Protocol):
    @property
    def columns(self) -> Sequence[Column]: ...

    def blocks(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Block]:
        """Every data row from the first, in blocks that are never empty."""


class Page(NamedTuple):
    """Rows of text cells, from which a block is made."""

    unit: str
    places: list[int]
    """Each row's number, counted in `unit`s."""
    cells: list[str]
    """Row after row."""

    def block(
        self, columns: Sequence[Column], reader: Cells, numbers: Sequence[int], texts: Sequence[int]
    ) -> Block:
        width = len(columns)
        chosen = np.array(self.cells, dtype=object).reshape(-1, width)[:, list(numbers)].ravel().tolist()
        values, problems = reader.numbers(chosen, [columns[at].name for at in numbers])
        faults = []
        for position, problem in problems.items():
            row, column = divmod(position, len(numbers))
            faults.append(Fault(row, column, chosen[position], problem, f"{self.unit} {self.places[row]}"))
        words = [list(map(str.strip, self.cells[column::width])) for column in texts]
        return Block(values.reshape(len(self.places), len(numbers)), words, faults)


@lru_cache(maxsize=1 << 14)
def name_key(name: str) -> str:
    """What is left of a name when case, spaces, hyphens and underscores do not count."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("-", " ").split())


class Names:
    """Finds columns by name: exactly if possible, and otherwise whatever the case and spacing."""

    def __init__(self, file: str, names: Sequence[str]) -> None:
        self._file, self._names = file, names
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._exact.setdefault(name, []).append(position)
            self._loose.setdefault(name_key(name), []).append(position)

    def __contains__(self, name: str) -> bool:
        return name in self._exact or name_key(name) in self._loose

    def find(self, name: str, option: str | None = None) -> int:
        matches = self._exact.get(name) or self._loose.get(name_key(name))
        if not matches:
            purpose = f" for {option}" if option else ""
            raise RecordingError(
                f"{self._file} has no column {name!r}{purpose}. {suggest(name, self._names)}"
            )
        if len(matches) > 1:
            raise RecordingError(
                f"{self._file}: columns {matches[0] + 1} and {matches[1] + 1} are both called {name!r}. "
                "Rename one."
            )
        return matches[0]
