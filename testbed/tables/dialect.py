"""How a line of text divides into cells."""

import csv
from collections import Counter
from collections.abc import Sequence

from testbed.tables.cells import SPREADSHEET_ERROR, Cells, Kind
from testbed.tables.options import SEPARATORS

SPACES = " "


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == SPACES else line.split(separator)
    if separator == SPACES:
        line = line.strip().replace("\t", " ")
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell past the csv module's size limit: the caller refuses the row by its width
        return [line]


def is_blank(line: str, separator: str) -> bool:
    """A line of tabs is not blank where tabs separate: it is a row of empty cells."""
    return not line.strip() and (separator == SPACES or separator not in line)


def is_comment(line: str) -> bool:
    return line.startswith(("#", "```")) and not SPREADSHEET_ERROR.match(line)


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width))


def find_separator(lines: Sequence[str], cells: Cells) -> str:
    """The separator that makes values of these data lines.

    Commas and spaces come last, because they also occur inside numbers, dates and names.
    """
    plausible = []
    for separator in SEPARATORS.values():
        rows = [split(line, separator) for line in lines]
        width = usual_width(rows)
        if width == 1 and separator != SPACES:
            continue
        kinds = {cells.kind(cell) for row in rows if len(row) == width for cell in row[:200]}
        if Kind.WORD not in kinds:
            return separator
        plausible.append((not kinds & {Kind.NUMBER, Kind.TIME}, separator))
    return min(plausible, key=lambda candidate: candidate[0])[1]
