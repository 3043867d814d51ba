"""What each copy of a network has spent so far."""

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.bank import SensorBank
from testbed.core.downlink import Feedback
from testbed.core.memory import Stateful, allot
from testbed.core.network import Network
from testbed.core.scheme import Memory, Packets
from testbed.network.sizes import address_bytes, backlog_bytes, body_bytes, feedback_bytes

COUNTS = (
    "packets",
    "bytes_up",
    "broadcasts",
    "bytes_down",
    "broadcasts_heard",
    "slots_alive",
    "readings_taken",
    "readings_carried",
)
"""Each is summed over the sensors, but for `broadcasts` and `bytes_down`."""


class Tally(Stateful):
    def __init__(self, network: Network, copies: int) -> None:
        self._payload = network.scheme.payload
        self._address_bytes = address_bytes(network.sensors.ids)
        self._body_bytes, self._body_holds_to = 0, 0
        each_copy = dict.fromkeys(("broadcasts", "bytes_down", "bytes_up", "earlier"), 0)
        self._own = allot(each_copy, copies) | allot({"sent": 0}, copies, network.size)
        self.memories = {"own": self._own}

    def record(self, slot: int, packets: Packets, feedback: Feedback) -> None:
        own = self._own
        if slot > self._body_holds_to:
            self._reprice(slot)
        own["sent"] += packets.send
        if packets.earlier_count is not None:
            copy, sensor = np.nonzero(packets.send & (packets.earlier_count > 0))
            earlier = packets.earlier_count[copy, sensor]
            np.add.at(own["earlier"], copy, earlier)
            np.add.at(own["bytes_up"], copy, backlog_bytes(earlier))
        if feedback.broadcast.any():
            own["broadcasts"] += feedback.broadcast[:, 0]
            own["bytes_down"] += feedback_bytes(slot, feedback)

    def read(self, copies: Ints, bank: SensorBank, slot: int) -> Memory:
        """The `COUNTS` of these copies after `slot`."""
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

    def _reprice(self, slot: int) -> None:
        """A packet grows only when its slot number needs another byte, so bytes are not summed every slot.

        `read` prices all packets at the current size; what the earlier ones were short of it is taken off here.
        """
        size = int(body_bytes(slot, self._payload))
        self._own["bytes_up"] -= self._own["sent"].sum(axis=1) * (size - self._body_bytes)
        self._body_bytes, self._body_holds_to = size, 2 ** slot.bit_length() - 1
