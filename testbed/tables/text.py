"""A table in a text file: CSV, TSV or columns separated by spaces."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from testbed.errors import RecordingError
from testbed.tables.cells import SPREADSHEET_ERROR, BadCell, Cells, Kind
from testbed.tables.dialect import SPACES, find_separator, is_blank, is_comment, split
from testbed.tables.layout import find_layout
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.source import Line, Lines, Source, read_lines
from testbed.tables.table import Block

HEAD_LINES = 300
HEAD_CHARACTERS = 400_000
FEWEST_HEAD_LINES = 8

_TOTALS = re.compile(r'"?(?:(?:grand )?totals?|sum|mean|average)\b', re.IGNORECASE)
_SUSPECT = re.compile(rf"\n(?:```|{_TOTALS.pattern})", re.IGNORECASE)


class TextTable:
    def __init__(self, source: Source, options: ReadOptions, remarks: Remarks) -> None:
        self._source, self._options, self._remarks = source, options, remarks
        self._cells = Cells(options)
        batches = read_lines(source, options.encoding, remarks)
        head, taken = self._head(batches)
        self._unread = chain(taken, batches)
        self._layout = find_layout(source.name, head, options, self._cells, remarks)
        self.columns = self._layout.columns
        used = [at for at, column in enumerate(self.columns) if column.named or column.kind is not Kind.EMPTY]
        self._fewest_cells = max(used, default=0) + 1
        self._cells.learn(
            cell for column in self.columns if column.kind is Kind.NUMBER for cell in column.sample
        )

    def blocks(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Block]:
        source, width = self._source, len(self.columns)
        batches = self._unread if source.live else read_lines(source, self._options.encoding, self._remarks)
        for lines in map(self._data_lines, batches):
            if not lines.texts:
                continue
            cells = self._split(lines)
            chosen = np.array(cells, dtype=object).reshape(-1, width)[:, list(numbers)].ravel().tolist()
            try:
                values = self._cells.numbers(chosen).reshape(len(lines.texts), len(numbers))
            except BadCell as bad:
                row, column = divmod(bad.position, len(numbers))
                raise RecordingError(
                    f"{self._source.name}, line {lines.numbers[row]}, column "
                    f"{self.columns[numbers[column]].name!r}: {quoted(chosen[bad.position])} {bad.problem}."
                ) from None
            yield Block(values, [list(map(str.strip, cells[column::width])) for column in texts])

    def _head(self, batches: Iterator[Lines]) -> tuple[list[Line], list[Lines]]:
        """Enough lines to see the layout, and the batches they came from. A pipe gives what it has."""
        head: list[Line] = []
        taken: list[Lines] = []
        characters = 0
        for batch in batches:
            if self._source.live and batch.numbers and batch.numbers[-1] > self._options.skip_lines:
                taken.append(batch)
            for line in map(Line, *batch):
                if line.number > self._options.skip_lines and (head or line.text.strip("\r\n ")):
                    head.append(line)
                    characters += len(line.text)
                if len(head) >= (FEWEST_HEAD_LINES if characters > HEAD_CHARACTERS else HEAD_LINES):
                    return head, taken
            if self._source.live and self._shows_data(head):
                break
        return head, taken

    def _shows_data(self, head: list[Line]) -> bool:
        content = [line.text for line in head if line.text.strip() and not is_comment(line.text)]
        if not content:
            return False
        separator = self._options.separator_character or find_separator(content[-1:], self._cells)
        rows = [split(text, separator) for text in content[-2:]]
        kinds = {self._cells.kind(cell) for cell in rows[-1]}
        follows_its_like = len(rows) == 2 and len(rows[0]) == len(rows[1])
        return Kind.NUMBER in kinds and (Kind.WORD not in kinds or follows_its_like)

    def _data_lines(self, lines: Lines) -> Lines:
        """Without the lines that take no slot. Most batches have none, and are only glanced at."""
        layout, texts = self._layout, lines.texts
        joined = "\n" + "\n".join(texts)
        if not texts or not (
            "#" in joined
            or _SUSPECT.search(joined)
            or lines.numbers[0] < layout.first_line
            or layout.header in texts
            or not all(map(str.strip, texts))
        ):
            return lines
        kept = Lines([], [])
        for number, text in zip(*lines, strict=True):
            if number < layout.first_line or is_blank(text, layout.separator):
                continue
            if what := self._not_data(text):
                self._remarks.count(f"{what}, skipped", 1, f"line {number:,}")
                continue
            if "#" in text and SPREADSHEET_ERROR.search(text):
                self._remarks.count("Rows with a spreadsheet error, read as missing", 1, f"line {number:,}")
            kept.numbers.append(number)
            kept.texts.append(text)
        return kept

    def _not_data(self, text: str) -> str | None:
        if text == self._layout.header and re.search(r"[^\W\d]", text):
            return "Repeats of the header"
        # Where the first column holds words, `#3` or `total` may well be one of them.
        if self.columns[0].kind is Kind.WORD and len(split(text, self._layout.separator)) == len(
            self.columns
        ):
            return None
        if is_comment(text):
            return "Comment lines"
        return "Rows of totals" if _TOTALS.match(text) else None

    def _split(self, lines: Lines) -> list[str]:
        """Every cell, row after row."""
        separator, width = self._layout.separator, len(self.columns)
        if separator != SPACES:
            joined = separator.join(lines.texts)
            if '"' not in joined and {text.count(separator) for text in lines.texts} == {width - 1}:
                return joined.split(separator)
        cells: list[str] = []
        for number, text in zip(*lines, strict=True):
            row = split(text, separator)
            cells += row if len(row) == width else self._fitted(number, row)
        return cells

    def _fitted(self, number: int, row: list[str]) -> list[str]:
        """A row that differs from the rest only in empty cells at its end, cut or padded to fit."""
        width = len(self.columns)
        if "".join(row[width:]).strip() or (len(row) < self._fewest_cells and "".join(row).strip()):
            raise RecordingError(
                f"{self._source.name}, line {number}: {len(row)} cell(s) where the table has {width}. "
                "Complete or remove the line; write a missing reading as an empty cell or NaN."
            )
        return (row + [""] * width)[:width]
