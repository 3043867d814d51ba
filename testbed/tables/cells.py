"""What a cell of text holds, and its value if that is a number."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import Enum, auto
from math import nan

import numpy as np

from testbed.core.arrays import Floats
from testbed.tables.options import ReadOptions
from testbed.tables.times import parts_of

_NO_READING = frozenset(["", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "nat", "missing", "#n/a"])
ABSENCES = frozenset(
    ["unavailable", "unknown", "undefined", "offline", "no data", "nodata", "invalid", "nil"]
)
"""Words that mean no reading, and are worth a remark."""
# These stand for a missing reading among data, but for "no unit" under a header.
_PLACEHOLDERS = frozenset(["-", "--", "---", "–", "—", "?", "."])
SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|N/A)")

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE)
_SPELLINGS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_TO_PLAIN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans(",dD", ".ee", ". '")}
_QUANTITY = re.compile(
    r"([-+−]?\d[\d.,']*(?:[eE][+-]?\d+)?)\s?"
    r"((?:deg |° )?(?:[^\W\d_]|[%‰°℃℉*])(?:[^\W\d_]|[/°·^%]|[23]\b|3/){0,11})"
)
_SCALED = re.compile(r"(?:[pnµμumcdhkMG]|[KMG]i?)?(.+)")
MOST_UNITS = 8
NOT_A_NUMBER = "is not a number. Correct it, or give it to --missing if it means no reading"


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    QUANTITY = auto()
    """A number with a unit."""
    TIME = auto()
    WORD = auto()


NUMERIC = (Kind.NUMBER, Kind.QUANTITY)


class _BadCell(Exception):
    pass


class Cells:
    """Reads one file's cells. It learns the decimal mark from numbers that can be read only one way."""

    def __init__(self, options: ReadOptions) -> None:
        self._stated_mark = options.decimal_mark
        self._marks = {self._stated_mark} if self._stated_mark else set()
        self._no_reading = _NO_READING | {text.strip().casefold() for text in options.missing}
        of_one_column = {text.rpartition("=")[2].strip().casefold() for text in options.missing}
        self._empty = self._no_reading | ABSENCES | {text for text in of_one_column if not values_of(text)}
        self._units: dict[str, set[str]] = {}

    @property
    def takes_points(self) -> bool:
        """Whether `float` reads this file's numbers rightly."""
        return "," not in self._marks

    def kind(self, cell: str) -> Kind:
        if (cell := cell.strip()).casefold() in self._empty:
            return Kind.EMPTY
        if _PLAIN_NUMBER.fullmatch(cell):
            return Kind.NUMBER
        if SPREADSHEET_ERROR.fullmatch(cell):
            return Kind.EMPTY
        if parts_of(cell):
            return Kind.TIME
        if values_of(cell):
            return Kind.NUMBER
        return Kind.QUANTITY if (match := _QUANTITY.fullmatch(cell)) and values_of(match[1]) else Kind.WORD

    def column_kind(self, cells: Sequence[str]) -> Kind:
        """A column holds values unless words outnumber them: one bad cell must not hide a sensor."""
        if cells and cells[0][-1:].isdigit() and all(map(_PLAIN_NUMBER.fullmatch, cells)):
            return Kind.NUMBER
        kinds = Counter(self.kind(cell) for cell in cells if cell.strip() not in _PLACEHOLDERS)
        if kinds[Kind.QUANTITY] > kinds[Kind.NUMBER] / 10:
            units = {match[2] for cell in cells if (match := _QUANTITY.fullmatch(cell.strip()))}
            if len(units) <= min(MOST_UNITS, max(kinds[Kind.QUANTITY] / 2, 1)):
                kinds[Kind.QUANTITY] += kinds.pop(Kind.NUMBER, 0)
            else:
                kinds[Kind.WORD] += kinds.pop(Kind.QUANTITY)
        commonest = max((*NUMERIC, Kind.TIME, Kind.WORD), key=kinds.__getitem__)
        return commonest if kinds[commonest] else Kind.EMPTY

    def meet(self, name: str, kind: Kind, sample: Sequence[str]) -> None:
        """Learn from a column's first cells. Only one that has units there may have them later."""
        if kind is Kind.QUANTITY:
            self._units[name] = set()
            self._learn(match[1] for cell in sample if (match := _QUANTITY.fullmatch(cell)))
        if kind in NUMERIC:
            self._learn(sample)

    def _learn(self, cells: Iterable[str]) -> None:
        if self._stated_mark or len(self._marks) == 2:
            return
        for cell in cells:
            if ("," in cell and "," not in self._marks) or ("." in cell and "." not in self._marks):
                marks = values_of(cell)
                if len(marks) == 1:
                    self._marks.update(marks)

    def numbers(self, cells: list[str], names: Sequence[str]) -> tuple[Floats, dict[int, str]]:
        """The values of rows of these columns, and what is wrong with each cell that has none."""
        problems: dict[int, str] = {}
        if (values := self._plain_numbers(cells)) is None:
            self._learn(cells)
            values = np.full(len(cells), nan)
            for position, cell in enumerate(cells):
                try:
                    values[position] = self._number(cell, names[position % len(names)])
                except _BadCell as bad:
                    problems[position] = str(bad)
        return values, problems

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

    def _number(self, cell: str, name: str) -> float:
        if "," not in self._marks or "." not in cell:
            with suppress(ValueError):
                return float(cell)
        cell = cell.strip()
        if cell in _PLACEHOLDERS or cell.casefold() in self._no_reading or SPREADSHEET_ERROR.fullmatch(cell):
            return nan
        if name in self._units and (match := _QUANTITY.fullmatch(cell)):
            _check_unit(match[2], self._units[name])
            return self._number(match[1], name)
        if not (readings := values_of(cell)):
            raise _BadCell(NOT_A_NUMBER)
        if self._stated_mark and self._stated_mark not in readings:
            raise _BadCell(f"does not have the decimal mark {self._stated_mark!r}. Check --decimal")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(self._marks) != 1:
            raise _BadCell(
                f"could be {readings['.']:g} or {readings[',']:g}. Give --decimal point or --decimal comma"
            )
        return readings[next(iter(self._marks))]


def _check_unit(unit: str, seen: set[str]) -> None:
    """A column may serve sensors of several kinds, but not give one quantity on two scales."""
    if unit in seen:
        return
    for other in seen:
        if _unscaled(unit) == _unscaled(other):
            raise _BadCell(f"is in {unit}, but earlier cells are in {other}. Export the column in one unit")
    if len(seen) >= 4 * MOST_UNITS:
        raise _BadCell(NOT_A_NUMBER)
    seen.add(unit)


def _unscaled(unit: str) -> str:
    if unit in ("°C", "°F", "C", "F"):
        return "degrees"
    return _SCALED.sub(r"\1", "s" if unit in ("min", "h") else unit)


def values_of(cell: str) -> dict[str, float]:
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
