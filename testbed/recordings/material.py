"""Gathering from files all that a fit works on."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from testbed.core.arrays import Floats
from testbed.errors import InputError, RecordingError, suggest
from testbed.recordings.stretch import Rows, Stretch, read_stretch
from testbed.tables.options import ReadOptions
from testbed.tables.reader import Recording, open_recording
from testbed.tables.table import name_key


@dataclass(frozen=True)
class Material:
    file: str
    names: list[str]
    """The columns of every stretch."""
    left_out: dict[str, str]
    training: Stretch
    quiet: Stretch | None
    faulty: Floats | None
    notes: list[str]
    warnings: list[str]


def gather(
    data: str | os.PathLike[str],
    reading: ReadOptions | None,
    *,
    columns: Sequence[str],
    ignore: Sequence[str],
    train: Rows,
    holdout: Rows | None,
    faulty: Rows | None,
    faulty_file: str | os.PathLike[str] | None,
) -> Material:
    with open_recording(data, reading, whole=True) as recording:
        names = _chosen(recording, columns, ignore)
        training = read_stretch(recording, names, train)
        notes, warnings = recording.notes, recording.warnings
        if training.first > train.first:
            notes.append(f"Only {training} were fitted: they are as many as a fit holds in memory.")
        quiet = _apart(recording, names, holdout, training) if holdout else None
        fault = _apart(recording, names, faulty, training) if faulty and faulty_file is None else None
    if faulty and faulty_file is not None:
        with open_recording(faulty_file, reading, whole=True) as other:
            fault = read_stretch(other, names, faulty)
    others = dict.fromkeys(recording.columns, "as asked") | recording.left_out
    chosen = set(names)
    left_out = {name: reason for name, reason in others.items() if name not in chosen}
    return Material(
        recording.name, names, left_out, training, quiet, fault.readings if fault else None, notes, warnings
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
