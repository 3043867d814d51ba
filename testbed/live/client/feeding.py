"""Playing a recording, a pipe or a topic to a server, on any of its clocks."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from math import inf

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.errors import InputError, RunError
from testbed.live.client.connection import Connection
from testbed.live.client.event_session import WHY_SKIPPED, EventSession
from testbed.live.client.inputs import Input
from testbed.live.client.keeping_up import KeepingUp
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.served import Served
from testbed.live.client.session import LEAVING_SECONDS, Listener
from testbed.live.client.slot_session import SlotSession
from testbed.live.client.summary import FeedResult, Meters
from testbed.live.limits import NAME_LENGTH
from testbed.live.ranges import in_words
from testbed.live.reports import moment
from testbed.progress import Report
from testbed.results.episodes import EPISODE_GAP
from testbed.tables.chunk import Chunk, Timed
from testbed.tables.health import MOST_NAMED, SensorHealth
from testbed.tables.slots import Slots
from testbed.v1.fusion_pb2 import Alarm

log = logging.getLogger(__name__)

_SLOTS_A_CHECK = 10
_SLOTS_AT_ONCE = 1024


class Feeding(Listener):
    """One feed, from attaching to its result."""

    _session: SlotSession | EventSession

    def __init__(self, connection: Connection, sensors: ClientSensors, given: Input, resume: bool) -> None:
        self._connection, self._first_sensors, self._input, self._resume = connection, sensors, given, resume
        self._names = [sensors.roster[sensor] for sensor in sensors.offered.tolist()]
        self._times: dict[int, str] = {}
        self._spellings: deque[tuple[int, list[str]]] = deque()
        """A file's own words for the times of the slots that may yet alarm, from an index in the grid on."""
        self._rows = self._passed_over = self._stale = 0
        self._last_alarm, self._due = -inf, 0.0
        self._health = SensorHealth(self._names)
        self._unchecked: list[Floats] = []

    def __enter__(self) -> None:
        sensors, status = self._first_sensors, self._connection.status(brief=True)
        name = f"feed of {sensors.roster[int(sensors.ids[0])]}"[:NAME_LENGTH]
        if self._resume and status.slot_ms:
            raise InputError("--resume is not for the wall clock, where a row takes the open slot. Drop it.")
        if status.HasField("event_clock"):
            self._session = EventSession(self._connection, sensors, name, self, self._resume)
        else:
            self._session = SlotSession(self._connection, sensors, name, self)
        with ExitStack() as stack:
            stack.push(self)
            if isinstance(self._session, SlotSession):
                self._session.wait_for_fresh_slot()
            self._was_first = self._session.slot == 1
            is_new = self._resume or self._was_first
            self._before = Meters() if is_new else Meters.fetch(self._connection, sensors.roster)
            stack.pop_all()
        self._next_slot: int | None = self._before.status.slots + 1

    def __exit__(self, *_: object) -> None:
        self._session.close(for_good=True)

    def play(self, pace: float | None, report: Report) -> None:
        session, self._due = self._session, time.monotonic()
        if isinstance(session, SlotSession):
            self._play_rows(session, pace, report)
            return
        if self._input.endless:
            self._play_arrivals(session, pace)
        else:
            self._play_slots(session, pace, report)
        session.flush(waiting=lambda: report(self._rows))

    def stop(self) -> None:
        """After Ctrl-C: send what is held, if the server takes it soon."""
        self._connection.give_up_soon()
        if isinstance(self._session, EventSession) and self._input.endless:
            self._session.flush(LEAVING_SECONDS)

    def result(self, seconds: float, episode_gap: int) -> FeedResult:
        """Call it while still attached: the slots then wait for this feed, so the meters stand still."""
        sensors, connection, before = self._session.sensors, self._connection, self._before
        served = sensors.served.updated(connection)
        network, after = served.network, Meters.fetch(connection, served.description.roster)
        alarms = [a for a in connection.past_alarms(before.status.slots) if a.slot <= after.status.slots]
        account = after.account_since(before, network, alarms)
        is_all = (
            sensors is self._first_sensors and served is sensors.served and sensors.ids.size == network.size
        )
        if sensors.bank and self._was_first and is_all:
            own = {name: count[0] for name, count in sensors.bank.counts(account.journal.slots).items()}
            account = replace(account, counts=account.counts | own)
        result, problems = account.result(seconds, episode_gap), after.problems_since(before)
        if not self._input.endless and not account.counts["absent"].any():  # A recording is old by nature.
            problems = [problem for problem in problems if problem.health != "lagging"]
        times = {alarm.slot - before.status.slots: self._time_of(alarm) for alarm in alarms}
        episodes = [replace(episode, time=times[episode.first]) for episode in result.episodes]
        columns = [sensors.roster[sensor] for sensor in sensors.ids.tolist()]
        held = [sensor for name in columns for sensor in network.roster.find(name)]
        skipped = self._skipped(after)
        return FeedResult(
            **vars(replace(result, episodes=episodes)),
            first_slot=before.status.slots + 1,
            columns=columns,
            columns_sent=int(account.counts["sent"][held].sum()),
            absent=after.total_since(before, "absent"),
            alarm_times=list(times.values()),
            alarm_drivers=[list(alarm.drivers) for alarm in alarms],
            notes=[*self._input.notes, *self._notes()],
            warnings=[
                *self._input.warnings,
                *map(str, problems),
                *self._warnings(served, account.counts["absent"], skipped),
            ],
            traffic=replace(connection.traffic),
            skipped=skipped,
            problems=problems,
        )

    def skipped(self) -> Mapping[str, int]:
        return Counter(self._input.skipped) + Counter(late=self._stale * len(self._names))

    def on_slot(self, slot: int, readings: Floats) -> None:
        self._rows += 1
        if self._input.endless:
            # A sensor that is not held is given a value that changes, so that it is not blamed.
            self._unchecked.append(np.where(self._session.sensors.claimed, readings, slot))
            if len(self._unchecked) == _SLOTS_A_CHECK:
                lapses = self._health.see(slot + 1 - _SLOTS_A_CHECK, np.array(self._unchecked))
                for lapse in lapses[:MOST_NAMED]:
                    log.warning("%s", lapse)
                self._unchecked.clear()

    def on_alarm(self, slot: int, index: int, start_ns: int) -> None:
        for first, times in tuple(self._spellings):
            if first <= index < first + len(times):
                self._times[slot] = times[index - first]
        self._log_alarm(slot, f"slot {slot} ({moment(start_ns)})")

    def on_failure(self, error: Exception) -> None:
        if self._input.endless:  # A pipe may be idle, and the caller would hear of it only at the next row.
            log.warning("This feed has stopped. %s", error)
        self._input.close()

    def on_reset(self) -> None:
        if not self._input.endless:
            raise RunError(
                f"The server has started afresh, and lost the {self._rows:,} rows fed so far. "
                "Feed again, and serve with --state DIR to outlast restarts."
            )
        self._before, self._next_slot, self._was_first = Meters(), None, False
        self._times, self._last_alarm = {}, -inf

    def _play_arrivals(self, session: EventSession, pace: float | None) -> None:
        for arrival, rows in self._input.timed(self._names):
            for part in _by_time(rows) if pace else [rows]:
                session.put(part, arrival)
                self._keep_pace(pace)

    def _play_slots(self, session: EventSession, pace: float | None, report: Report) -> None:
        for chunk in self._input.chunks(self._names):
            assert chunk.moments is not None
            first, step = int(session.grid.index(chunk.moments[0])), 1 if pace else _SLOTS_AT_ONCE
            while len(self._spellings) > 1 and self._spellings[1][0] < first - 8 * _SLOTS_AT_ONCE:
                self._spellings.popleft()
            self._spellings.append((first, chunk.times or []))
            for start in range(0, len(chunk.readings), step):
                session.put_slots(Slots(first + start, chunk.readings[start : start + step]))
                self._keep_pace(pace)
                report(self._rows)

    def _play_rows(self, session: SlotSession, pace: float | None, report: Report) -> None:
        def play(chunk: Chunk, row: int, is_stale: bool = False) -> None:
            self._rows += 1
            if is_stale:
                self._stale += 1
                if self._stale == 1:
                    log.warning("Row %d has waited too long. Passing over rows to keep up.", self._rows)
            elif self._play_row(session, chunk.readings[row], chunk.times[row] if chunk.times else ""):
                self._keep_pace(pace)
            report(self._rows)

        chunks = self._input.chunks(self._names)
        if session.slot_seconds and self._input.endless:
            KeepingUp(session.slot_seconds, play).run(chunks)
        else:
            for chunk in chunks:
                for row in range(len(chunk.readings)):
                    play(chunk, row)

    def _play_row(self, session: SlotSession, readings: Floats, time_of_row: str) -> bool:
        """Say whether the row took a slot."""
        if session.slot_seconds or self._next_slot is None:
            closed = session.step(readings)
        else:
            slot, self._next_slot = self._next_slot, self._next_slot + 1
            if not (taken := session.step_in(slot, readings)):
                self._passed_over += 1
                return False
            closed = taken
        if closed.alarm:
            if time_of_row:
                self._times[closed.slot] = time_of_row
            self._log_alarm(closed.slot, f"row {self._rows}" + (f" ({time_of_row})" if time_of_row else ""))
        return True

    def _keep_pace(self, pace: float | None) -> None:
        if pace:  # A row that came late does not let the next ones rush.
            self._due = max(self._due + 1 / pace, time.monotonic())
            time.sleep(max(self._due - time.monotonic(), 0))

    def _time_of(self, alarm: Alarm) -> str | None:
        return self._times.get(alarm.slot) or (moment(alarm.time_ns) if alarm.HasField("time_ns") else None)

    def _log_alarm(self, slot: int, when: str) -> None:
        if self._input.endless and slot - self._last_alarm >= EPISODE_GAP:
            log.warning("Alarm at %s.", when)
        self._last_alarm = slot

    def _skipped(self, after: Meters) -> dict[str, int]:
        """The server alone knows of a sample that was sent in time and came too late."""
        counts = self._session.skipped
        own = (source.skipped.late for source in after.status.sources if source.name == self._session.name)
        return {why: counts[why] for why in WHY_SKIPPED} | {"late": max([counts["late"], *own])}

    def _notes(self) -> list[str]:
        if self._before.status.slot_ms or not (offset := self._before.status.slots):
            return []
        first = "this result's slot 1" if isinstance(self._session, EventSession) else "row 1"
        return [
            f"The server had closed {offset:,} slots, so {first} was its slot {offset + 1:,}, and its "
            "detector went on from where it stood. To finish a feed that broke off, give --resume."
        ]

    def _warnings(self, served: Served, absent: Ints, skipped: dict[str, int]) -> Iterator[str]:
        session = self._session
        yield from self._health.warnings
        if self._stale:
            yield f"{self._stale:,} rows were passed over to keep up. Serve with --period to lose none."
        elif isinstance(session, EventSession):
            for why in filter(skipped.get, ("late", "early")):
                yield f"{session.name!r} skipped {skipped[why]:,} reading(s) that {WHY_SKIPPED[why]}."
        if passed_over := session.passed_over if isinstance(session, EventSession) else self._passed_over:
            yield f"{passed_over:,} rows were passed over, because their slots had closed."
        if absent.any():
            names = in_words(served.description.roster, np.flatnonzero(absent))
            yield f"Absent for up to {absent.max():,} slots, in which they added 0: {names}."


def _by_time(rows: Timed) -> Iterator[Timed]:
    starts = np.flatnonzero(np.diff(rows.moments) != 0) + 1
    return map(Timed._make, zip(*(np.split(column, starts) for column in rows), strict=True))
