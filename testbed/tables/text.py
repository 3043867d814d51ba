"""A table in a text file: CSV, TSV or columns separated by spaces."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import repeat

import numpy as np

from testbed.tables.cells import NUMERIC, SPREADSHEET_ERROR, Cells, Kind, values_of
from testbed.tables.dialect import (
    SPACES,
    is_blank,
    is_comment,
    join_quoted,
    opens_quote,
    split,
    stamp_as_cell,
)
from testbed.tables.layout import find_layout
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.source import Line, Lines, Source, read_lines
from testbed.tables.table import Block, Page

MOST_FOOTER_LINES = 100
FEWEST_HEAD_LINES = 8

_TOTALS = re.compile(r'"?(?:(?:grand )?totals?|sum|mean|average|min(?:imum)?|max(?:imum)?)\b', re.IGNORECASE)
_SUSPECT = re.compile(rf"\n(?:```|{_TOTALS.pattern})", re.IGNORECASE)


class TextTable:
    def __init__(self, source: Source, head: Sequence[Line], options: ReadOptions, remarks: Remarks) -> None:
        self._source, self._options, self._remarks = source, options, remarks
        self._cells = Cells(options)
        top = Lines([line.number for line in head], [line.text for line in head])
        is_whole_file = not source.live and len(head) < FEWEST_HEAD_LINES
        top, *_ = self._joined(iter([top]), to_the_end=is_whole_file)
        self._layout = find_layout(
            source.name, list(map(Line, top.numbers, top.texts)), options, self._cells, remarks
        )
        self.columns = self._layout.columns
        for column in self.columns:
            self._cells.meet(column.name, column.kind, column.sample)

    def blocks(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Block]:
        batches = self._joined(read_lines(self._source, self._options.encoding, self._remarks))
        for lines in self._without_footer(map(self._data_lines, batches)):
            if block := self._plain_block(lines.texts, numbers, texts):
                yield block
            elif (page := self._page(lines)).places:
                yield page.block(self.columns, self._cells, numbers, texts)

    def _joined(self, batches: Iterator[Lines], *, to_the_end: bool = True) -> Iterator[Lines]:
        """Where rows may be garbled, a stray quote must not swallow those after it."""
        if self._remarks.tolerant:
            return batches
        return join_quoted(self._source.name, batches, to_the_end=to_the_end)

    def _data_lines(self, lines: Lines) -> Lines:
        """Without the lines that take no slot. Most batches have none, and are only glanced at."""
        layout = self._layout
        if above := bisect_left(lines.numbers, layout.first_line):
            lines = Lines(lines.numbers[above:], lines.texts[above:], lines.unended)
        texts = lines.texts
        if layout.stamped:
            texts = [stamp_as_cell(text, layout.separator, self._cells) for text in texts]
        joined = "\n" + "\n".join(texts)
        if not texts or not (
            "#" in joined
            or _SUSPECT.search(joined)
            or layout.header in texts
            or not all(map(str.strip, texts))
        ):
            return lines._replace(texts=texts)
        kept = Lines([], [], lines.unended)
        for number, text in zip(lines.numbers, texts, strict=True):
            if is_blank(text, layout.separator):
                continue
            if what := self._not_data(text):
                self._remarks.count(f"{what}, skipped", 1, f"line {number:,}")
                if (
                    text == layout.header
                    and kept.texts
                    and len(self._split(kept.texts[-1])) < layout.fewest_cells
                ):
                    kept.texts.pop()  # the logger lost power, and started again
                    self._remarks.count("Unfinished last rows, skipped", 1, f"line {kept.numbers.pop():,}")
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
        if self.columns[0].kind is Kind.WORD and len(self._split(text)) == len(self.columns):
            return None
        if is_comment(text):
            return "Comment lines"
        return "Rows of totals" if _TOTALS.match(text) else None

    def _without_footer(self, batches: Iterator[Lines]) -> Iterator[Lines]:
        """Lines unlike data are held back: they are a footer, or a row cut off, only if no data follow."""
        held, previous = Lines([], []), ""
        for batch in batches:
            numbers, texts = held.numbers + batch.numbers, held.texts + batch.texts
            end = len(texts)
            if batch.unended and batch.texts and self._ends_early(texts[-1], previous):
                end -= 1
            elif not (self._remarks.tolerant and self._source.live):
                end = self._footer_start(texts)
            held = Lines(numbers[end:], texts[end:])
            if end:
                previous = texts[end - 1]
                yield Lines(numbers[:end], texts[:end])
        rows = [at for at, text in enumerate(held.texts) if self._starts_like_data(self._split(text))]
        if len(rows) > 1 or any(len(self._split(held.texts[at])) > len(self.columns) for at in rows):
            yield held
        elif rows:
            self._remarks.count("Unfinished last rows, skipped", 1, f"line {held.numbers[rows[0]]:,}")
        elif held.texts:
            self._remarks.note(
                f"Skipped {len(held.texts)} line(s) under the data, from line {held.numbers[0]:,}: "
                f"{quoted(held.texts[0])}."
            )

    def _footer_start(self, texts: list[str]) -> int:
        start, found = len(texts), False
        for text in reversed(texts[-MOST_FOOTER_LINES:]):
            row = self._split(text)
            if any(map(str.strip, row)):
                if self._fits(row) and not opens_quote(text) and not self._is_caption(row):
                    break
                found = True
            start -= 1
        return start if found else len(texts)

    def _starts_like_data(self, row: list[str]) -> bool:
        if self.columns[0].kind is Kind.TIME:
            return row[0].strip()[:1].isdigit() and not re.search(r" [a-z]{4}", row[0])
        kinds = [self._cells.kind(cell) for cell in row[:9]]
        same = [kind is column.kind for kind, column in zip(kinds, self.columns, strict=False)]
        return same[0] and (kinds[0] is not Kind.WORD or (len(row) > 1 and all(same[:-1])))

    def _is_caption(self, row: list[str]) -> bool:
        """Whether a row has words where its time should be, or words and no reading."""
        first, kind = self.columns[0].kind, self._cells.kind(row[0])
        if first in (Kind.WORD, kind) or kind in (Kind.EMPTY, Kind.NUMBER):
            return False
        is_text = len(row) > 1 or " " in row[0].strip() or row[0].strip().lower() in ("end", "eof", "done")
        return first is Kind.TIME or (self._is_prose(row) and is_text)

    def _is_prose(self, row: list[str]) -> bool:
        kinds = set(map(self._cells.kind, row))
        return Kind.WORD in kinds and kinds.isdisjoint(NUMERIC)

    def _ends_early(self, text: str, previous: str) -> bool:
        """Whether the file stops within its last number: that has fewer digits than the column ever has."""
        column, row = self.columns[-1], self._split(text)
        before = [cell for cell in (*column.sample[:-1], *self._split(previous)[-1:]) if values_of(cell)]
        if len(before) < 20 or len(row) != len(self.columns) or not (last := row[-1].strip()):
            return False
        decimals = [len(re.split("[.,]", cell + ".")[1]) for cell in (last, *before)]
        shorter = len(last) < len(before[-1].strip()) and (last in "+-" or bool(values_of(last)))
        if not max(decimals[1:]):
            return shorter and len(last) < min(map(len, before))
        return shorter and decimals[0] < min(*decimals[1:], 4)

    def _plain_block(self, lines: list[str], numbers: Sequence[int], texts: Sequence[int]) -> Block | None:
        """The quick way, for rows of one width with no quotes and nothing but plain numbers."""
        separator = self._layout.separator
        if separator == SPACES or not self._cells.takes_points or not self._are_plain(lines):
            return None
        values = np.empty((len(lines), 0))
        with suppress(ValueError):
            if numbers:
                values = np.loadtxt(lines, delimiter=separator, usecols=numbers, comments=None, ndmin=2)
            return Block(values, self._plain_texts(lines, texts))
        return None

    def _plain_texts(self, lines: list[str], texts: Sequence[int]) -> list[list[str]]:
        separator, width = self._layout.separator, len(self.columns)
        if width > 4 * len(texts):  # a few among many: split no further than to each
            return [[line.split(separator, at + 1)[at].strip() for line in lines] for at in texts]
        cells = separator.join(lines).split(separator)
        return [list(map(str.strip, cells[at::width])) for at in texts]

    def _are_plain(self, lines: list[str]) -> bool:
        counts = set(map(str.count, lines, repeat(self._layout.separator)))
        return counts == {len(self.columns) - 1} and '"' not in "".join(lines)

    def _page(self, lines: Lines) -> Page:
        separator, width = self._layout.separator, len(self.columns)
        if separator != SPACES and self._are_plain(lines.texts):
            return Page("line", lines.numbers, separator.join(lines.texts).split(separator))
        page = Page("line", [], [])
        for number, text in zip(lines.numbers, lines.texts, strict=True):
            row = split(text, separator)
            if (len(row) == width or self._fits(row)) and not (self._remarks.tolerant and opens_quote(text)):
                page.places.append(number)
                page.cells.extend(row if len(row) == width else (row + [""] * width)[:width])
            elif self._is_prose(row) and not self._remarks.tolerant:
                self._remarks.count("Lines of text among the rows, skipped", 1, f"line {number:,}")
            else:
                self._remarks.garbled(
                    f"line {number:,}",
                    f"{self._source.name}, line {number}: {len(row)} cell(s) where the table has {width}. "
                    "Complete or remove the line; write a missing reading as an empty cell or NaN.",
                )
        return page

    def _split(self, text: str) -> list[str]:
        return split(text, self._layout.separator) or [""]

    def _fits(self, row: list[str]) -> bool:
        """Whether a row differs from the rest at most in empty cells at its end."""
        too_short = len(row) < self._layout.fewest_cells and "".join(row).strip()
        return not too_short and not "".join(row[len(self.columns) :]).strip()
