"""Cutting time into slots: the one rule for `fit`, `replay`, `feed` and the live service.

Times are seconds, since 1970 in UTC where they have a date. With time, period and offset each rounded
to whole microseconds, a time lies in the stretch whose index is

    floor((time - offset) / period)

and slot 1 is the first stretch that has a row. **A sensor's reading for a slot is its latest one in
that stretch, and of two with the same time, the greater.** So neither the order of arrival nor a row
sent twice can change it, and it has the law of one reading however many there were.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints, Mask
from testbed.errors import InputError

UNITS = {"d": 86_400.0, "h": 3_600.0, "min": 60.0, "s": 1.0, "ms": 1e-3}
LONGEST_DURATION = 36_500 * UNITS["d"]
LATEST_TIME = 1e12
"""Seconds either side of 1970 whose microseconds fit an integer with room to spare."""
LONGEST_GAP = 1_000_000
"""Empty slots in a row. More than this is a wrong clock or a wrong period."""
CELLS_AT_ONCE = 1 << 18

_DURATION = re.compile(rf"\s*(\d{{1,15}}(?:\.\d*)?|\.\d+)\s*({'|'.join(UNITS)})\s*")


def parse_duration(given: str | float, flag: str = "--period", *, zero: bool = False) -> float:
    """The seconds in a text such as `10s` or `1.5min`. A number is seconds already."""
    if isinstance(given, int | float) and not isinstance(given, bool):
        seconds = float(given)
    elif match := _DURATION.fullmatch("0s" if given == "0" else str(given)):
        seconds = float(match[1]) * UNITS[match[2]]
    else:
        raise InputError(
            f"{flag} {given!r:.40} is not a length of time. Write a number and ms, s, min, h or d, "
            "such as 10s."
        )
    if not (0 if zero else 1e-6) <= seconds <= LONGEST_DURATION:
        raise InputError(
            f"{flag} {given!r:.40} is out of range. Give from {'0s' if zero else '0.001ms'} to 36500d."
        )
    return round(seconds, 6)


def spell_duration(seconds: float) -> str:
    """As `parse_duration` reads it, in the largest unit that it is a whole number of."""
    for unit, length in UNITS.items():
        count, rest = divmod(int(_microseconds(seconds)), int(_microseconds(length)))
        if count and not rest and (unit != "ms" or seconds < 1):
            return f"{count}{unit}"
    return f"{seconds:.6f}".rstrip("0").rstrip(".") + "s"


def _microseconds(seconds: ArrayLike) -> Ints:
    return np.asarray(np.floor(np.asarray(seconds, dtype=float) * 1e6 + 0.5), np.int64)


@dataclass(frozen=True)
class Grid:
    """Stretches of `period` seconds, one of which starts at time `offset`."""

    period: float
    offset: float = 0.0

    def index(self, times: ArrayLike) -> Ints:
        """The stretch that each time lies in. Times must be within LATEST_TIME."""
        return (_microseconds(times) - _microseconds(self.offset)) // _microseconds(self.period)

    def start(self, index: int) -> float:
        """When a stretch starts, and the one before it ends."""
        return (index * int(_microseconds(self.period)) + int(_microseconds(self.offset))) / 1e6


class Slots(NamedTuple):
    first: int
    """The first one's index in the grid."""
    readings: Floats
    """Shaped (slots, sensors), with NaN where a sensor had no reading."""


class Refused(NamedTuple):
    """Which of the rows pushed were left out."""

    late: Mask
    """Their slots had closed."""
    far: Mask
    """Their times are not finite, or lie over LONGEST_GAP slots from the rest."""


class Slotter:
    """Takes readings in any order, and gives whole slots in order, the empty ones too.

    Args:
        grid: The slots.
        sensors: How many there are.
        lateness: For how many seconds, by the newest time pushed, a slot stays open after its end.
        first: The index of the first slot to give. By default, the earliest pushed before one closes.

    Example:
        >>> slotter = Slotter(Grid(10.0), sensors=2, lateness=5.0)
        >>> _ = slotter.push([3, 1, 12, 4, 16], [0, 0, 1, 1, 0], [7.0, 6.0, 9.0, 8.0, 5.0])
        >>> [slots.readings.tolist() for slots in slotter.close(slotter.due)]
        [[[7.0, 8.0]]]
    """

    def __init__(self, grid: Grid, sensors: int, lateness: float = 0.0, first: int | None = None) -> None:
        self.grid, self._sensors, self._lateness = grid, sensors, lateness
        self.open = first
        """The index of the earliest slot that is still open, once that is settled."""
        self.newest: float | None = None
        """The latest time taken."""
        self._parts: list[tuple[Floats, Ints, Floats]] = []
        self._held, self._room = 0, CELLS_AT_ONCE

    @property
    def due(self) -> int | None:
        """The index before which every slot ended at least `lateness` before the newest time."""
        return self.open if self.newest is None else int(self.grid.index(self.newest - self._lateness))

    def push(self, times: ArrayLike, sensors: ArrayLike, values: ArrayLike) -> Refused:
        """Take one row or many. A value of NaN is no reading, but shows that its time has come."""
        when, who, what = np.broadcast_arrays(
            np.atleast_1d(np.asarray(times, float)), np.asarray(sensors, np.int64), np.asarray(values, float)
        )
        far = ~(np.abs(when) <= LATEST_TIME)
        indices = self.grid.index(np.where(far, 0.0, when))
        if not far.all():
            low, high = self._reach(indices[~far])
            far |= (indices < low) | (indices > high)
        late = np.zeros_like(far) if self.open is None else ~far & (indices < self.open)
        if (taken := ~(late | far)).any():
            self.newest = max(float(when[taken].max()), -np.inf if self.newest is None else self.newest)
            self._parts.append((when[taken], who[taken], what[taken]))
            self._held += int(taken.sum())
            if self._held > self._room:
                self._hold(*self._latest())
        return Refused(late, far)

    def close(self, before: int | None) -> Iterator[Slots]:
        """Close the slots before this index, as the result is gone through. None closes nothing."""
        if before is None or (self.open is not None and before <= self.open):
            return
        times, sensors, values = self._latest()
        indices = self.grid.index(times)
        if self.open is None:
            if not len(indices) or before <= indices[0]:
                return
            self.open = int(indices[0])
        step = max(1, CELLS_AT_ONCE // max(self._sensors, 1))
        kept = np.searchsorted(indices, before)
        self._hold(times[kept:], sensors[kept:], values[kept:])
        for first in range(self.open, before, step):
            self.open = min(first + step, before)
            rows = slice(*np.searchsorted(indices, [first, self.open]))
            readings = np.full((self.open - first, self._sensors), np.nan)
            readings[indices[rows] - first, sensors[rows]] = values[rows]
            yield Slots(first, readings)

    def finish(self) -> Iterator[Slots]:
        """Close every slot up to that of the newest time."""
        return self.close(None if self.newest is None else int(self.grid.index(self.newest)) + 1)

    def _reach(self, indices: Ints) -> tuple[int, int]:
        """The lowest and highest index that no overlong gap parts from those taken so far."""
        if self.newest is not None:
            anchor = int(self.grid.index(self.newest))
        else:
            anchor = int(indices[0]) if self.open is None else self.open
        ordered = np.sort(np.append(indices, anchor))
        breaks = np.flatnonzero(np.diff(ordered) > LONGEST_GAP + 1)
        starts, ends = ordered[np.append(0, breaks + 1)], ordered[np.append(breaks, -1)]
        run = np.searchsorted(ends, anchor)
        return int(starts[run]), int(ends[run])

    def _latest(self) -> tuple[Floats, Ints, Floats]:
        """Of the rows held, the one that counts for each slot and sensor, in order of slot."""
        if not self._parts:
            return np.empty(0), np.empty(0, np.int64), np.empty(0)
        times, sensors, values = map(np.concatenate, zip(*self._parts, strict=True))
        indices = self.grid.index(times)
        order = np.lexsort((values, _microseconds(times), ~np.isnan(values), sensors, indices))
        last = order[np.append((np.diff(indices[order]) != 0) | (np.diff(sensors[order]) != 0), True)]
        return times[last], sensors[last], values[last]

    def _hold(self, times: Floats, sensors: Ints, values: Floats) -> None:
        self._parts = [(times, sensors, values)] if len(times) else []
        self._held, self._room = len(times), 2 * len(times) + CELLS_AT_ONCE
