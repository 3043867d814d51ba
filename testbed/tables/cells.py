"""What a cell of text holds, and its value if that is a number."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum, auto
from math import nan

import numpy as np

from testbed.core.arrays import Floats
from testbed.tables.options import ReadOptions
from testbed.tables.times import looks_like_time

_NO_READING = frozenset(["", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "nat", "missing", "#n/a"])
# These stand for a missing reading among data, but for "no unit" under a header.
_PLACEHOLDERS = frozenset(["-", "--", "---", "–", "—", "?", "."])
SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|N/A)")

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPELLINGS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_TO_PLAIN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans(",dD", ".ee", ". '")}


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()
    WORD = auto()


class BadCell(Exception):
    """A cell that is no number. The table that holds it adds the line and the column."""

    def __init__(self, position: int, problem: str) -> None:
        self.position, self.problem = position, problem


class Cells:
    """Reads one file's cells. It learns the decimal mark from numbers that can be read only one way."""

    def __init__(self, options: ReadOptions) -> None:
        self._stated_mark = options.decimal_mark
        self._marks = {self._stated_mark} if self._stated_mark else set()
        self._no_reading = _NO_READING | {text.strip().casefold() for text in options.missing}
        self._sentinels = [value for text in options.missing for value in _readings(text).values()]

    def kind(self, cell: str) -> Kind:
        cell = cell.strip()
        if cell.casefold() in self._no_reading or SPREADSHEET_ERROR.fullmatch(cell):
            return Kind.EMPTY
        with suppress(ValueError):
            float(cell)
            return Kind.NUMBER
        if looks_like_time(cell):
            return Kind.TIME
        return Kind.NUMBER if _readings(cell) else Kind.WORD

    def column_kind(self, cells: Iterable[str]) -> Kind:
        """A column holds values unless words outnumber them: one bad cell must not hide a sensor."""
        kinds = [self.kind(cell) for cell in cells if cell.strip() not in _PLACEHOLDERS]
        commonest = max((Kind.NUMBER, Kind.TIME, Kind.WORD), key=kinds.count)
        return commonest if commonest in kinds else Kind.EMPTY

    def learn(self, cells: Iterable[str]) -> None:
        if self._stated_mark:
            return
        for cell in cells:
            if ("," in cell and "," not in self._marks) or ("." in cell and "." not in self._marks):
                marks = _readings(cell)
                if len(marks) == 1:
                    self._marks.update(marks)

    def numbers(self, cells: list[str]) -> Floats:
        """The cells' values, with NaN for a missing reading."""
        values = self._plain_numbers(cells)
        if values is None:
            self.learn(cells)
            values = np.array([self._number(cell, position) for position, cell in enumerate(cells)])
        return self.without_sentinels(values)

    def without_sentinels(self, values: Floats) -> Floats:
        return np.where(np.isin(values, self._sentinels), nan, values) if self._sentinels else values

    def _plain_numbers(self, cells: list[str]) -> Floats | None:
        """The quick way, which serves unless some cell needs a closer look."""
        if "," in self._marks and cells:
            text = "\n".join(cells)
            if "." in text or "." in self._marks:
                return None
            cells = text.replace(",", ".").split("\n")
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
        with suppress(ValueError):
            return np.array(
                [nan if cell.strip().lower() in self._no_reading else float(cell) for cell in cells]
            )
        return None

    def _number(self, cell: str, position: int) -> float:
        if "," not in self._marks or "." not in cell:
            with suppress(ValueError):
                return float(cell)
        cell = cell.strip()
        if cell in _PLACEHOLDERS or self.kind(cell) is Kind.EMPTY:
            return nan
        readings = _readings(cell)
        if not readings:
            raise BadCell(
                position, "is not a number. Correct it, or give it to --missing if it means no reading"
            )
        if self._stated_mark and self._stated_mark not in readings:
            raise BadCell(position, f"does not have the decimal mark {self._stated_mark!r}. Check --decimal")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(self._marks) != 1:
            raise BadCell(
                position,
                f"could be {readings['.']:g} or {readings[',']:g}. Give --decimal point or --decimal comma",
            )
        return readings[next(iter(self._marks))]


def _readings(cell: str) -> dict[str, float]:
    """A cell's value under each decimal mark that makes sense of it."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").replace("\u2019", "'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return {
        mark: float(text.translate(_TO_PLAIN[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }
