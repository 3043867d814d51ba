"""Times that only ever rise, from a clock that starts again, or from no clock at all."""

from datetime import timedelta

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.tables.clock import Clock
from testbed.tables.remarks import Remarks
from testbed.tables.times import DAY, EPOCH, HOUR


class Unwinder:
    """One pass over a file's times, which carries them past midnight, New Year, a century, and through
    the hour that comes twice when daylight saving ends.

    Args:
        clock: The file's.
        ids: The first rows' sensors, which show whether each sensor's rows come in one run.
        remarks: Told of what was done.
    """

    def __init__(self, clock: Clock, ids: Ints, remarks: Remarks) -> None:
        self._cycle, self._is_local, self._remarks = clock.cycle, clock.is_local, remarks
        known = ~np.isnan(clock.sample)
        changes = np.diff(ids[known]) != 0
        self._in_runs = _come_in_runs(ids[known])
        steps = np.diff(clock.sample[known])[~(changes & self._in_runs)]
        steps = steps[steps != 0]
        backward = float(np.mean(steps < 0)) if len(steps) >= 3 else 0.0
        self.newest_first = backward >= 0.8
        self._usual = float(np.median(np.abs(steps))) if len(steps) else 0.0
        if 0.3 < backward < 0.8 and self._usual > 600:  # shuffled rows: a step back means nothing
            self._cycle = None
        self._first, self._last, self._last_id, self._shift = np.nan, np.nan, -1, 0.0
        self._repeated_hour = np.nan
        self._seen: set[tuple[float, int]] = set()

    def unwind(self, moments: Floats, ids: Ints) -> Floats:
        if self._cycle is None or not (known := np.flatnonzero(~np.isnan(moments))).size:
            return moments
        times, who, sign = moments[known], ids[known], -1 if self.newest_first else 1
        if np.isnan(self._first):
            self._first, self._last, self._last_id = times[0], times[0], who[0]
        steps = sign * np.diff(times, prepend=self._last)
        restarts = (np.diff(who, prepend=self._last_id) != 0) & self._in_runs
        self._last, self._last_id = times[-1], who[-1]
        # A step back of two hours is a new day, but it takes half a century back to be a new century.
        back = 2 * HOUR if self._cycle == DAY else self._cycle / 2
        late = self._cycle - HOUR if self._cycle == DAY else self._cycle * 0.99
        turns = ((steps < -back).astype(float) - (steps > late)) * ~restarts
        jumps = turns * self._cycle
        if self._is_local:
            jumps += HOUR * self._repeats(times, who, steps, restarts)
        if turns.any() and self._cycle == DAY:
            self._remarks.note("The times have no date, so a step back was taken for a new day.")
        shifts = self._shift + sign * np.cumsum(jumps)
        if restarts.any():  # each sensor starts near where the first one did
            starts = np.flatnonzero(restarts)
            fresh = np.round((self._first - times[starts]) / self._cycle) * self._cycle
            shifts += np.append(0, fresh - shifts[starts])[np.cumsum(restarts)]
        self._shift = shifts[-1]
        unwound = moments.copy()
        unwound[known] += shifts
        return unwound

    def _repeats(self, times: Floats, ids: Ints, steps: Floats, restarts: Mask) -> Floats:
        """1 where the repeated hour begins, and -1 for a late row from its first pass."""
        found = np.zeros(len(times))
        hourly = abs(self._usual - HOUR) < HOUR / 10
        odd = restarts | (np.abs(steps) > HOUR / 3) | hourly
        # 1970 began on a Thursday.
        on_sunday_night = (times // DAY % 7 == 3) & (times % DAY >= HOUR) & (times % DAY < 4 * HOUR)
        for row in np.flatnonzero(restarts | (odd & on_sunday_night)).tolist():
            time, step, hour = times[row], steps[row], times[row] // HOUR
            if restarts[row]:
                self._repeated_hour = np.nan
            elif (EPOCH + timedelta(seconds=time)).month in (3, 4, 9, 10, 11):
                within = (time + (step if self.newest_first else -step)) // HOUR == hour
                again = hourly and (hour, ids[row]) in self._seen
                if hour != self._repeated_hour and (again or (within and step < -HOUR / 3 and not hourly)):
                    found[row], self._repeated_hour = 1, hour
                    self._remarks.note("An hour comes twice, as when daylight saving ends. Both were kept.")
                elif hour == self._repeated_hour and within and step > 0.9 * HOUR:
                    found[row], self._repeated_hour = -1, np.nan
                if hourly:
                    self._seen.add((hour, ids[row]))
        return found


def _come_in_runs(ids: Ints) -> bool:
    """Whether each sensor's rows come together."""
    changes = np.count_nonzero(np.diff(ids))
    return bool(changes < len(set(ids.tolist())) and changes <= len(ids) / 2)


class Rounds:
    """One pass over a file with ids and no times. A slot ends when an id comes again; or, if the file is
    sorted by sensor, slot k has each one's k-th row."""

    def __init__(self, first_ids: Ints) -> None:
        self._in_runs, self._round = _come_in_runs(first_ids), 1
        self._last: dict[int, int] = {}

    def number(self, ids: Ints) -> Floats:
        rounds = []
        for who in ids.tolist():
            following = self._last.get(who, 0) + 1
            self._last[who] = self._round = following if self._in_runs else max(following, self._round)
            rounds.append(self._round)
        return np.array(rounds, float)
