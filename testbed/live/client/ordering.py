"""From readings in order of arrival to whole slots, in spite of delays, pauses and wrong clocks.

Theory of operation. `tables.slots` says which slot a reading belongs to. What is decided here is when a slot
is whole: once the readings' time has gone the lateness past its end.

One wrong timestamp must not move that time, or every right one after it would be late. So a time far beyond
the newest is believed only if the server's clock agrees, or if the next times go on from there for a while.
Until then its reading just waits for its slot. A leap into the future is never believed, and is dropped.

When readings that were on time stop coming, the server's clock moves the time on, and the slots are missing.

This has no I/O and no clock of its own. `now` is the server's time, in seconds since 1970.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from math import inf

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.tables.chunk import Timed
from testbed.tables.slots import LATEST_TIME, Grid, Slots, Slotter

PAUSE_SECONDS = 60.0
"""Readings that are not of the present wait this much longer than the lateness for more to come."""
_HANDOVER_SECONDS = 0.25
"""From a reading's arrival to `push`."""
_MOST_FAR_BATCHES = 100


class Ordering:
    def __init__(self, grid: Grid, sensors: int, lateness: float, skipped: Counter[str]) -> None:
        """It counts the readings that were "late" or "early" in `skipped`."""
        self.skipped = skipped
        self._grid, self._sensors, self._lateness = grid, sensors, lateness
        self._slotter = Slotter(grid, sensors)
        self._step = lateness + 2 * grid.period
        """How far beyond the newest time another can be without being a leap."""
        self._hold = _HANDOVER_SECONDS
        """Readings that are stamped on arrival cannot be out of order, so they need not wait the lateness."""
        self._newest, self._newest_came, self._last_came = -inf, inf, inf
        self._vouched = -inf
        self._leaps: list[float] = []
        """In order, the times not believed since the last one that was."""
        self._far: list[Timed] = []
        """Readings too far from the rest to be given a slot, unless their leap is believed."""

    def push(self, rows: Timed, arrivals: Floats) -> Iterator[Slots]:
        """Take readings, each with when it came. A time of NaN stands for that. Go through the result."""
        if not (untimed := np.isnan(rows.moments)).all():
            self._hold = max(self._lateness, _HANDOVER_SECONDS * untimed.any())
        rows = rows._replace(moments=(times := np.where(untimed, arrivals, rows.moments)))
        starts = np.flatnonzero(np.append(True, times[1:] != times[:-1])).tolist()
        pushed = 0
        for start, stop in zip(starts, [*starts[1:], len(times)], strict=True):
            time, now = float(times[start]), float(arrivals[start])
            self._last_came = now
            if self._is_impossible(time, now):
                times[start:stop] = inf
            elif (believed := self._believed(time, now)) is not None:
                if believed > self._newest + self._step:
                    self._keep(_part(rows, slice(pushed, start)))
                    pushed = start
                    yield from self._leap_to(believed)
                self._newest, self._newest_came = believed, now
        self._keep(_part(rows, slice(pushed, None)))
        if not self._leaps or len(self._far) > _MOST_FAR_BATCHES:
            self._drop_far()
        # A clock that is a little fast must not use up the lateness of the others.
        is_ahead = self._newest > self._last_came + self._step
        yield from self._close(self._newest if is_ahead else min(self._newest, self._last_came))

    def wait(self, now: float) -> Iterator[Slots]:
        """The slots that are whole because nothing more has come."""
        if self._is_live:
            return self._close(min(self._newest + now - self._newest_came, now))
        return self.finish() if now > self._last_came + self._step + PAUSE_SECONDS else iter(())

    def finish(self) -> Iterator[Slots]:
        """Every slot that has a reading, whole or not."""
        self._drop_far()
        return self._slotter.finish()

    def _is_impossible(self, time: float, now: float) -> bool:
        """Only a clock that has been ahead all along can leap in the future."""
        is_future = time > max(self._newest + self._step, now + self._lateness + _HANDOVER_SECONDS)
        return abs(time) > LATEST_TIME or (is_future and -inf < self._newest <= now + self._step)

    def _believed(self, time: float, now: float) -> float | None:
        """The new newest time, if this one moves it."""
        if time <= self._newest:
            return None
        leaps = self._leaps
        if time > self._newest + self._step and not self._is_vouched_for(time, now):
            if time not in leaps[(at := bisect_left(leaps, time)) : at + 1]:
                leaps.insert(at, time)
            if len(leaps) < 3 or leaps[-1] - leaps[0] <= self._step:
                return None
            time = leaps[1]  # Of three, the lowest or the highest may be wrong.
        else:
            self._leaps = []
        for leap in leaps:
            time = leap if time < leap <= time + self._step else time
        self._leaps = [leap for leap in self._leaps if leap > time]
        return time

    def _is_vouched_for(self, time: float, now: float) -> bool:
        """By the server's clock. To cut a backlog short, that must have happened twice."""
        if abs(time - now) > self._lateness + _HANDOVER_SECONDS:
            return False
        vouched, self._vouched = self._vouched, time
        return self._newest == -inf or self._is_live or 0 < abs(time - vouched) <= self._step

    @property
    def _is_live(self) -> bool:
        """Whether the newest reading came on time."""
        return -self._step <= self._newest_came - self._newest <= self._lateness + _HANDOVER_SECONDS

    def _leap_to(self, time: float) -> Iterator[Slots]:
        """After a gap that is too long to spell out, start again."""
        if not self._slotter.push(time, 0, np.nan).far.any():
            return
        if self._newest > -inf:
            yield from self._slotter.close(int(self._grid.index(self._newest)) + 1)
        else:  # The very first time was the wrong one.
            self.skipped["early" if (self._slotter.newest or 0) > time else "late"] += 1
        self._slotter, far, self._far = Slotter(self._grid, self._sensors), self._far, []
        self._slotter.push(time, 0, np.nan)
        for rows in far:
            self._keep(rows)

    def _keep(self, rows: Timed) -> None:
        refused, real = self._slotter.push(*rows), ~np.isnan(rows.values)
        self.skipped["late"] += int((refused.late & real).sum())
        if (far := refused.far & real).any():
            self._far.append(_part(rows, far))

    def _drop_far(self) -> None:
        for rows in self._far:
            late = int((rows.moments < (self._slotter.newest or 0)).sum())
            self.skipped.update(late=late, early=rows.moments.size - late)
        self._far = []

    def _close(self, time: float) -> Iterator[Slots]:
        return self._slotter.close(int(self._grid.index(time - self._hold)) if time > -inf else None)


def _part(rows: Timed, which: slice | Mask) -> Timed:
    return Timed._make(column[which] for column in rows)
