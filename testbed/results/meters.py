"""What is counted where the packets arrive. Drained regularly, it does not grow with the slots."""

from collections import defaultdict
from collections.abc import Iterable
from math import isnan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled
from testbed.core.fusion_center import Outcome
from testbed.core.network import Network
from testbed.core.radio.uplink import DROP_REASONS, Passage
from testbed.core.scheme import Memory
from testbed.core.sensors import Transmission
from testbed.core.state import Stateful
from testbed.results.episodes import MOST_DRIVERS
from testbed.results.histogram import Histogram
from testbed.results.journal import ROW, Trace
from testbed.wire.sizes import address_bytes, backlog_bytes, body_bytes, feedback_bytes

HISTOGRAMS = ("latency", "link_delay")

_DRIVERS_COVER = 0.8


class Totals(NamedTuple):
    """One slot's counts over some sensors."""

    sent: int
    delivered: int
    missing: int
    bytes_up: int


class Meters(Stateful):
    """Counters for each sensor of `part`, two histograms, and the slots' rows since the last `drain`."""

    def __init__(self, network: Network, part: slice = slice(None)) -> None:
        ids = network.sensors.ids[part]
        self._payload = network.scheme.payload
        self._has_delays = bool(network.link and network.link.up.longest_delay_ms)
        self.address_bytes = address_bytes(ids).astype(np.uint8)
        names = ["sent", "missing", "bytes_up", *(DROP_REASONS if network.link else ())]
        self.memories = {
            "sensors": {name: np.zeros(ids.size, np.int64) for name in names},
            "times": {name: Histogram().counts for name in HISTOGRAMS},
        }
        self._rows: list[tuple[float, ...]] = []
        self._drivers: dict[int, list[int]] = {}
        self._onsets: dict[int, int] = {}
        self._directions: dict[int, list[int]] = {}
        self._told: dict[int, float] = {}

    def warm_up(self) -> None:
        """Load compiled code now, so that the first slot is not timed with it."""
        nobody = np.zeros(0, np.int64)
        _add_packets(nobody > 0, self.address_bytes, 0, nobody, nobody)
        _column_counts(nobody[None] > 0)

    @property
    def latency(self) -> Histogram:
        """Measured time from a sensor to the fusion center. Whatever carries the packets adds to it."""
        return Histogram(self.memories["times"]["latency"])

    def record(self, slot: int, sent: Transmission, passage: Passage, outcome: Outcome) -> None:
        self.log(slot, self.count(slot, sent, passage), outcome)

    def count(self, slot: int, sent: Transmission, passage: Passage) -> Totals:
        """The half of `record` that needs the packets."""
        counters, packets = self.memories["sensors"], sent.packets
        body = body_bytes(slot, self._payload)
        count, size = _add_packets(
            packets.send[0], self.address_bytes, body, counters["sent"], counters["bytes_up"]
        )
        if packets.earlier_count is not None:
            backlogs = backlog_bytes(packets.earlier_count[0]) * packets.send[0]
            counters["bytes_up"] += backlogs
            size += int(backlogs.sum())
        missing = 0 if sent.missing is None else self._count("missing", sent.missing)
        dropped = sum(self._count(reason, mask) for reason, mask in passage.dropped.items())
        if self._has_delays:
            self._time_delays(passage.delay_ms, passage.delivered)
        return Totals(count, count - dropped, missing, size)

    def count_block(self, slots: Ints, send: Mask, missing: Mask | None, fates: Passage | None) -> None:
        """`count` for masks with a row for each slot. `fates` says what would befall a packet if sent."""
        counters, body = self.memories["sensors"], body_bytes(slots, self._payload)
        for size in range(body[0], body[-1] + 1):
            sent = _column_counts(send[body.searchsorted(size) : body.searchsorted(size, side="right")])
            counters["sent"] += sent
            counters["bytes_up"] += sent * (self.address_bytes + np.uint32(size))
        if missing is not None:
            counters["missing"] += _column_counts(missing[: slots.size])
        if fates:
            for reason, struck in fates.dropped.items():
                counters[reason] += _column_counts(send & struck[: slots.size])
            delay_ms = None if fates.delay_ms is None else fates.delay_ms[: slots.size]
            self._time_delays(delay_ms, send & fates.delivered[: slots.size])

    def log(self, slot: int, totals: Totals, outcome: Outcome) -> None:
        """The half of `record` that needs the fusion center's conclusion."""
        broadcast, alarm = outcome.feedback.broadcast.item(), outcome.alarm.item()
        bytes_down = feedback_bytes(slot, outcome.feedback)
        state = (slot, outcome.statistic.item(), outcome.strategy.item())
        self._rows.append((*state, *totals, broadcast, bytes_down, alarm))
        if broadcast and not isnan(told := outcome.feedback.value.item()):
            self._told[slot] = told
        if alarm and outcome.shares is not None:
            self._drivers[slot] = _drivers(outcome.shares[0])
            if outcome.directions is not None:
                self._directions[slot] = outcome.directions[0, self._drivers[slot]].tolist()
        if alarm and outcome.age is not None:
            self._onsets[slot] = slot - outcome.age.item() + 1

    def drain(self) -> Trace:
        """The slots recorded since the last call."""
        trace = Trace(np.array(self._rows, ROW), self._drivers, self._onsets, self._directions, self._told)
        self._rows, self._drivers, self._onsets, self._directions, self._told = [], {}, {}, {}, {}
        return trace

    def counts(self) -> Memory:
        """The counters, each with one value for every sensor, and the histograms' counts."""
        return self.memories["sensors"] | self.memories["times"]

    def _count(self, name: str, mask: Mask) -> int:
        self.memories["sensors"][name] += mask[0]
        return int(np.count_nonzero(mask))

    def _time_delays(self, delay_ms: Floats | None, delivered: Mask) -> None:
        delays = Histogram(self.memories["times"]["link_delay"])
        if delay_ms is not None:
            delays.add_each(delay_ms[delivered])
        elif self._has_delays:  # only other parts of the network have any
            delays.add(0.0, int(np.count_nonzero(delivered)))


def join_counts(parts: Iterable[Memory]) -> Memory:
    """The counts of a whole network, from those of its parts in the order of their sensors."""
    pieces = defaultdict(list)
    for part in parts:
        for name, counts in part.items():
            pieces[name].append(counts)
    return {n: np.sum(p, axis=0) if n in HISTOGRAMS else np.concatenate(p) for n, p in pieces.items()}


@compiled
def _add_packets(
    send: Mask, address: NDArray[np.uint8], body: int, sent: Ints, bytes_up: Ints
) -> tuple[int, int]:
    """Count one slot's packets and their bytes for each sensor, and return both totals."""
    count = total = 0
    for sensor in range(send.size):
        size = send[sensor] * (address[sensor] + body)
        sent[sensor] += send[sensor]
        bytes_up[sensor] += size
        count += send[sensor]
        total += size
    return count, total


@compiled
def _column_counts(rows: Mask) -> NDArray[np.uint16]:
    counts = np.zeros(rows.shape[1], np.uint16)
    for row in rows.view(np.uint8):
        for column in range(len(counts)):
            counts[column] += row[column]
    return counts


def _drivers(shares: Floats) -> list[int]:
    """The fewest sensors that make up most of the statistic."""
    order = np.argsort(-shares, kind="stable")[:MOST_DRIVERS]
    needed = int((shares[order].cumsum() < _DRIVERS_COVER * shares.clip(min=0).sum()).sum()) + 1
    return [int(sensor) for sensor in order[:needed] if shares[sensor] > 0]
