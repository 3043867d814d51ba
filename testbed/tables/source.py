"""A recording's bytes, and those bytes as numbered lines of text."""

import codecs
import gzip
import io
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

from testbed.errors import RecordingError
from testbed.tables.remarks import Remarks

Data: TypeAlias = str | os.PathLike[str] | Any
"""A path, `-` for standard input, a 2-D array, or a pandas, Polars or Arrow table."""

READ_BYTES = 1 << 19
LONGEST_LINE = 1 << 26
MOST_LINES_IN_A_CELL = 100

# UTF-32 goes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"PAR1": "Parquet, which cannot be read as it arrives. Give the file by name",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t ])"(?:[^"]|"")*+\Z')


class Line(NamedTuple):
    number: int
    text: str


class Lines(NamedTuple):
    """Lines in bulk, as two lists, because an object for each line would double the reading time."""

    numbers: list[int]
    texts: list[str]


@dataclass(frozen=True)
class Source:
    name: str
    stream: io.BufferedIOBase
    live: bool
    """Whether this is a pipe: read once, and never further ahead than what has arrived."""

    def starts_with(self, magic: bytes) -> bool:
        if self.live:
            return False
        self.stream.seek(0)
        return self.stream.read(len(magic)) == magic

    def pieces(self) -> Iterator[bytes]:
        try:
            stream = gzip.GzipFile(fileobj=self.stream) if self.starts_with(b"\x1f\x8b") else self.stream
            if not self.live:
                self.stream.seek(0)
            while piece := stream.read1(READ_BYTES) if self.live else stream.read(READ_BYTES):
                yield piece
        except (OSError, EOFError, zlib.error) as error:
            raise RecordingError(f"{self.name} is damaged or cut short ({error}). Copy it again.") from error


def open_source(path: str | os.PathLike[str], stack: ExitStack, *, whole: bool) -> Source:
    """Open a file, or standard input for `-`. With `whole`, a pipe is first drained to a scratch file."""
    name = os.fspath(path)
    if name == "-":
        name, stream = "standard input", cast(io.BufferedIOBase, sys.stdin.buffer)
    else:
        try:
            stream = stack.enter_context(Path(path).open("rb"))  # noqa: SIM115
        except OSError as error:
            raise RecordingError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    if stream.seekable() and stream.tell() == 0:
        return Source(name, stream, live=False)
    if not whole:
        return Source(name, stream, live=True)
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    return Source(name, copy, live=False)


def decode_text(data: bytes, name: str) -> str:
    """A small file's text, whatever its byte-order mark, encoding and line ends. Lines end in \\n."""
    texts = _whole_lines(name, _decode(Source(name, io.BytesIO(data), live=False), None))
    return "".join(_as_code_page(line) + "\n" for text in texts for line in text.split("\n"))


def read_lines(source: Source, encoding: str | None, remarks: Remarks) -> Iterator[Lines]:
    """Whole lines as they become available. A quoted cell that spans lines is joined into one."""
    first = 1
    unclosed: list[Line] = []
    for text in _whole_lines(source.name, _decode(source, encoding)):
        texts = text.split("\n")
        if not text.isascii() and _UNDECODED.search(text):
            texts = [_as_code_page(line) for line in texts]
            remarks.note(
                "The file is not UTF-8, so it was read as cp1252. If names look wrong, give --encoding."
            )
        lines = Lines(list(range(first, first + len(texts))), texts)
        first += len(texts)
        yield _join_quoted(source.name, lines, unclosed) if unclosed or '"' in text else lines
    if unclosed:
        raise _unclosed_quote(source.name, unclosed[0])


def _decode(source: Source, encoding: str | None) -> Iterator[str]:
    pieces = source.pieces()
    head = next(pieces, b"")
    while len(head) < 4 and b"\n" not in head and (more := next(pieces, b"")):
        head += more
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic) and not head[:16].decode("latin-1").isprintable():
            raise RecordingError(f"{source.name} is {what}.")
    codec = encoding or _marked_encoding(head)
    decoder = codecs.getincrementaldecoder(codec or "utf-8")("strict" if codec else "surrogateescape")
    try:
        for piece in chain([head], pieces):
            yield decoder.decode(piece)
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise RecordingError(
            f"{source.name} is not {codec} text. Give its encoding with --encoding."
        ) from error


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows: every other byte of ASCII text is zero.
    even, odd = head[0:64:2], head[1:64:2]
    if any(even) != any(odd) and odd:
        return "utf-16-le" if any(even) else "utf-16-be"
    return None


def _whole_lines(name: str, texts: Iterator[str]) -> Iterator[str]:
    """Runs of complete lines, joined by \\n whatever ended them in the file."""
    rest, after_return = "", False
    for text in filter(None, texts):
        if "\0" in text:
            raise RecordingError(f"{name} holds zero bytes, so it is not text. Check the path.")
        fresh = text.removeprefix("\n") if after_return else text
        after_return = text.endswith("\r")
        fresh = fresh.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
        whole, ended, tail = fresh.rpartition("\n")
        if ended:
            yield rest + whole
            rest = ""
        rest += tail
        if len(rest) > LONGEST_LINE:
            raise RecordingError(f"{name} has a line of over {LONGEST_LINE:,} characters. Is it a table?")
    if rest:
        yield rest


def _as_code_page(line: str) -> str:
    if not _UNDECODED.search(line):
        return line
    return line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _join_quoted(name: str, lines: Lines, unclosed: list[Line]) -> Lines:
    """Join the lines of quoted cells. `unclosed` carries an unfinished one from call to call."""
    joined = Lines([], [])
    for number, text in zip(*lines, strict=True):
        odd = text.count('"') % 2
        if unclosed or (odd and _OPEN_QUOTE.search(text) and not text.startswith("#")):
            unclosed.append(Line(number, text))
            if len(unclosed) > MOST_LINES_IN_A_CELL:
                raise _unclosed_quote(name, unclosed[0])
            if len(unclosed) == 1 or not odd:
                continue
            number, text = unclosed[0].number, " ".join(line.text for line in unclosed)
            unclosed.clear()
        joined.numbers.append(number)
        joined.texts.append(text)
    return joined


def _unclosed_quote(name: str, line: Line) -> RecordingError:
    return RecordingError(f"{name}, line {line.number}: a quote opens and never closes. Close or remove it.")
