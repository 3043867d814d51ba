"""What each copy of a network has spent so far."""

import numpy as np

from testbed.core.arrays import Ints, Mask
from testbed.core.network import Network
from testbed.core.radio.downlink import Feedback
from testbed.core.scheme import MAX_BACKLOG, Memory, Packets
from testbed.core.sensors import SensorBank
from testbed.core.state import Stateful, allot
from testbed.wire.sizes import address_bytes, backlog_bytes, body_bytes, update_bytes

_MOST_UNPRICED = 2**14
_BACKLOG_BYTES = backlog_bytes(np.arange(MAX_BACKLOG + 1))


class Tally(Stateful):
    def __init__(self, network: Network, copies: int) -> None:
        self._payload = network.scheme.payload
        self._address_bytes = address_bytes(network.sensors.ids)
        self._body_bytes, self._body_holds_to = 0, 0
        each_copy = dict.fromkeys(("broadcasts", "bytes_down", "bytes_up", "earlier"), 0)
        self._own = allot(each_copy, copies) | allot({"sent": 0}, copies, network.size)
        self.memories = {"own": self._own}
        self._unpriced: list[tuple[int, Feedback]] = []

    def record(self, slot: int, packets: Packets, feedback: Feedback) -> None:
        own = self._own
        if slot > self._body_holds_to:
            self._reprice(slot)
        own["sent"] += packets.send
        if packets.earlier_count is not None:
            earlier = packets.earlier_count * packets.send
            copy, sensor = earlier.nonzero()
            np.add.at(own["earlier"], copy, count := earlier[copy, sensor])
            np.add.at(own["bytes_up"], copy, _BACKLOG_BYTES[count])
        if np.count_nonzero(feedback.broadcast):
            self._unpriced.append((slot, feedback))
            if len(self._unpriced) * (len(feedback.broadcast) + 64) > _MOST_UNPRICED:
                self._price_broadcasts()

    def read(self, copies: Ints, bank: SensorBank, slot: int) -> Memory:
        """What these copies have spent by the end of `slot`. All but the broadcasts are sums over sensors."""
        self._price_broadcasts()
        own = {name: counter[copies] for name, counter in self._own.items()}
        known = {name: count[copies].sum(axis=1) for name, count in bank.counts(slot).items()}
        packets = own["sent"].sum(axis=1)
        heard = own["broadcasts"] * self._address_bytes.size
        if "feedback_on_time" in known:
            heard = known["feedback_on_time"] + known["feedback_late"]
        return {
            "packets": packets,
            "bytes_up": own["bytes_up"] + packets * self._body_bytes + own["sent"] @ self._address_bytes,
            "broadcasts": own["broadcasts"],
            "bytes_down": own["bytes_down"],
            "broadcasts_heard": heard,
            "slots_alive": known["slots_alive"],
            "readings_taken": known["slots_alive"] - known["skipped"],
            "readings_carried": (packets + own["earlier"]) * (self._payload == "reading"),
        }

    def keep(self, copies: Mask | Ints) -> None:
        self._price_broadcasts()
        super().keep(copies)

    def _price_broadcasts(self) -> None:
        """Many slots at once: with few copies left, the number of NumPy calls is all that counts."""
        if not self._unpriced:
            return
        slots, said = zip(*self._unpriced, strict=True)
        self._unpriced = []
        broadcast, strategy, restart, value = (
            np.concatenate([getattr(feedback, part) for feedback in said])[:, 0]
            for part in ("broadcast", "strategy", "restart", "value")
        )
        sent = np.flatnonzero(broadcast)
        when, copy = np.divmod(sent, len(said[0].broadcast))
        sizes = update_bytes(np.array(slots)[when], strategy[sent], restart[sent], ~np.isnan(value[sent]))
        np.add.at(self._own["broadcasts"], copy, 1)
        np.add.at(self._own["bytes_down"], copy, sizes)

    def _reprice(self, slot: int) -> None:
        """A packet grows only when its slot number needs another byte, so bytes are not summed every slot.

        `read` prices all packets at the current size, and here the earlier ones' excess is taken off.
        """
        size = int(body_bytes(slot, self._payload))
        self._own["bytes_up"] -= self._own["sent"].sum(axis=1) * (size - self._body_bytes)
        self._body_bytes, self._body_holds_to = size, 2 ** slot.bit_length() - 1
