"""Playing a recording's rows to a server, a slot each."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.errors import InputError, RecordingError, RunError
from testbed.live.client.connection import Connection
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.session import ClientSession, SlotResult
from testbed.live.description import Description
from testbed.live.limits import NAME_LENGTH
from testbed.live.ranges import in_words
from testbed.progress import Report
from testbed.results.account import Account
from testbed.results.episodes import EPISODE_GAP
from testbed.results.journal import Journal
from testbed.results.meters import join_counts
from testbed.results.result import RunResult
from testbed.tables.chunk import Chunk
from testbed.tables.reader import Recording
from testbed.tables.table import Names, name_key
from testbed.v1.fusion_pb2 import Alarm, GetStatusResponse


@dataclass(frozen=True)
class MeterDifference:
    """The server's meters at one moment. By default, before slot 1."""

    status: GetStatusResponse = field(default_factory=GetStatusResponse)
    counts: Memory = field(default_factory=dict)

    @classmethod
    def fetch(cls, connection: Connection) -> "MeterDifference":
        status, pages, first = connection.status(), [], 0
        while first < status.sensors:
            page = connection.meters(first)
            counters = {**page.by_sensor, **(page.histograms if first == 0 else {})}
            pages.append({name: np.array(counts.values, np.int64) for name, counts in counters.items()})
            first += page.sensors.count
        return cls(status, join_counts(pages))

    def total_since(self, earlier: "MeterDifference", name: str) -> int:
        return int(getattr(self.status.totals, name) - getattr(earlier.status.totals, name))

    def account_since(self, earlier: "MeterDifference", network: Network, alarms: list[Alarm]) -> Account:
        """Its slots count from 1, and so do those of `alarms`, which are the server's since `earlier`."""
        journal, offset = Journal(network.scheme.strategies), earlier.status.slots
        journal.slots = self.status.slots - offset
        journal.totals = {name: self.total_since(earlier, name) for name in journal.totals}
        journal.strategy_slots = np.subtract(self.status.strategy_slots, earlier.status.strategy_slots or 0)
        for alarm in alarms:
            journal.alarms.append(alarm.slot - offset)
            journal.onsets.append(max(alarm.began - offset, 1))
            journal.drivers[alarm.slot - offset] = [network.roster.find(name)[0] for name in alarm.drivers]
        # Latency alone is not rebuilt after a crash, so its counts can fall.
        counts = {name: (now - earlier.counts.get(name, 0)).clip(min=0) for name, now in self.counts.items()}
        return Account(network, journal, counts | {"slots_alive": journal.slots - counts["absent"]})


log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class FeedResult(RunResult):
    """The whole network's result over the slots that were fed. docs/live.md explains the keys it adds."""

    first_slot: int
    columns: list[str]
    columns_sent: int
    absent: int
    alarm_times: list[str | None]
    alarm_drivers: list[list[str]]
    notes: list[str]
    warnings: list[str]


def chosen_sensors(recording: Recording, served: Description, columns: Sequence[str] | None) -> Ints:
    """The ascending numbers of the sensors to feed: those named, or else all that have a column."""
    names = list(served.roster)
    if columns:
        known = Names("The server's scenario", names)
        found = (served.roster.find(column) or [known.find(column, "--column")] for column in columns)
        return np.array(sorted(set(chain.from_iterable(found))))
    on_offer = set(map(name_key, (*recording.columns, *recording.left_out)))
    real = np.setdiff1d(np.arange(len(names)), served.simulated)
    ids: Ints = real[np.array([name_key(names[sensor]) in on_offer for sensor in real.tolist()], bool)]
    if not ids.size:
        wanted = in_words(served.roster, real) or "none, as it simulates them all"
        has = ", ".join(map(repr, recording.columns[:6])) + ", ..." * (len(recording.columns) > 6)
        raise RecordingError(
            f"{recording.name} has no column for any of the server's sensors ({wanted}); it has {has}. "
            "Name the columns after the sensors."
        )
    return ids


class Feeding:
    """One feed, from attaching to its result."""

    def __init__(
        self, connection: Connection, network: Network, sensors: ClientSensors, *, resume: bool, endless: bool
    ) -> None:
        """An `endless` source of rows, such as a pipe, goes on even if the server starts afresh."""
        self._connection, self._network, self._sensors = connection, network, sensors
        self._resume, self._endless = resume, endless
        self._times: dict[int, str] = {}
        self._rows = self._passed_over = 0
        self._last_alarm: int | None = None

    def __enter__(self) -> None:
        name = f"feed of {self._network.roster[int(self._sensors.ids[0])]}"[:NAME_LENGTH]
        self._session = ClientSession(self._connection, self._sensors, name, self._on_reset)
        with ExitStack() as stack:
            stack.push(self)
            if self._resume and self._session.slot_seconds:
                raise InputError(
                    "--resume is for lockstep: on the wall clock a row takes the open slot. Drop it."
                )
            self._session.wait_for_fresh_slot()
            self._before = MeterDifference() if self._resume else MeterDifference.fetch(self._connection)
            stack.pop_all()
        self._next_slot: int | None = self._before.status.slots + 1
        self._was_first = self._session.slot == 1

    def __exit__(self, *_: object) -> None:
        self._session.close(for_good=True)

    def play(self, chunks: Iterator[Chunk], pace: float | None, report: Report) -> None:
        due = time.monotonic()
        for chunk in chunks:
            for row, readings in enumerate(chunk.readings):
                if self._play_row(readings, chunk.times[row] if chunk.times else "") and pace:
                    # A row that came late does not let the next ones rush.
                    due = max(due + 1 / pace, time.monotonic())
                    time.sleep(max(due - time.monotonic(), 0))
                report(self._rows)

    def result(self, recording: Recording, seconds: float, episode_gap: int) -> FeedResult:
        """Call it while still attached: lockstep cannot then move on, so the meters stand still."""
        before, after = self._before, MeterDifference.fetch(self._connection)
        alarms = [
            a for a in self._connection.past_alarms(before.status.slots) if a.slot <= after.status.slots
        ]
        account = after.account_since(before, self._network, alarms)
        bank = self._sensors.bank
        if bank and self._was_first and self._sensors.ids.size == self._network.size:
            own = {name: count[0] for name, count in bank.counts(account.journal.slots).items()}
            account = replace(account, counts=account.counts | own)
        result, absent = account.result(seconds, episode_gap), after.total_since(before, "absent")
        times = {alarm.slot - before.status.slots: self._times.get(alarm.slot) for alarm in alarms}
        episodes = [replace(episode, time=times[episode.first]) for episode in result.episodes]
        return FeedResult(
            **vars(replace(result, episodes=episodes)),
            first_slot=before.status.slots + 1,
            columns=[self._network.roster[sensor] for sensor in self._sensors.ids.tolist()],
            columns_sent=int(account.counts["sent"][self._sensors.ids].sum()),
            absent=absent,
            alarm_times=list(times.values()),
            alarm_drivers=[list(alarm.drivers) for alarm in alarms],
            notes=[*recording.notes, *self._notes()],
            warnings=[*recording.warnings, *self._warnings(account.counts["absent"])],
        )

    def _play_row(self, readings: Floats, time_of_row: str) -> bool:
        """Say whether the row took a slot."""
        self._rows += 1
        closed: SlotResult | None
        if self._session.slot_seconds or self._next_slot is None:
            closed = self._session.step(readings)
        else:
            slot, self._next_slot = self._next_slot, self._next_slot + 1
            if not (closed := self._session.step_in(slot, readings)):
                self._passed_over += 1
                return False
        if closed.alarm:
            if time_of_row:
                self._times[closed.slot] = time_of_row
            if self._endless and (self._last_alarm is None or closed.slot - self._last_alarm >= EPISODE_GAP):
                log.warning("Alarm at row %d%s.", self._rows, f" ({time_of_row})" if time_of_row else "")
            self._last_alarm = closed.slot
        return True

    def _on_reset(self) -> None:
        if not self._endless:
            raise RunError(
                f"The server has started afresh, and lost the {self._rows:,} rows fed so far. "
                "Feed again, and serve with --state DIR to outlast restarts."
            )
        self._before, self._next_slot, self._was_first = MeterDifference(), None, False
        self._times, self._last_alarm = {}, None

    def _notes(self) -> list[str]:
        if self._session.slot_seconds or not (offset := self._before.status.slots):
            return []
        return [
            f"The server had closed {offset:,} slots, so row 1 was its slot {offset + 1:,}, and its "
            "detector went on from where it stood. To finish a feed that broke off, give --resume."
        ]

    def _warnings(self, absent: Ints) -> list[str]:
        warnings = []
        if self._passed_over:
            warnings.append(f"{self._passed_over:,} rows were passed over, because their slots had closed.")
        if absent.any() and not self._session.slot_seconds:
            names = in_words(self._network.roster, np.flatnonzero(absent))
            warnings.append(f"Absent for up to {absent.max():,} slots, in which they added 0: {names}.")
        return warnings
