"""The pace of a recording: where slots' edges should lie, and whether rows will do as slots."""

from collections.abc import Sequence
from math import floor, log10

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.tables.chunk import Chunk
from testbed.tables.remarks import Remarks
from testbed.tables.slots import LATEST_TIME, Grid, spell_duration

GAP_STEPS = 1.75
STEPS_TO_LEARN = 20
FEWEST_SLOTS = 30
MOST_SERIES, MOST_TIMES = 200, 500

_ROUND_SECONDS = np.array([
    *(1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30),
    *(60 * minutes for minutes in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)),
    *(3_600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24, 168)),
])  # fmt: skip


class Pace:
    """The first times at which each of the first few sensors had a reading."""

    def __init__(self) -> None:
        self._times: dict[tuple[int, int], list[float]] = {}

    def see(self, moments: Floats, ids: Ints, values: Floats) -> None:
        """Take rows, with each one's id and a value for each column."""
        usable = np.abs(moments) <= LATEST_TIME
        for who in np.unique(ids)[:MOST_SERIES].tolist():
            for column in range(min(values.shape[1], MOST_SERIES)):
                if (who, column) in self._times or len(self._times) < MOST_SERIES:
                    times = self._times.setdefault((who, column), [])
                    if room := MOST_TIMES - len(times):
                        times += moments[usable & (ids == who) & ~np.isnan(values[:, column])][:room].tolist()

    def offset(self, period: float) -> float:
        """Edges that no sensor's jitter crosses, in the pause between two rounds of readings."""
        if not (series := self._once_a_slot(period)):
            return 0.0
        phases = np.unique(np.concatenate(series) % period)
        widths = np.diff(phases, append=phases[0] + period)
        pauses = {float(phases[at] + widths[at] / 2): widths[at] for at in np.argsort(-widths)[:8].tolist()}
        # The last pause holds the whole period's own edge, or ends at it.
        clearance = min(phases[0], period - phases[-1])
        plain = 0.0 if clearance > widths[-1] / 4 or widths[-1] < period / 50 else phases[-1] + widths[-1] / 2
        pauses = {plain: widths[-1]} | dict.fromkeys(np.arange(1, 16) * period / 16, 0.0) | pauses
        shared = {edge: _shared(series, Grid(period, edge)) for edge in pauses}
        least = min(shared.values())
        good = [edge for edge in pauses if shared[edge] <= 1.2 * least]
        widest = max(pauses[edge] for edge in good)
        good = [edge for edge in good if pauses[edge] >= widest / 3 or widest < period / 50]
        starts = np.array([times[0] for times in series])
        best = max(good, key=lambda edge: np.mean((at := Grid(period, edge).index(starts)) == at.min()))
        return round(float(best % period), min(3 - floor(log10(period)), 6)) % period

    def better_offset(self, grid: Grid) -> float | None:
        """Another offset, if this one splits rounds that the other keeps whole."""
        series, other = self._once_a_slot(grid.period), self.offset(grid.period)
        margin = sum(map(len, series)) / 50
        return (
            other if _shared(series, grid) > 2 * _shared(series, Grid(grid.period, other)) + margin else None
        )

    def period(self) -> float | None:
        """A round length of time in which most sensors report once."""
        waits = [np.diff(times) for times in self._series() if len(times) > 2]
        if not waits:
            return None
        usual = float(np.quantile([_usual_wait(wait) for wait in waits], 0.5, method="higher"))
        nearest = float(_ROUND_SECONDS[np.abs(np.log(_ROUND_SECONDS / usual)).argmin()])
        return nearest if abs(nearest / usual - 1) < 0.05 else max(float(f"{usual:.2g}"), 1e-6)

    def _series(self) -> list[Floats]:
        return [np.unique(times) for times in self._times.values() if times]

    def _once_a_slot(self, period: float) -> list[Floats]:
        """A sensor that reports more often fills every slot, wherever the edges are."""
        return [t for t in self._series() if len(t) < 2 or np.median(np.diff(t)) > 0.75 * period]


def _usual_wait(waits: Floats) -> float:
    """The mean but for gaps. Jitter cancels in it, as it does not in the median."""
    return float(waits[waits < 1.7 * np.median(waits)].mean())


def _shared(series: Sequence[Floats], grid: Grid) -> int:
    """How many readings share a slot with the same sensor's next one."""
    return sum(int((np.diff(grid.index(times)) == 0).sum()) for times in series)


class TimeWatch:
    """Counts what is odd about the times of successive slots, where no period is given."""

    def __init__(self, remarks: Remarks, *, in_seconds: bool) -> None:
        self._remarks, self._in_seconds = remarks, in_seconds
        self._last: float | None = None
        self._early_steps = np.empty(0)
        self._pace = Pace()
        self._slots = self._uneven = 0
        self._moments: list[Floats] = []
        self._present: list[Mask] = []

    def see(self, chunk: Chunk) -> None:
        times = chunk.times or ()
        present = np.flatnonzero(np.fromiter(map(bool, times), bool, len(times)))
        if chunk.moments is None or not len(present):
            return
        moments = chunk.moments[present]
        # A row without a time still takes a slot, so the step across it is shared out.
        steps = np.diff(moments, prepend=np.nan if self._last is None else self._last)
        steps /= np.diff(present, prepend=-1)
        self._last = moments[-1]
        if len(self._early_steps) < STEPS_TO_LEARN:
            self._early_steps = np.concatenate([self._early_steps, steps[steps > 0][:1000]])

        def count(oddity: str, where: Mask) -> None:
            first = present[int(where.argmax())]
            place = f"row {chunk.first_slot + first:,} ({times[first][:40]})"
            self._remarks.count(oddity, int(where.sum()), place)

        gaps = steps > GAP_STEPS * (self._usual or np.nan)
        count("Times that cannot be read (see --time-format)", np.isnan(moments))
        count("Gaps in time, which take no slots", gaps)
        count("Repeated times (if a row is one sensor's, give --id-column)", steps == 0)
        count("Steps back in time (without --period, rows are taken in file order)", steps < 0)
        self._slots += len(steps)
        self._uneven += int(gaps.sum() + (steps < 0).sum())
        if (room := 5 * MOST_TIMES - sum(map(len, self._moments))) > 0:
            readings = chunk.readings[present[:room], :MOST_SERIES]
            self._pace.see(moments[:room], np.zeros(len(readings), np.int64), readings)
            self._moments.append(moments[:room])
            self._present.append(~np.isnan(readings))

    @property
    def spacing(self) -> float | None:
        """The usual seconds from one slot to the next."""
        return self._usual if self._in_seconds else None

    @property
    def warnings(self) -> list[str]:
        """Advice to give a period, where the file plainly needs one."""
        if not self._in_seconds or self._slots < FEWEST_SLOTS or (period := self._pace.period()) is None:
            return []
        moments, present = np.concatenate(self._moments), np.concatenate(self._present)
        known = np.abs(moments) <= LATEST_TIME
        slots = len(np.unique(Grid(period, self._pace.offset(period)).index(moments[known])))
        if slots < 0.8 * known.sum() and present.mean() < 0.8:
            why = "The sensors do not report in step, so most slots lack some of them"
        elif self._uneven > self._slots / 7:
            why = "The rows are not evenly spaced in time"
        else:
            return []
        return [f"{why}. To make a slot a stretch of time, give --period {spell_duration(period)}."]

    @property
    def _usual(self) -> float | None:
        return float(np.quantile(self._early_steps, 0.5, method="lower")) if len(self._early_steps) else None
