"""Gathering all that a fit works on: which columns, and which stretches of rows."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import InputError, RecordingError, suggest
from testbed.scenario.recording import RecordingTable
from testbed.tables.health import about_angles
from testbed.tables.options import ReadOptions
from testbed.tables.reader import Recording, open_recording
from testbed.tables.source import Data
from testbed.tables.table import name_key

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
        unit = "slots, which with a period count as its rows" if recording.grid else "rows"
        raise RecordingError(
            f"{recording.name} has {end:,} {unit}, but {rows.option} asks for row {needed:,}. "
            "Give a range within the file."
        )
    readings = np.concatenate(parts)[-most:]
    return Stretch((rows.last or end) - len(readings) + 1, readings, labelled)


@dataclass(frozen=True)
class Inputs:
    file: str
    names: list[str]
    """The columns of every stretch."""
    left_out: dict[str, str]
    training: Stretch
    quiet: Stretch | None
    faulty: Floats | None
    notes: list[str]
    warnings: list[str]
    recording: RecordingTable | None = None
    """What the scenario is to keep about how the file was read."""
    spacing: float | None = None
    """The usual seconds from one slot to the next, if the file tells."""


def gather(
    data: Data,
    reading: ReadOptions | None,
    *,
    columns: Sequence[str],
    ignore: Sequence[str],
    train: Rows,
    holdout: Rows | None,
    faulty: Rows | None,
    faulty_file: Data | None,
) -> Inputs:
    with open_recording(data, reading, whole=True) as recording:
        names = _chosen(recording, columns, ignore)
        training = read_stretch(recording, names, train)
        recording.clear_markers(names, training.readings)
        notes, spacing = recording.notes, recording.spacing
        warnings = recording.warnings + about_angles(names, training.readings)
        if training.first > train.first:
            notes.append(f"Only {training} were fitted: they are as many as a fit holds in memory.")
        quiet = _apart(recording, names, holdout, training) if holdout else None
        fault = _apart(recording, names, faulty, training) if faulty and faulty_file is None else None
    if faulty and faulty_file is not None:
        with open_recording(
            faulty_file, reading, stored=recording.decisions, sensors=names, whole=True
        ) as other:
            fault = read_stretch(other, names, faulty)
    others = dict.fromkeys(recording.columns, "as asked") | recording.left_out
    chosen = set(names)
    left_out = {name: reason for name, reason in others.items() if name not in chosen}
    return Inputs(
        recording.name,
        names,
        left_out,
        training,
        quiet,
        fault.readings if fault else None,
        notes,
        warnings,
        RecordingTable.of(recording.decisions),
        spacing,
    )


def _apart(recording: Recording, names: Sequence[str], rows: Rows, training: Stretch) -> Stretch:
    stretch = read_stretch(recording, names, rows)
    if stretch.overlaps(training):
        raise InputError(f"{rows.option} ({stretch}) overlaps --train ({training}). Give each its own rows.")
    return stretch


def _chosen(recording: Recording, columns: Sequence[str], ignore: Sequence[str]) -> list[str]:
    names = _matching(recording, columns, "--column") if columns else recording.columns
    ignored = set(_matching(recording, ignore, "--ignore"))
    if names := [name for name in names if name not in ignored]:
        return names
    others = ", ".join(f"{name!r} ({role})" for name, role in list(recording.left_out.items())[:8])
    raise RecordingError(
        f"{recording.name} has no column of readings left to fit{f', only {others}' if others else ''}. "
        "Name one with --column."
    )


def _matching(recording: Recording, patterns: Sequence[str], option: str) -> list[str]:
    """A name may be of any column, also one taken for times or labels. A pattern matches sensors only."""
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if "*" not in pattern or pattern in recording.columns:
            found.append(recording.spelling(pattern, option))
            continue
        key = name_key(pattern).replace("[", "[[]")
        if not (matches := [name for name in recording.columns if fnmatchcase(name_key(name), key)]):
            cure = suggest(pattern, recording.columns)
            raise RecordingError(f"{recording.name} has no column that matches {option} {pattern!r}. {cure}")
        found += matches
    return list(dict.fromkeys(found))
