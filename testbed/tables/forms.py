"""Telling what form a recording has, and opening the front end that makes a table of it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from testbed.tables import logs
from testbed.tables.cells import NUMERIC, Cells, Kind
from testbed.tables.dialect import LEADING_STAMP, find_separator, is_comment, split
from testbed.tables.json_records import document_records, without_heading
from testbed.tables.options import ReadOptions
from testbed.tables.records import Record, RecordTable
from testbed.tables.remarks import Remarks
from testbed.tables.source import READ_BYTES, Line, Lines, Source, read_lines, read_text
from testbed.tables.table import Table
from testbed.tables.text import FEWEST_HEAD_LINES, TextTable

HEAD_LINES = 300
HEAD_CHARACTERS = 400_000

_JSON_START = re.compile(r'\s*(?:\{\s*"|\[\s*(?:[\[{\]]|"[^"]*"\s*,|[-\d.eE+]+\s*,))')


def open_table(source: Source, options: ReadOptions, remarks: Remarks, sensors: Sequence[str]) -> Table:
    if source.starts_with(b"PAR1\x15"):
        from testbed.tables.arrow import parquet_table  # pyarrow is slow to load

        return parquet_table(source, options)
    if source.starts_with(b"PK\x03\x04") or source.starts_with(b"\xd0\xcf\x11\xe0"):
        from testbed.tables.workbook import sheet_as_text

        source = sheet_as_text(source, options.sheet, remarks)
        options = replace(options, separator="tab", encoding=None)
    opening = without_heading(next(read_text(source, options.encoding, remarks), ""))
    is_json = not options.skip_lines and bool(_JSON_START.match(opening))
    if is_json and len(opening) > READ_BYTES / 8 and re.fullmatch(r"\s*\[\s*[\[{][^\r\n]*", opening):
        return _document(source, options, remarks)  # perhaps too long to be read as a line
    cells = Cells(options)
    head = _head(source, options, remarks, cells, sensors)
    content = _content(head)
    if is_json and not _is_json_lines(content, live=source.live):
        return _document(source, options, remarks)
    if is_json or (options.separator_character not in (":", "=") and _is_log(content, cells)):
        return _log(source, head, options, remarks)
    return TextTable(source, head, options, remarks)


def _content(head: Sequence[Line]) -> list[str]:
    return [
        line.text
        for line in head
        if line.text.strip() and not is_comment(line.text) and line.text[:2] != "//"
    ]


def _head(
    source: Source, options: ReadOptions, remarks: Remarks, cells: Cells, sensors: Sequence[str]
) -> list[Line]:
    """Enough lines to see the layout. A pipe gives what it has, as soon as that shows data."""
    head: list[Line] = []
    characters = 0
    for batch in read_lines(source, options.encoding, remarks):
        for line in map(Line, batch.numbers, batch.texts):
            if line.number > options.skip_lines and (head or line.text.strip("\r\n ")):
                head.append(line)
                characters += len(line.text)
            if len(head) >= (FEWEST_HEAD_LINES if characters > HEAD_CHARACTERS else HEAD_LINES):
                return head
        if source.live and (content := _content(head)) and _shows_data(content, options, cells, sensors):
            break
    return head


def _shows_data(content: list[str], options: ReadOptions, cells: Cells, sensors: Sequence[str]) -> bool:
    if names := set(logs.readings_in(content[-1], cells)):
        earlier = {name for line in content[:-1] for name in logs.readings_in(line, cells)}
        return names <= earlier or (set(sensors) <= names | earlier if sensors else len(names) > 1)
    if content[0].lstrip().startswith(("{", "[{", "[[")) or content[0].strip() == "[":
        return False
    lines = [line[match.end() :] if (match := LEADING_STAMP.match(line)) else line for line in content[-2:]]
    separator = options.separator_character or find_separator(lines[-1:], cells)
    rows = [split(text, separator) for text in lines]
    kinds = {cells.kind(cell) for cell in rows[-1]}
    follows_its_like = len(rows) == 2 and len({len(split(text, separator)) for text in content[-2:]}) == 1
    return not kinds.isdisjoint(NUMERIC) and (Kind.WORD not in kinds or follows_its_like)


def _is_json_lines(content: list[str], *, live: bool) -> bool:
    if len(content) == 1:
        return live and not re.match(r"\s*\[\s*[\[{]", content[0]) and len(content[0]) < 1_000
    whole = sum(bool(re.fullmatch(r"\{.*\}\s*|\[.*\]\s*", line)) for line in content)
    return whole >= len(content) / 2 and not re.fullmatch(r"\s*\[\s*|\s*\[.*,\s*", content[0])


def _is_log(content: list[str], cells: Cells) -> bool:
    late = [line for line in content[len(content) // 2 :] if re.search(r"\d", line)][:9]
    if sum(bool(logs.readings_in(line, cells)) for line in late) <= len(late) / 2:
        return False
    # A table under a header may have cells such as `node:1`.
    widths = ({line.count(mark) for line in (content[0], *late)} for mark in ",;\t")
    has_header = not re.search("[:={]", content[0]) and any(len(w) == 1 and w != {0} for w in widths)
    return not has_header or all(re.search("[:=]", cell) for cell in re.split("[,;\t]", late[0]))


def _log(source: Source, head: list[Line], options: ReadOptions, remarks: Remarks) -> Table:
    rounds = options.period is None and logs.comes_in_rounds(head, Cells(options))
    if rounds:
        remarks.note("A row was taken to be as many lines as pass before a name comes again.")

    def records(batches: Iterator[Lines]) -> Iterator[list[Record]]:
        found = logs.log_records(source.name, batches, options.skip_lines, remarks)
        return logs.in_rounds(found) if rounds else found

    arrived = Lines([line.number for line in head], [line.text for line in head])
    first = [record for batch in records(iter([arrived])) for record in batch] if source.live else None
    return RecordTable(
        source.name,
        "line",
        lambda: records(read_lines(source, options.encoding, remarks)),
        first,
        options,
        remarks,
    )


def _document(source: Source, options: ReadOptions, remarks: Remarks) -> Table:
    def batches() -> Iterator[list[Record]]:
        return document_records(source.name, read_text(source, options.encoding, remarks), remarks)

    return RecordTable(source.name, "record", batches, None, options, remarks)
