"""The client's sensors: from one slot's readings to the messages for it. No I/O."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.scheme import Memory, Packets
from testbed.core.sensors import SensorBank, Transmission
from testbed.errors import InputError
from testbed.live.client.learnt import Learnt, keys_of
from testbed.live.client.served import Served
from testbed.live.joining import brief, hear
from testbed.live.limits import MESSAGE_BYTES
from testbed.live.ranges import in_words
from testbed.v1.fusion_pb2 import AttachRequest, SlotClosed
from testbed.v1.messages_pb2 import SampleBatch
from testbed.wire.codec import encode_batch

_SAMPLE_BYTES = 24
_STRETCH_SLOTS, _STRETCH_READINGS = 256, 2**20


@dataclass
class _Stretch:
    """The sensors' state before slot `first`, and all that they were given from then on."""

    first: int
    state: Memory
    seen: int | None
    given: list[tuple[int, Floats] | SlotClosed] = field(default_factory=list)


class ClientSensors:
    """Runs the scheme's own sensor rule, and can go back to any slot that the server has yet to store.

    Args:
        served: The server's network.
        offered: For each place in a row of readings, its sensor's number; or -1 if the server has none.
        claimed: The places whose sensors are to be held. By default, all.
        uncensored: Pass every reading on.
    """

    def __init__(
        self, served: Served, offered: Ints, claimed: Mask | None = None, *, uncensored: bool = False
    ) -> None:
        self.served, self.roster, self.offered = served, served.description.roster, offered
        self.claimed = (offered >= 0) & (True if claimed is None else claimed)
        places = np.flatnonzero(self.claimed)
        self._places = places[np.argsort(offered[places])]
        self.ids = offered[self._places]
        """The ascending numbers of the sensors held."""
        self.bank = None if uncensored else SensorBank(served.network, self.ids)
        self.seen: int | None = None
        """The last slot whose readings they were given."""
        self._history: deque[_Stretch] = deque()
        self._stretch_slots = min(_STRETCH_SLOTS, _STRETCH_READINGS // self.ids.size + 1)
        if self.bank:
            # A throwaway loads the compiled code before a slot is open.
            SensorBank(served.network, self.ids).sense(1, np.zeros((1, self.ids.size)))

    @property
    def learns(self) -> bool:
        return bool(self.bank and getattr(self.bank.rule, "learns", False))

    def successor(self, served: Served, claimed: Mask) -> "ClientSensors":
        """Fresh sensors for the same rows, after a reload or to hold others. They go by their names."""
        offered, roster = self.offered, served.description.roster
        if roster.groups != self.roster.groups:
            found = (roster.find(self.roster[sensor]) if sensor >= 0 else () for sensor in offered.tolist())
            offered = np.array([numbers[0] if len(numbers) == 1 else -1 for numbers in found])
        if not (claimed & (offered >= 0)).any():
            raise InputError(
                f"The server's scenario no longer has {in_words(self.roster, self.ids)}. "
                "Put them back, or feed others."
            )
        return ClientSensors(served, offered, claimed, uncensored=not self.bank)

    def learnt(self, whole: bool = False) -> Learnt | None:
        """The filters' memory and the rule's lasting one; or with `whole`, what an alarm restarts as well."""
        if not self.bank or self.seen is None:
            return None
        memory = self._memory(whole)
        return Learnt(self.seen, self._keys if memory else [], memory)

    def restore(self, learnt: Learnt | None) -> None:
        """Sensors that it has nothing for, or whose settings have changed, stay as they are."""
        if learnt and learnt.memory:
            learnt.copy_to(self._memory(whole=True), self._keys)
            self.seen = learnt.slot

    def rejoin(self, last: SlotClosed) -> None:
        """Start afresh after the slot `last`, as after an alarm. The filter goes on, as the readings do."""
        self._history.clear()
        if self.bank:
            lasting = self._memory(whole=False)
            self.bank = brief(SensorBank(self.served.network, self.ids), last)
            self.bank.restore(lasting)

    def pass_over(self, slot: int, readings: Floats) -> None:
        """Let the filter and the lasting memory see readings whose slot is gone, unless they have."""
        if not self.bank or slot <= (self.seen or 0):
            return
        self._history.clear()
        self._come_to(slot)
        if getattr(self.bank.rule, "lasting", ()):
            self.bank.sense(slot, readings[None, self._places])
        elif self.bank.whitening:
            self.bank.whitening.apply(self.bank.memories["filter"], readings[None, self._places])

    def sense(self, slot: int, readings: Floats) -> Transmission:
        if not self._history or slot >= self._history[-1].first + self._stretch_slots:
            self._history.append(_Stretch(slot, self.bank.snapshot() if self.bank else {}, self.seen))
        self._history[-1].given.append((slot, readings))
        self._come_to(slot)
        held = readings[None, self._places]
        if self.bank:
            return self.bank.sense(slot, held)
        present = np.isfinite(held)
        return Transmission(Packets(present, held), np.zeros((1, 1), np.int64), ~present)

    def hear(self, closed: SlotClosed) -> None:
        if self.bank:
            hear(self.bank, closed)
            if self._history:
                self._history[-1].given.append(closed)

    def settle(self, slot: int) -> None:
        """The server has stored this slot, so there will be no going back to it."""
        while len(self._history) > 1 and self._history[1].first <= slot + 1:
            self._history.popleft()

    def rewind(self, slot: int) -> list[tuple[int, Floats]]:
        """Go back to just before `slot`, and give the slots and readings that are undone."""
        history, self._history = self._history, deque()
        undone = []
        if history:
            self.seen = history[0].seen
            if self.bank:
                self.bank.restore(history[0].state)
        for given in (given for stretch in history for given in stretch.given):
            if isinstance(given, SlotClosed):
                if given.slot < slot:
                    self.hear(given)
            elif given[0] < slot:
                self.sense(*given)
            else:
                undone.append(given)
        return undone

    def requests(self, slot: int, sent: Transmission, now_ns: int) -> list[AttachRequest]:
        """Requests that each fit a message. A silent slot has none."""
        return [
            AttachRequest(batch=SampleBatch.FromString(encode_batch(slot, piece, ids, now_ns)))
            for ids, piece in self._pieces(sent)
            if piece.packets.send.any() or (piece.missing is not None and piece.missing.any())
        ]

    def _come_to(self, slot: int) -> None:
        """A filter that follows a cycle must know of the slots that it was not shown."""
        if self.seen and slot > self.seen + 1 and self.learns and self.bank and self.bank.whitening:
            self.bank.whitening.skip(self.bank.memories["filter"], slot - self.seen - 1)
        self.seen = slot

    def _memory(self, whole: bool) -> Memory:
        """The bank's own arrays, under the names of its snapshots."""
        assert self.bank
        filtering, rule = self.bank.memories["filter"], self.bank.memories["rule"]
        kept = rule if whole else getattr(self.bank.rule, "lasting", ())
        return {f"filter.{n}": filtering[n] for n in filtering} | {f"rule.{n}": rule[n] for n in kept}

    @cached_property
    def _keys(self) -> list[str]:
        assert self.served.scenario
        return keys_of(self.served.scenario, self.roster, self.ids)

    def _pieces(self, sent: Transmission) -> Iterator[tuple[Ints, Transmission]]:
        packets = sent.packets
        step = MESSAGE_BYTES // (
            _SAMPLE_BYTES + (0 if packets.earlier is None else 8 * packets.earlier.shape[2])
        )
        if self.ids.size <= step:
            yield self.ids, sent
            return
        strategy = np.broadcast_to(sent.strategy, packets.send.shape)
        for start in range(0, self.ids.size, step):
            part = slice(start, start + step)
            piece = Packets(packets.send[:, part], packets.value[:, part])
            if packets.earlier is not None and packets.earlier_count is not None:
                piece.earlier, piece.earlier_count = packets.earlier[:, part], packets.earlier_count[:, part]
            missing = None if sent.missing is None else sent.missing[:, part]
            yield self.ids[part], Transmission(piece, strategy[:, part], missing)
