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
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

from testbed.errors import RecordingError
from testbed.tables.remarks import Remarks

Data: TypeAlias = str | os.PathLike[str] | Any
"""A path, `-` for standard input, a 2-D array, or a pandas, Polars or Arrow table."""

READ_BYTES = 1 << 19
LONGEST_LINE = 1 << 26

# UTF-32 goes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {b"PK\x03\x04": "a workbook", b"\xd0\xcf\x11\xe0": "a workbook", b"PAR1": "Parquet"}
_UNDECODED = re.compile("[\udc80-\udcff]")


class Line(NamedTuple):
    number: int
    text: str


class Lines(NamedTuple):
    """Lines in bulk, as two lists, because an object for each line would double the reading time."""

    numbers: list[int]
    texts: list[str]
    unended: bool = False
    """Whether the file stops in the last of them, with no line end."""


@dataclass
class Source:
    name: str
    stream: io.BufferedIOBase
    live: bool
    """Whether this is a pipe, which is never read further ahead than what has arrived."""
    looking: bool = True
    """While this holds, a pipe's bytes are kept, so that it too can be read again from its start."""
    _kept: list[bytes] = field(default_factory=list)

    def starts_with(self, magic: bytes) -> bool:
        if self.live:
            return False
        self.stream.seek(0)
        return self.stream.read(len(magic)) == magic

    def pieces(self) -> Iterator[bytes]:
        try:
            yield from self._arriving() if self.live else self._stored()
        except (OSError, EOFError, zlib.error) as error:
            raise RecordingError(f"{self.name} is damaged or cut short ({error}). Copy it again.") from error

    def _stored(self) -> Iterator[bytes]:
        stream = gzip.GzipFile(fileobj=self.stream) if self.starts_with(b"\x1f\x8b") else self.stream
        self.stream.seek(0)
        while piece := stream.read(READ_BYTES):
            yield piece

    def _arriving(self) -> Iterator[bytes]:
        yield from tuple(self._kept)
        while piece := self.stream.read1(READ_BYTES):
            if self.looking:
                self._kept.append(piece)
            yield piece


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
    batches = read_lines(Source(name, io.BytesIO(data), live=False), None, Remarks())
    return "".join(line + "\n" for lines in batches for line in lines.texts)


def read_lines(source: Source, encoding: str | None, remarks: Remarks) -> Iterator[Lines]:
    """Whole lines as they become available, whatever ended them in the file."""
    first, rest, after_return = 1, "", False
    for text in read_text(source, encoding, remarks):
        fresh = text.removeprefix("\n") if after_return else text
        after_return = text.endswith("\r")
        whole, ended, tail = fresh.replace("\r\n", "\n").replace("\r", "\n").rpartition("\n")
        if ended:
            texts = _as_code_page(rest + whole, remarks)
            yield Lines(list(range(first, first + len(texts))), texts)
            first, rest = first + len(texts), ""
        rest += tail
        if len(rest) > LONGEST_LINE:
            raise RecordingError(
                f"{source.name} has a line of over {LONGEST_LINE:,} characters. Is it a table?"
            )
    if rest:
        yield Lines([first], _as_code_page(rest, remarks), unended=True)


def read_text(source: Source, encoding: str | None, remarks: Remarks) -> Iterator[str]:
    """The text in pieces, without the zero bytes that a logger leaves at the end when its power fails."""
    padding = 0
    for piece in _decode(source, encoding):
        text = piece.replace("\ufeff", "")
        kept = text.replace("\0", "\ufffd") if remarks.tolerant else text.rstrip("\0")
        if "\0" in kept or (padding and kept) or padding > LONGEST_LINE:
            raise RecordingError(f"{source.name} holds zero bytes, so it is not text. Check the path.")
        padding += len(text) - len(kept)
        if kept:
            yield kept


def _decode(source: Source, encoding: str | None) -> Iterator[str]:
    pieces = source.pieces()
    head = next(pieces, b"")
    while len(head) < 4 and b"\n" not in head and (more := next(pieces, b"")):
        head += more
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic) and not head[:16].decode("latin-1").isprintable():
            raise RecordingError(
                f"{source.name} is {what}, which cannot be read as it arrives or gzipped. "
                "Give the file itself, by name."
            )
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


def _as_code_page(text: str, remarks: Remarks) -> list[str]:
    """The lines of a text, with those that are not UTF-8 decoded again."""
    lines = text.split("\n")
    if text.isascii() or not _UNDECODED.search(text):
        return lines
    remarks.note("The file is not UTF-8, so it was read as cp1252. If names look wrong, give --encoding.")
    return [
        line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        if _UNDECODED.search(line)
        else line
        for line in lines
    ]
