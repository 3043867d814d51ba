"""Where the table is in a text file: its separator, its header and its first row of data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from testbed.errors import RecordingError
from testbed.tables.cells import Cells, Kind
from testbed.tables.dialect import SPACES, find_separator, is_blank, is_comment, split, usual_width
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.roles import is_time_name
from testbed.tables.source import Line
from testbed.tables.table import Column

_VALUES = (Kind.NUMBER, Kind.TIME)
_UNIT = re.compile(r"-|[\[(].*[\])]|.*[%°/].*|[mkµ]?(?:s|m|g|V|A|W|Pa|Hz|bar)|rpm|deg ?[CF]?|units?|TS|RN")
_SPOILT_NUMBER = re.compile(r".*\s[+-]?\d[\d.,]*|[+-]?\d+[.,]\d+\s*\D+")
"""Such as `about 1.5` or `1.5 V`: more likely a bad reading than a name or a unit."""


@dataclass(frozen=True)
class Layout:
    separator: str
    columns: list[Column]
    first_line: int
    """The number of the line at which the data begin."""
    header: str | None
    """The header's line, to know it again where logs were joined."""


class _Row(NamedTuple):
    line: Line
    cells: list[str]


def find_layout(
    name: str, head: Sequence[Line], options: ReadOptions, cells: Cells, remarks: Remarks
) -> Layout:
    """Work out the layout from a file's first lines."""
    content = [line.text for line in head if line.text.strip() and not is_comment(line.text)]
    if not content:
        raise RecordingError(f"{name} is empty. Give a file with one row of readings for each slot.")
    separator = options.separator_character or _separator(content, cells)
    rows = [
        _Row(
            line,
            [
                cell.strip()
                for cell in split(line.text.lstrip("#") if is_comment(line.text) else line.text, separator)
            ],
        )
        for line in head
        if not is_blank(line.text, separator)
    ]
    top = _Top(name, rows, cells)
    header = top.header(options.header)
    data = top.data_under(header)
    if not data:
        raise top.no_readings()
    if skipped := [row for row in rows if row.line.number < data[0].line.number and row is not header]:
        remarks.note(
            f"Skipped {len(skipped)} line(s) above the data, from line {skipped[0].line.number}: "
            f"{quoted(skipped[0].line.text)}."
        )
    names = [" ".join(name.split()) for name in top.names(header)] if header else [""] * top.width
    if header and any(cells.kind(name) is Kind.NUMBER for name in names) and options.header is None:
        remarks.note(f"Line {header.line.number} was taken as the header. If it is data, give --no-header.")
    samples = list(zip(*(row.cells for row in data if len(row.cells) == top.width), strict=True))
    taken = set(names)
    columns = [
        Column(name or _by_position(at + 1, taken), bool(name), top.kinds[at], samples[at] if samples else ())
        for at, name in enumerate(names)
    ]
    return Layout(separator, columns, data[0].line.number, header.line.text if header else None)


def _by_position(position: int, taken: set[str]) -> str:
    return f"column {position}" if str(position) in taken else str(position)


def _separator(content: Sequence[str], cells: Cells) -> str:
    numeric = [line for line in content if re.search(r"\d", line)] or content
    late = numeric[(len(numeric) - 1) // 2 :][-8:]
    one_name = "," not in content[0] and len(content) > 1
    if one_name and all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for line in content[1:]):
        return ";"  # a single column with decimal commas
    separator = find_separator(late, cells)
    # A single column's name may have spaces in it.
    return ";" if separator == SPACES and all(len(split(line, SPACES)) == 1 for line in late) else separator


class _Top:
    """The first rows of a file. Later ones show what data look like, and so which earlier ones are not."""

    def __init__(self, name: str, rows: list[_Row], cells: Cells) -> None:
        self._name, self._cells = name, cells
        self._rows = [row for row in rows if not row.line.text.startswith("```")]
        self._plain = [row for row in rows if not is_comment(row.line.text)]
        valued = [row.cells for row in self._plain if any(cells.kind(cell) in _VALUES for cell in row.cells)]
        valued = valued or [
            row.cells for row in self._plain if set(map(cells.kind, row.cells)) == {Kind.EMPTY}
        ]
        if not valued:
            raise self.no_readings()
        late = valued[(len(valued) - 1) // 2 :]
        self.width = usual_width(late)
        late = [row for row in late if len(row) == self.width]
        self.kinds = [cells.column_kind(column) for column in zip(*late, strict=True)]
        self._last = late[-1]

    def no_readings(self) -> RecordingError:
        return RecordingError(
            f"{self._name} has no rows of numbers up to line {self._plain[-1].line.number}. "
            "If it should, give --separator, or --skip-lines to pass a long preamble."
        )

    def header(self, stated: bool | None) -> _Row | None:
        if stated is False:
            return None
        first = next((row for row in self._plain if self._is_data(row)), self._plain[-1])
        above = [row for row in self._rows if row.line.number < first.line.number and any(row.cells)]
        fitting = [row for row in above if self._could_name(row)]
        if named := [row for row in fitting if not self._values(row) or self._has_numbered_names(row)]:
            return self._likeliest(named)
        plain = [row for row in above if not is_comment(row.line.text)]
        if stated:
            return self._check_width((plain or [first])[-1])
        if fitting and not is_comment(fitting[-1].line.text):
            raise RecordingError(
                f"{self._name}, line {fitting[-1].line.number}: {quoted(fitting[-1].line.text)} mixes words "
                "and numbers. Give --header if it names the columns, or --no-header if it is data."
            )
        if plain and sum(map(bool, plain[-1].cells)) > 1:
            self._check_width(plain[-1])
        return first if self._counts_columns(first) else None

    def data_under(self, header: _Row | None) -> list[_Row]:
        """The rows from the first that is neither a title nor a row of units."""
        rows = [row for row in self._plain if header is None or row.line.number > header.line.number]
        for position, row in enumerate(rows):
            words = [cell for cell in row.cells if self._cells.kind(cell) is Kind.WORD]
            has_words = bool(words) and not (header and any(map(_SPOILT_NUMBER.fullmatch, words)))
            titled = header is None and position > 0 and not any(row.cells)
            if (self._values(row) and (header or len(row.cells) == self.width)) or not (has_words or titled):
                return rows[position:]
        return []

    def names(self, header: _Row) -> list[str]:
        names = header.cells
        if (
            len(names) != self.width
            and len(spaced := re.split(r"\s{2,}|\t", header.line.text.strip("# "))) > 1
        ):
            names = spaced if len(spaced) == self.width else names
        if (
            len(names) == self.width - 1
            and self.kinds[0] in (Kind.TIME, Kind.WORD)
            and self.kinds[-1] is not Kind.EMPTY
        ):
            return ["", *names]  # R's row names, or a date and a time under one name
        if len(names) < self.width and set(self.kinds[len(names) :]) == {Kind.EMPTY}:
            return names + [""] * (self.width - len(names))
        return names if any(names[self.width :]) else names[: self.width]

    def _check_width(self, header: _Row) -> _Row:
        if len(self.names(header)) != self.width:
            raise RecordingError(
                f"{self._name}, line {header.line.number}: {len(header.cells)} names stand over rows of "
                f"{self.width} cells. Check --separator, quote names that hold it, or, if it is a title, "
                f"give --skip-lines {header.line.number}."
            )
        return header

    def _kinds_in_value_columns(self, row: _Row) -> list[Kind]:
        pairs = zip(row.cells, self.kinds, strict=False)
        return [self._cells.kind(cell) for cell, kind in pairs if kind in _VALUES]

    def _values(self, row: _Row) -> int:
        return sum(kind in _VALUES for kind in self._kinds_in_value_columns(row))

    def _is_data(self, row: _Row) -> bool:
        kinds = set(self._kinds_in_value_columns(row))
        return len(row.cells) == self.width and Kind.WORD not in kinds and bool(kinds - {Kind.EMPTY})

    def _could_name(self, row: _Row) -> bool:
        names = self.names(row)
        if len(names) != self.width or (is_comment(row.line.text) and ":" in row.line.text):
            return False
        used = sum(kind is not Kind.EMPTY for kind in self.kinds)
        is_title = used > 2 and not any(names[1:])
        return not is_title and any(self._cells.kind(name) is Kind.WORD for name in names)

    def _has_numbered_names(self, row: _Row) -> bool:
        """Whether this is a header such as `time,101,102` or `a,b,3`."""
        kinds = self._kinds_in_value_columns(row)
        if Kind.TIME in kinds or len(set(row.cells)) < len(row.cells) - 1:
            return False
        return (
            is_time_name(row.cells[0])
            or self.kinds[0] is Kind.TIME
            or kinds.count(Kind.WORD) > len(kinds) / 2
        )

    def _counts_columns(self, row: _Row) -> bool:
        """Whether this is the header 0,1,2,... that pandas writes, over readings that are not whole."""
        names = row.cells if row.cells[0] else row.cells[1:]
        counting = any(names == [str(start + step) for step in range(len(names))] for start in (0, 1))
        return (
            counting
            and len(names) > 1
            and not any(c.lstrip("-").isdigit() for c in self._last[-len(names) :])
        )

    def _likeliest(self, candidates: list[_Row]) -> _Row:
        """Group names repeat or leave holes, and units look like units. Of equals, the lowest line names."""

        def merit(row: _Row) -> tuple[bool, int, bool, bool, int]:
            names = set(filter(None, self.names(row)))
            units = sum(bool(_UNIT.fullmatch(name)) for name in names)
            is_units = row is not candidates[0] and units >= len(names) / 2
            is_spoilt = any(map(_SPOILT_NUMBER.fullmatch, names))
            return not is_units, len(names), not is_spoilt, not is_comment(row.line.text), row.line.number

        return max(candidates, key=merit)
