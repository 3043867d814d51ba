"""Sets of sensors as they travel: by name, or as ranges of numbers."""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.roster import Roster
from testbed.errors import suggest
from testbed.live.limits import CLAIM_ENTRIES, Refusal
from testbed.v1.fusion_pb2 import SensorRange

_NAMES_COMPARED = 200
_NAMES_LISTED = 4


def to_ranges(ids: Ints) -> list[SensorRange]:
    """The fewest ranges that cover ascending `ids`."""
    starts = np.flatnonzero(np.diff(ids, prepend=-2) != 1)
    counts = np.diff(starts, append=ids.size)
    return [SensorRange(first=f, count=c) for f, c in zip(ids[starts].tolist(), counts.tolist(), strict=True)]


def from_ranges(ranges: Sequence[SensorRange]) -> Ints:
    """The numbers in `ranges`, in their order."""
    return runs(*np.array([(r.first, r.count) for r in ranges], np.int64).reshape(-1, 2).T)


def runs(firsts: Ints, counts: Ints) -> Ints:
    """Runs of consecutive numbers, one after another."""
    numbers: Ints = np.repeat(firsts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
    return numbers


def named(roster: Roster, names: Iterable[str]) -> list[SensorRange]:
    """A range for each name of a sensor or a group."""
    ranges = []
    for name in names:
        if not (found := roster.find(name)):
            cure = suggest(name[:200], islice(roster, _NAMES_COMPARED))
            raise Refusal("NOT_FOUND", f"The scenario has no sensor or group {name!r:.200}. {cure:.600}")
        ranges.append(SensorRange(first=found.start, count=len(found)))
    return ranges


def claimed(roster: Roster, ranges: Sequence[SensorRange]) -> Ints:
    """The ascending numbers of a claim, which is checked before any array is made of it."""
    if not 0 < len(ranges) <= CLAIM_ENTRIES or not all(r.count for r in ranges):
        raise Refusal(
            "INVALID_ARGUMENT",
            f"Name from 1 to {CLAIM_ENTRIES:,} sensors, groups or ranges, and give every range a count.",
        )
    if (last := max(r.first + r.count for r in ranges) - 1) >= len(roster):
        raise unknown_sensor(roster, last)
    if sum(r.count for r in ranges) <= len(roster):
        ids = np.sort(from_ranges(ranges))
        if np.diff(ids).all():
            return ids
    raise Refusal("INVALID_ARGUMENT", "A sensor is named twice, perhaps by its group too. Name each once.")


def unknown_sensor(roster: Roster, number: int) -> Refusal:
    return Refusal("NOT_FOUND", f"There is no sensor {number}. They are numbered 0 to {len(roster) - 1}.")


def in_words(roster: Roster, ids: Ints) -> str:
    names = ", ".join(repr(roster[sensor]) for sensor in ids[:_NAMES_LISTED].tolist())
    return names + (f" and {ids.size - _NAMES_LISTED:,} more" if ids.size > _NAMES_LISTED else "")
