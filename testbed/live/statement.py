"""The account of a stretch of slots, as the difference between two readings of the server's meters."""

from dataclasses import dataclass, field

import numpy as np

from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.live.connection import Connection
from testbed.network.account import Account
from testbed.network.journal import Journal
from testbed.network.meters import join_counts
from testbed.v1.fusion_pb2 import Alarm, GetStatusResponse


@dataclass(frozen=True)
class Statement:
    """The server's meters at one moment. By default, before slot 1."""

    status: GetStatusResponse = field(default_factory=GetStatusResponse)
    counts: Memory = field(default_factory=dict)

    @classmethod
    def fetch(cls, connection: Connection) -> "Statement":
        status, pages, first = connection.status(), [], 0
        while first < status.sensors:
            page = connection.meters(first)
            counters = {**page.by_sensor, **(page.histograms if first == 0 else {})}
            pages.append({name: np.array(counts.values, np.int64) for name, counts in counters.items()})
            first += page.sensors.count
        return cls(status, join_counts(pages))

    def total_since(self, earlier: "Statement", name: str) -> int:
        return int(getattr(self.status.totals, name) - getattr(earlier.status.totals, name))

    def account_since(self, earlier: "Statement", network: Network, alarms: list[Alarm]) -> Account:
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
