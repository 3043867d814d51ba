"""Logs with a record on each line: JSON, or `name=value` and `name:value` pairs, perhaps after a stamp."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from testbed.tables.cells import NUMERIC, Cells
from testbed.tables.dialect import LEADING_STAMP, is_comment
from testbed.tables.json_records import TooDeep, decode, fields_of
from testbed.tables.records import Record
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.source import Line, Lines

STAMP_FIELD = "time"

_JSON = re.compile(r'\{\s*["}]|^\[(?=.*\]\s*$)')
_BOUNDARY = re.compile(r'"[^"]*"|([;|&\t]|,(?!\d)|(?<!\d),|(?<![:= ]) {2,}(?![ :=]))')
_NAME = re.compile(r'"[^"]*"|(?<![^\s>])([^\W\d][\w./%°-]{0,99}(?: ?[(\[][^()\[\]]{1,20}[)\]])?) *([:=] *)')
_LEVEL = re.compile(r"\W*\b(?:DEBUG|INFO|NOTICE|WARN|WARNING|ERROR)\b[\]:]?\s*(?:- )?")
_TWO_QUANTITIES = re.compile(r"(-?[\d.]+ ?[°*]?[A-Za-z%]+) (-?[\d.]+ ?[°*]?[A-Za-z%]+)")
_TRAILING_STAMP = re.compile(r"(?<=\S) (\d{10}|\d{13}|\d{16}|\d{19})$")


def line_fields(line: str) -> dict[str, str]:
    """A line's named cells. Words before them go by position. Raises ValueError for JSON that is broken."""
    if line.startswith("{'"):  # as Python prints a dict
        line = line.replace("'", '"')
    if line.startswith("{"):
        return fields_of(decode(line))
    stamp = None
    if match := LEADING_STAMP.match(line) or LEADING_STAMP.match(re.sub("[,;]", " ", line, count=1)):
        stamp, line = match["stamp"], line[match.end() :]
    if start := _JSON.search(line := line.strip()):
        words, fields = line[: start.start()].split(), fields_of(decode(line[start.start() :]))
    else:
        if (
            stamp is None
            and "=" in line
            and (last := _TRAILING_STAMP.search(line))
            and line[last.start() - 1] not in ":="
        ):
            stamp, line = last[1], re.sub(r"(?<=\d)i\b", "", line[: last.start()])  # InfluxDB's line protocol
        words, fields = _pairs(_LEVEL.sub("", line, count=1) if _LEVEL.match(line) else line)
    if not fields:
        return {}
    before = {f"word {at + 1}": word for at, word in enumerate(words)}
    return before | fields if stamp is None else {STAMP_FIELD: stamp} | before | fields


def _pairs(line: str) -> tuple[list[str], dict[str, str]]:
    words: list[str] = []
    fields: dict[str, str] = {}
    cuts = [match.span(1) for match in _BOUNDARY.finditer(line) if match[1]]
    for (_, start), (end, _) in zip([(0, 0), *cuts], [*cuts, (len(line), 0)], strict=True):
        piece = line[start:end].strip()
        names = [match for match in _NAME.finditer(piece) if match[1]]
        lead = piece[: names[0].start() if names else None].strip("> ")
        is_prose = len(names) == 1 and names[0][2].endswith(" ") and not re.match(r"[-+\d]", lead)
        if lead and not is_prose:
            words += lead.split()
        for match, following in zip(names, [*names[1:], None], strict=False):
            name = f"{lead} {match[1]}".strip() if is_prose else match[1]
            if value := piece[match.end() : following.start() if following else None].strip(' "'):
                for one in twice.groups() if (twice := _TWO_QUANTITIES.fullmatch(value)) else [value]:
                    fields[f"{name} again" if name in fields else name] = one
            elif following and not fields:
                words.append(name)
    return words, fields


def readings_in(line: str, cells: Cells) -> list[str]:
    """The names that a line gives numbers to, if it is a record rather than a row with a remark in it."""
    try:
        fields = line_fields(line) if len(line) < 10_000 or line[0] in "{[" or re.search("[=:]", line) else {}
    except ValueError:
        return []
    numeric = [name for name, cell in fields.items() if name != STAMP_FIELD and cells.kind(cell) in NUMERIC]
    named = [name for name in numeric if not name.startswith("word ")]
    return named if len(named) >= len(numeric) / 2 else []


def comes_in_rounds(head: Sequence[Line], cells: Cells) -> bool:
    """Whether a slot takes several lines, as it does where each reading is printed on its own."""
    lines = [line.text for line in head if not line.text.startswith("{") and readings_in(line.text, cells)]
    kinds = {frozenset(line_fields(line)) - {STAMP_FIELD} for line in lines}
    return len(kinds) > 1 and all(one.isdisjoint(other) for one, other in combinations(kinds, 2))


def log_records(name: str, batches: Iterable[Lines], skip: int, remarks: Remarks) -> Iterator[list[Record]]:
    """Broken JSON is an error, but for the first line and the last, which may have been cut off."""
    broken: tuple[str, str] | None = None
    started = False
    for lines in batches:
        records = []
        for number, text in zip(lines.numbers, lines.texts, strict=True):
            if number <= skip or not text.strip() or is_comment(text):
                continue
            if broken:
                remarks.garbled(*broken)
                broken = None
            try:
                fields = line_fields(text)
            except ValueError as error:
                why = f"this JSON cannot be read ({getattr(error, 'msg', error)}). Correct or remove the line"
                broken = f"line {number:,}", f"{name}, line {number}: {why}."
                if remarks.tolerant or isinstance(error, TooDeep):
                    remarks.garbled(*broken)
                    broken = None
                elif not started:
                    remarks.count("Unfinished first or last rows, skipped", 1, broken[0])
                    broken = None
                continue
            if fields and not (lines.unended and started and text.rstrip()[-1] in ":="):
                started = True
                records.append(Record(number, fields))
            elif remarks.tolerant:
                remarks.garbled(f"line {number:,}", "")
            else:
                remarks.count("Lines without named values, skipped", 1, f"line {number:,} ({quoted(text)})")
        yield records
    if broken:
        remarks.count("Unfinished first or last rows, skipped", 1, broken[0])


def in_rounds(batches: Iterable[list[Record]]) -> Iterator[list[Record]]:
    """Merge records until a name comes again. A round has the stamp of its first line."""
    held: Record | None = None
    for batch in batches:
        rounds = []
        for record in batch:
            if held and (held.fields.keys() & record.fields.keys()) <= {STAMP_FIELD}:
                held.fields.update(record.fields | held.fields)
            else:
                rounds += [held] if held else []
                held = record
        yield rounds
    if held:
        yield [held]
