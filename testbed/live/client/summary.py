"""A feed's result, from the server's meters before and after it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from testbed.core.network import Network
from testbed.core.roster import Roster
from testbed.core.scheme import ACCEPTED, Memory
from testbed.live.client.connection import Connection
from testbed.live.client.stream import Traffic
from testbed.live.reports import health_name
from testbed.results.account import Account
from testbed.results.histogram import Histogram
from testbed.results.journal import Journal
from testbed.results.meters import join_counts
from testbed.results.result import RunResult
from testbed.v1 import fusion_pb2 as wire


@dataclass(frozen=True)
class SourceProblem:
    """A source whose silence the server does not take for calm, or has dropped readings of."""

    name: str
    health: str
    """As in `testbed status`: late, lagging, frozen, not-reading, disconnected or early."""
    problem: str

    def __str__(self) -> str:
        return f"{self.name!r} is {self.health.replace('-', ' ')}: {self.problem}."


@dataclass(frozen=True, kw_only=True)
class FeedResult(RunResult):
    """The whole network's result over the slots that were fed. docs/feeding.md explains the keys it adds."""

    first_slot: int
    columns: list[str]
    columns_sent: int
    absent: int
    alarm_times: list[str | None]
    alarm_drivers: list[list[str]]
    notes: list[str]
    warnings: list[str]
    traffic: Traffic = field(default_factory=Traffic)
    skipped: dict[str, int] = field(default_factory=dict)
    problems: list[SourceProblem] = field(default_factory=list)


@dataclass(frozen=True)
class Meters:
    """The server's meters at one moment. By default, before slot 1."""

    status: wire.GetStatusResponse = field(default_factory=wire.GetStatusResponse)
    by_sensor: Memory = field(default_factory=dict)
    histograms: Memory = field(default_factory=dict)
    roster: Roster | None = None

    @classmethod
    def fetch(cls, connection: Connection, roster: Roster) -> Self:
        status, pages = connection.status(), [connection.meters(0)]
        while (first := pages[-1].sensors.first + pages[-1].sensors.count) < status.sensors:
            pages.append(connection.meters(first))
        by_sensor = [{name: np.array(c.values, np.int64) for name, c in p.by_sensor.items()} for p in pages]
        histograms = {name: Histogram().counts for name in pages[0].histograms}
        for name, counts in pages[0].histograms.items():
            histograms[name][: len(counts.values)] = counts.values
        return cls(status, join_counts(by_sensor), histograms, roster)

    def total_since(self, earlier: Self, name: str) -> int:
        return int(getattr(self.status.totals, name) - getattr(earlier.status.totals, name))

    def account_since(self, earlier: Self, network: Network, alarms: list[wire.Alarm]) -> Account:
        """Its slots count from 1, and so do those of `alarms`, which are the server's since `earlier`."""
        journal, offset = Journal(network.scheme.strategies), earlier.status.slots
        journal.slots = self.status.slots - offset
        journal.totals = {name: self.total_since(earlier, name) for name in journal.totals}
        journal.strategy_slots = np.array(self.status.strategy_slots)
        if len(earlier.status.strategy_slots) == journal.strategy_slots.size:  # A reload can change that.
            journal.strategy_slots -= earlier.status.strategy_slots
        for alarm in alarms:
            journal.alarms.append(slot := alarm.slot - offset)
            journal.onsets.append(max(alarm.began - offset, 1))
            found = [network.roster.find(name) for name in alarm.drivers]
            journal.drivers[slot] = [numbers[0] for numbers in found if numbers]
            signs = zip(alarm.drivers, alarm.directions, found, strict=False)
            journal.directions[slot] = [
                sign * (ACCEPTED if name in alarm.accepted else 1) for name, sign, kept in signs if kept
            ]
        before = earlier._by_sensor_of(network.roster) | earlier.histograms
        # Latency alone is not rebuilt after a crash, so its counts can fall.
        counts = {
            n: (c - before.get(n, 0)).clip(min=0) for n, c in (self.by_sensor | self.histograms).items()
        }
        return Account(network, journal, counts | {"slots_alive": journal.slots - counts["absent"]})

    def problems_since(self, earlier: Self) -> list[SourceProblem]:
        """The sources that are unwell now, and those that have been late in between."""
        late_before = {source.name: source.skipped.late for source in earlier.status.sources}
        problems = []
        for source in self.status.sources:
            if source.health > wire.HEALTH_OK:
                problems.append(SourceProblem(source.name, health_name(source.health), source.problem))
            elif (late := source.skipped.late - late_before.get(source.name, 0)) > 0:
                problems.append(SourceProblem(source.name, "late", f"{late:,} reading(s) missed their slots"))
        return problems

    def _by_sensor_of(self, roster: Roster) -> Memory:
        """The counts in the order of another roster, as a reload leaves it."""
        if not self.roster or self.roster.groups == roster.groups:
            return self.by_sensor
        numbers = [next(iter(self.roster.find(name)), -1) for name in roster]
        return {name: np.append(counts, 0)[numbers] for name, counts in self.by_sensor.items()}
