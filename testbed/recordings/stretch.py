"""Stretches of a recording, held in memory to be fitted."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import InputError, RecordingError
from testbed.tables.reader import Recording

MOST_ROWS = 100_000
MOST_CELLS = 10_000_000

RowsLike = str | tuple[int, int]


@dataclass(frozen=True)
class Rows:
    """Counted from 1, both ends included. Without `last` they run to the end of the file."""

    option: str
    first: int = 1
    last: int | None = None

    @classmethod
    def parse(cls, given: RowsLike | None, option: str) -> "Rows":
        text = ":" if given is None else given if isinstance(given, str) else ":".join(map(str, given))
        if match := re.fullmatch(r"\s*(\d{0,15})\s*:\s*(\d{0,15})\s*", text):
            rows = cls(option, int(match[1] or 1), int(match[2]) if match[2] else None)
            if rows.first >= 1 and (rows.last is None or rows.last >= rows.first):
                return rows
        raise InputError(
            f"{option} {text!r} is not a range of rows. Write FIRST:LAST, such as 1:400; "
            "rows count from 1 and both ends are included."
        )


@dataclass(frozen=True)
class Stretch:
    first: int
    readings: Floats
    """Shaped (rows, sensors), with NaN for missing."""
    labelled: int | None = None
    """The first row that the file's own labels mark as changed."""

    @property
    def last(self) -> int:
        return self.first + len(self.readings) - 1

    def overlaps(self, other: "Stretch") -> bool:
        return self.first <= other.last and other.first <= self.last

    def __str__(self) -> str:
        return f"rows {self.first:,} to {self.last:,}"


def read_stretch(recording: Recording, sensors: Sequence[str], rows: Rows) -> Stretch:
    """These rows, or the last of them that fit in MOST_ROWS and MOST_CELLS. Nothing later is read."""
    most = max(min(MOST_ROWS, MOST_CELLS // len(sensors)), 100)
    label = next((name for name, role in recording.left_out.items() if role == "labels"), None)
    parts: deque[Floats] = deque()
    held, end, labelled = 0, 0, None
    for chunk in recording.chunks(sensors, label):
        start = max(rows.first - chunk.first_slot, 0)
        wanted = slice(start, None if rows.last is None else rows.last + 1 - chunk.first_slot)
        end = chunk.first_slot + len(chunk.readings) - 1
        if len(part := chunk.readings[wanted]):
            parts.append(part)
            held += len(part)
            while held - len(parts[0]) >= most:
                held -= len(parts.popleft())
        if labelled is None and chunk.labels is not None and chunk.labels[wanted].any():
            labelled = chunk.first_slot + start + int(chunk.labels[wanted].argmax())
        if rows.last is not None and end >= rows.last:
            break
    if end < (needed := rows.last or rows.first):
        raise RecordingError(
            f"{recording.name} has {end:,} rows, but {rows.option} asks for row {needed:,}. "
            "Give a range within the file."
        )
    readings = np.concatenate(parts)[-most:]
    return Stretch((rows.last or end) - len(readings) + 1, readings, labelled)
