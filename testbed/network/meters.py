"""What is counted where the packets arrive. Drained regularly, it does not grow with the slots."""

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.core.bank import Transmission
from testbed.core.center import Outcome
from testbed.core.memory import Stateful
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.core.uplink import DROP_REASONS, Passage
from testbed.network.histogram import Histogram
from testbed.network.sizes import address_bytes, backlog_bytes, body_bytes, feedback_bytes
from testbed.network.trace import ROW, Trace

_MOST_DRIVERS = 5
_DRIVERS_COVER = 0.8


class Meters(Stateful):
    """Counters for each sensor, two histograms, and the rows of the slots since the last `drain`."""

    def __init__(self, network: Network) -> None:
        self._payload = network.scheme.payload
        self._address_bytes = address_bytes(network.sensors.ids)
        names = ["sent", "missing", "bytes_up", *(DROP_REASONS if network.link else ())]
        self.memories = {
            "sensors": {name: np.zeros(network.size, np.int64) for name in names},
            "times": {"latency": Histogram().counts, "link_delay": Histogram().counts},
        }
        self._rows: list[tuple[float, ...]] = []
        self._drivers: dict[int, list[int]] = {}

    @property
    def latency(self) -> Histogram:
        """Measured time from a sensor to the fusion center. Whatever carries the packets adds to it."""
        return Histogram(self.memories["times"]["latency"])

    def record(self, slot: int, sent: Transmission, passage: Passage, outcome: Outcome) -> None:
        counters, packets = self.memories["sensors"], sent.packets
        send = packets.send[0]
        size = self._address_bytes + body_bytes(slot, self._payload)
        if packets.earlier_count is not None:
            size += backlog_bytes(packets.earlier_count[0])
        size *= send
        counters["sent"] += send
        counters["bytes_up"] += size
        missing = 0 if sent.missing is None else self._count("missing", sent.missing)
        dropped = sum(self._count(reason, mask) for reason, mask in passage.dropped.items())
        if passage.delay_ms is not None:
            Histogram(self.memories["times"]["link_delay"]).add_each(passage.delay_ms[passage.delivered])

        count, broadcast, alarm = (
            np.count_nonzero(send),
            outcome.feedback.broadcast.item(),
            outcome.alarm.item(),
        )
        bytes_down = feedback_bytes(slot, outcome.feedback).item() if broadcast else 0
        state = (slot, outcome.statistic.item(), outcome.strategy.item())
        self._rows.append((*state, count, count - dropped, missing, size.sum(), broadcast, bytes_down, alarm))
        if alarm and outcome.shares is not None:
            self._drivers[slot] = _drivers(outcome.shares[0])

    def drain(self) -> Trace:
        """The slots recorded since the last call."""
        trace = Trace(np.array(self._rows, ROW), self._drivers)
        self._rows, self._drivers = [], {}
        return trace

    def counts(self) -> Memory:
        """The counters, each with one value for every sensor, and the histograms' counts."""
        return self.memories["sensors"] | self.memories["times"]

    def _count(self, name: str, mask: Mask) -> int:
        self.memories["sensors"][name] += mask[0]
        return int(np.count_nonzero(mask))


def _drivers(shares: Floats) -> list[int]:
    """The fewest sensors that make up most of the statistic."""
    order = np.argsort(-shares, kind="stable")[:_MOST_DRIVERS]
    needed = int((shares[order].cumsum() < _DRIVERS_COVER * shares.clip(min=0).sum()).sum()) + 1
    return [int(sensor) for sensor in order[:needed] if shares[sensor] > 0]
