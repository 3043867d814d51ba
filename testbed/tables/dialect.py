"""How a line of text divides into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from testbed.errors import RecordingError
from testbed.tables.cells import NUMERIC, SPREADSHEET_ERROR, Cells, Kind
from testbed.tables.options import SEPARATORS
from testbed.tables.source import Line, Lines
from testbed.tables.times import STAMP

SPACES = " "
MOST_LINES_IN_A_CELL = 100

LEADING_STAMP = re.compile(
    rf"\s*(?P<open>[\[(<] *)?(?P<stamp>{STAMP}|(?(open)\d+(?:\.\d+)?|\d{{10,19}}(?:\.\d+)?))"
    r"(?P<lead>(?(open)[\])>])(?:\s*(?:[-=]?>+|:(?!\d)|[-|](?=\s))\s*|\s+|(?(open)|(?!))))",
    re.IGNORECASE,
)
"""What a terminal or a logging library puts before each line."""
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t ])"(?:[^"]|"")*+\Z')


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
        plausible.append((not kinds & {*NUMERIC, Kind.TIME}, separator))
    return min(plausible, key=lambda candidate: candidate[0])[1]


def stamps_stand_apart(lines: Sequence[str], separator: str, cells: Cells) -> bool:
    """Whether these lines start with a stamp that the separator does not make a cell of."""

    def stands_apart(line: str) -> bool:
        if not (match := LEADING_STAMP.match(line)) or match.end() == len(line):
            return False
        if match["open"] or match["lead"].strip() not in ("", separator):
            return line[match.end()] != separator
        return separator != SPACES and cells.kind(split(line, separator)[0]) is Kind.WORD

    return sum(map(stands_apart, lines)) > len(lines) / 2


def stamp_as_cell(line: str, separator: str, cells: Cells) -> str:
    """The line with its stamp as a first cell. A line of words, such as the header, just loses it."""
    if not (match := LEADING_STAMP.match(line)):
        return line
    rest = line[match.end() :]
    if not rest[:1].isdigit():
        kinds = set(map(cells.kind, split(rest, separator)))
        if not rest or (Kind.WORD in kinds and kinds.isdisjoint(NUMERIC)):
            return rest
    return f'"{match["stamp"]}"{separator}{rest}'


def opens_quote(line: str) -> bool:
    return line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(line)) and not line.startswith("#")


def join_quoted(name: str, batches: Iterable[Lines], *, to_the_end: bool) -> Iterator[Lines]:
    """Join the lines of each quoted cell that spans several."""
    unclosed: list[Line] = []
    for lines in batches:
        if not unclosed and '"' not in "".join(lines.texts):
            yield lines
            continue
        joined = Lines([], [], lines.unended)
        for number, text in zip(lines.numbers, lines.texts, strict=True):
            if unclosed or opens_quote(text):
                unclosed.append(Line(number, text))
                if len(unclosed) > MOST_LINES_IN_A_CELL:
                    raise _unclosed_quote(name, unclosed[0])
                if len(unclosed) == 1 or text.count('"') % 2 == 0:
                    continue
                number, text = unclosed[0].number, " ".join(line.text for line in unclosed)
                unclosed.clear()
            joined.numbers.append(number)
            joined.texts.append(text)
        yield joined
    if to_the_end and len(unclosed) > 1:
        raise _unclosed_quote(name, unclosed[0])
    if to_the_end and unclosed:  # a last row that was cut off
        yield Lines([unclosed[0].number], [unclosed[0].text], unended=True)


def _unclosed_quote(name: str, line: Line) -> RecordingError:
    return RecordingError(f"{name}, line {line.number}: a quote opens and never closes. Close or remove it.")
