"""Where the table is in a text file: its separator, its header and its first row of data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import pstdev
from typing import NamedTuple

from testbed.errors import RecordingError
from testbed.tables.cells import NUMERIC, Cells, Kind
from testbed.tables.dialect import (
    LEADING_STAMP,
    SPACES,
    find_separator,
    is_blank,
    is_comment,
    split,
    stamp_as_cell,
    stamps_stand_apart,
    usual_width,
)
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.source import Line
from testbed.tables.table import Column
from testbed.tables.time_columns import is_time_name

MOST_COLUMNS = 2_000_000

_VALUES = (*NUMERIC, Kind.TIME)
_UNIT_OR_TYPE = re.compile(
    r"-|[\[(].*[\])]|.*[%°/].*|[mkµuhc]?(?:s|m|g|V|A|W|Wh|Pa|Hz|bar)|rpm|deg ?[CFT]?|units?|TS|RN|[CFK]"
    r"|pp[mb]|yr|mo|dy|hr|mn|sec|ft|psi|dBm?|lux|Avg|Smp|Tot|\d+[sdn]"
    r"|(?i:u?int(?:eger)?\d*|float\d*|double|long|real|numeric|number|str(?:ing)?|text|object|bool(?:ean)?"
    r"|volts?|celsius|percent|seconds|datetime\d+.*|timestamp|varchar.*|utc|degrees?_.*|[aife]\d+\.\d+|<\w+>)"
)
_REMARK_NAME = re.compile(r"(?:comment|note|remark|event|annotation|marker|message|flag)s?|", re.IGNORECASE)
"""Last columns that a row leaves off when it has nothing to say."""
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
    stamped: bool
    """Whether each line's first cell is a stamp that has to be set apart."""
    fewest_cells: int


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
    if any(line.count(mark) >= MOST_COLUMNS for line in content for mark in ",;\t|"):
        raise RecordingError(f"{name} has a line of over {MOST_COLUMNS:,} cells. Check its line ends.")
    separator = options.separator_character or find_separator(_late(content), cells)
    if stamped := stamps_stand_apart(_late(content), separator, cells):
        content = [line[match.end() :] if (match := LEADING_STAMP.match(line)) else line for line in content]
    separator = options.separator_character or _separator(name, content, options, cells)
    if stamped:
        head = [Line(line.number, stamp_as_cell(line.text, separator, cells)) for line in head]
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
    if stamped and not names[0] and "time" not in names:
        names[0] = "time"
    used = [at for at, kind in enumerate(top.kinds) if kind is not Kind.EMPTY or names[at]]
    fewest = max((at for at in used if not names[at] or not _REMARK_NAME.fullmatch(names[at])), default=0) + 1
    if header:
        names += filter(None, header.cells[len(names) :] if top.leaves_off_remarks(header) else ())
    whole = [row.cells + [""] * len(names) for row in data if fewest <= len(row.cells) <= len(names) + 1]
    taken, kinds = set(names), top.kinds + [Kind.WORD] * len(names)
    columns = []
    for at, title in enumerate(names):
        sample = [row[at] for row in whole]
        kind = cells.column_kind(sample) if kinds[at] is Kind.EMPTY else kinds[at]
        columns.append(Column(title or _by_position(at + 1, taken), bool(title), kind, sample))
    return Layout(
        separator, columns, data[0].line.number, header.line.text if header else None, stamped, fewest
    )


def _by_position(position: int, taken: set[str]) -> str:
    return f"column {position}" if str(position) in taken else str(position)


def _late(content: Sequence[str]) -> Sequence[str]:
    """A few lines that are past any preamble, and short of any footer."""
    numeric = [line for line in content if re.search(r"\d", line)] or content
    return (
        numeric[(len(numeric) - 1) // 2 :][:8]
        if len(numeric) > 40
        else numeric[(len(numeric) - 1) // 2 :][-8:]
    )


def _has_decimal_commas(name: str, title: str, lines: Sequence[str], options: ReadOptions) -> bool:
    """Whether lines such as `353,61` under one name are a column of fractions, or two under a banner."""
    wholes, fractions = zip(*(line.strip().partition(",")[::2] for line in lines), strict=True)
    if options.decimal_mark == "," or any(re.fullmatch(r"|0\d+", digits) for digits in fractions):
        return True
    if len(lines) >= 20 and len(set(wholes)) > 3:
        # True fractions are spread from 0 to 1, and drop their last zeros in every row or in none.
        ragged = len(set(map(len, fractions))) > 1 and any(re.search(r"\d0$", digits) for digits in fractions)
        if ragged or pstdev(float("." + digits) for digits in fractions) < 0.15:
            return False
    if not re.fullmatch(r"[^(\[/]*(?:\w \w+ \w[^(\[/]*|[.!:])", title.strip()):
        return True
    if options.decimal_mark:
        return all(len(digits) == 3 for digits in fractions)
    raise RecordingError(
        f"{name}: {quoted(lines[0])} could be one reading or two. Give --decimal comma or --separator comma."
    )


def _separator(name: str, content: Sequence[str], options: ReadOptions, cells: Cells) -> str:
    late = _late(content)
    one_name = "," not in content[0] and len(content) > 1
    if one_name and all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for line in content[1:]):
        return ";" if _has_decimal_commas(name, content[0], content[1:], options) else ","
    separator = find_separator(late, cells)
    # A single column's name may have spaces in it, and so may its readings before their unit.
    single = (
        all(len(split(line, SPACES)) == 1 or cells.kind(line) is Kind.QUANTITY for line in late)
        and len({line.split()[-1] for line in late if len(line.split()) > 1}) <= 1
    )
    return ";" if separator == SPACES and single else separator


class _Top:
    """The first rows of a file. Later ones show what data look like, and so which earlier ones are not."""

    def __init__(self, name: str, rows: list[_Row], cells: Cells) -> None:
        self._name, self._cells = name, cells
        self._known: dict[int, list[Kind]] = {}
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
        numbers = [int(row[0]) for row in late if row[0].isdecimal() and len(row[0]) < 16]
        self._is_numbered = len(numbers) == len(late) and numbers == sorted(set(numbers))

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
        if plain and sum(map(bool, plain[-1].cells)) > 1 and not self._is_banner(plain[-1]):
            self._check_width(plain[-1])
        return first if self._counts_columns(first) else None

    def data_under(self, header: _Row | None) -> list[_Row]:
        """The rows from the first that is neither a title nor a row of units."""
        rows = [row for row in self._plain if header is None or row.line.number > header.line.number]
        for position, row in enumerate(rows):
            words = [cell for at, cell in enumerate(row.cells) if self._kind(cell, at) is Kind.WORD]
            has_words = bool(words) and not (header and any(map(_SPOILT_NUMBER.fullmatch, words)))
            titled = header is None and position > 0 and not any(row.cells)
            if position == 0 and len(rows) > 20 and self._is_stray(row, header):
                continue
            if (self._values(row) and (header or len(row.cells) == self.width)) or not (has_words or titled):
                return rows[position:]
        return []

    def _is_stray(self, row: _Row, header: _Row | None) -> bool:
        """Whether a first row is the end of a line that a capture broke into, or the columns' widths."""
        if header is None:
            return len(row.cells) < self.width and self.kinds[-1] is not Kind.EMPTY
        return Kind.TIME in self.kinds and all(map(str.isdecimal, row.cells))

    def names(self, header: _Row) -> list[str]:
        names = header.cells
        if (
            len(names) != self.width
            and len(spaced := re.split(r"\s{2,}|\t", header.line.text.strip("# "))) > 1
        ):
            names = spaced if len(spaced) == self.width else names
        numbered = self._is_numbered and (len(names) > 1 or header.line.text.startswith('"'))
        if (
            len(names) == self.width - 1
            and (self.kinds[0] in (Kind.TIME, Kind.WORD) or numbered)
            and self.kinds[-1] is not Kind.EMPTY
        ):
            return ["", *names]  # R's row names, or a date and a time under one name
        if len(names) < self.width and set(self.kinds[len(names) :]) == {Kind.EMPTY}:
            return names + [""] * (self.width - len(names))
        return names[: self.width] if self.leaves_off_remarks(header) else names

    def leaves_off_remarks(self, header: _Row) -> bool:
        return all(map(_REMARK_NAME.fullmatch, header.cells[self.width :]))

    def _kind(self, cell: str, at: int) -> Kind:
        """`10 m` or `14n` is a reading only in a column of such."""
        kind = self._cells.kind(cell)
        return Kind.WORD if kind is Kind.QUANTITY and self.kinds[at : at + 1] != [kind] else kind

    def _is_banner(self, row: _Row) -> bool:
        is_cut = len(self._plain) > 20 and self._is_stray(row, None) and self._values(row)
        return row.line.text.rstrip().endswith((".", "!")) or bool(is_cut)

    def _check_width(self, header: _Row) -> _Row:
        if len(self.names(header)) != self.width:
            raise RecordingError(
                f"{self._name}, line {header.line.number}: {len(header.cells)} names stand over rows of "
                f"{self.width} cells. Check --separator, quote names that hold it, or, if it is a title, "
                f"give --skip-lines {header.line.number}."
            )
        return header

    def _kinds_in_value_columns(self, row: _Row) -> list[Kind]:
        pairs = enumerate(zip(row.cells, self.kinds, strict=False))
        if row.line.number not in self._known:
            self._known[row.line.number] = [
                self._kind(cell, at) for at, (cell, kind) in pairs if kind in _VALUES
            ]
        return self._known[row.line.number]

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
        return not is_title and any(self._kind(name, at) is Kind.WORD for at, name in enumerate(names))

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

        def merit(row: _Row) -> tuple[int, ...]:
            names = set(filter(None, self.names(row)))
            units = sum(bool(_UNIT_OR_TYPE.fullmatch(name)) for name in names)
            is_units = row is not candidates[0] and units >= len(names) / 2
            is_spoilt = any(map(_SPOILT_NUMBER.fullmatch, names))
            names_time = any(re.search("time|date", name.lower()) for name in names)
            return (
                not is_units,
                len(names),
                not is_spoilt,
                not is_comment(row.line.text),
                names_time,
                row.line.number,
            )

        return max(candidates, key=merit)
