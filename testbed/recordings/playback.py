"""Handing a recording to the driver, and matching what comes back to the rows' times and labels."""

from collections import deque
from collections.abc import Iterator

from testbed.core.arrays import Floats
from testbed.core.roster import Roster
from testbed.recordings.scoring import Scorer
from testbed.results.journal import Trace
from testbed.tables.chunk import Chunk
from testbed.tables.reader import Recording


class Playback:
    """A chunk is kept only until the trace has passed it."""

    def __init__(self, recording: Recording, roster: Roster, labels: str | None) -> None:
        self._roster = roster
        self._chunks = recording.chunks(list(roster), labels)
        self._playing: deque[Chunk] = deque()
        self.scorer = Scorer(len(roster))
        self.alarm_times: list[str | None] = []
        self.alarm_drivers: list[list[str]] = []

    def readings(self) -> Iterator[Floats]:
        for chunk in self._chunks:
            self._playing.append(chunk)
            yield chunk.readings

    def watch(self, trace: Trace) -> None:
        remaining = trace.rows
        while remaining.size:
            chunk = self._playing[0]
            rows = remaining[remaining["slot"] < chunk.first_slot + len(chunk.readings)]
            remaining = remaining[rows.size :]
            if remaining.size:
                self._playing.popleft()
            if chunk.labels is not None:
                self.scorer.add(chunk.labels[rows["slot"] - chunk.first_slot], rows["sent"])
            for slot in rows["slot"][rows["alarm"] > 0].tolist():
                self.alarm_times.append(chunk.times[slot - chunk.first_slot] or None if chunk.times else None)
                self.alarm_drivers.append([self._roster[sensor] for sensor in trace.drivers.get(slot, ())])
