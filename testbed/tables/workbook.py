"""A sheet of a workbook, written out as tab-separated text, so that it is read like any other table."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from testbed.errors import RecordingError, suggest
from testbed.tables.remarks import Remarks
from testbed.tables.source import Source

MOST_BYTES = 256 << 20
"""Unpacked. A workbook is read whole."""
MOST_CELLS = 10_000_000
"""In the rectangle around a sheet's values, which is held in memory however empty it is."""

_XLSX_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br=["\']([A-Z]{1,7})(\d{1,12})["\'][^>]*(?<!/)>')
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([ /][^>]*)?>")
_ODS_REPEAT = re.compile(rb'number-(?:rows|columns)-repeated=["\'](\d{1,18})')


def sheet_as_text(source: Source, sheet: str | None, remarks: Remarks) -> Source:
    """The sheet of that name, or else the one with the most numbers."""
    try:
        _check_size(source)
        source.stream.seek(0)
        book = CalamineWorkbook.from_filelike(source.stream)
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise RecordingError(f"{source.name} has no sheet {sheet!r}. {suggest(sheet, names)}")
        sheets = (
            (name, book.get_sheet_by_name(name).to_python(skip_empty_area=False))
            for name in (names if sheet is None else [sheet])
        )
        chosen, rows = max(sheets, key=lambda pair: _numbers(pair[1]), default=("", []))
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise RecordingError(
            f"{source.name} is not a workbook that can be read ({error}). Save the sheet as CSV, or unpack "
            "the archive."
        ) from None
    if sheet is None and len(names) > 1:
        others = ", ".join(repr(name) for name in names[:9] if name != chosen)
        remarks.doubts.append(f"Only sheet {chosen!r} was read. For another ({others}), give --sheet.")
    lines = ("\t".join(map(_cell, row)) for row in rows)
    text = "".join(f"{line}\n" if line.strip() else "\n" for line in lines)  # an empty row is a blank line
    return Source(source.name, io.BytesIO(text.encode()), live=False)


def _numbers(rows: list[list[Any]]) -> int:
    return sum(not isinstance(value, str) or value[:1].isdigit() for row in rows for value in row)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _check_size(source: Source) -> None:
    if source.starts_with(b"PK"):
        with zipfile.ZipFile(source.stream) as archive:
            too_large = sum(member.file_size for member in archive.infolist()) > MOST_BYTES or any(
                rows * columns > MOST_CELLS
                for member in archive.namelist()
                if member.endswith(".xml")
                for rows, columns in _extents(archive.read(member))
            )
    else:
        too_large = source.stream.seek(0, io.SEEK_END) > MOST_BYTES
    if too_large:
        raise RecordingError(
            f"{source.name} is too large for a workbook: over {MOST_BYTES >> 20} MiB unpacked, or a sheet "
            f"that spans over {MOST_CELLS:,} cells. Save the sheet as CSV."
        )


def _extents(xml: bytes) -> Iterator[tuple[int, int]]:
    """The rows and columns that a sheet's values span, as they grow."""
    rows, letters = 0, b""
    for match in _XLSX_CELL.finditer(xml):
        if int(match[2]) > rows or (len(match[1]), match[1]) > (len(letters), letters):
            rows, letters = max(rows, int(match[2])), max(letters, match[1], key=lambda at: (len(at), at))
            yield rows, sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
    rows = column = columns = 0
    for match in _ODS_TAG.finditer(xml):
        repeat = _ODS_REPEAT.search(attributes := match[2] or b"")
        count = int(repeat[1]) if repeat else 1
        if match[1] == b"table":
            rows = columns = 0
        elif match[1] == b"table-row":
            rows, column = rows + count, 0
        else:
            column += count
            if b"value" in attributes:
                yield rows, (columns := max(columns, column))
