"""The roles of packet fidelity: the real protocol, one round trip a slot."""

import time
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.fusion_center import FusionCenter, Outcome
from testbed.core.network import Network
from testbed.core.scheme import Memory, Sensors
from testbed.core.schemes.cusum_ac import Censor, CusumRule
from testbed.core.sensors import SensorBank, Transmission
from testbed.core.state import Stateful
from testbed.results.histogram import Histogram
from testbed.results.journal import Trace
from testbed.results.meters import Meters, Totals
from testbed.runtime.backend import Leg
from testbed.runtime.roles.role import CensoredReadings, Readings, Role, warm_bank, warm_center
from testbed.runtime.roles.transport import Transport, clock_offsets
from testbed.v1.actors_pb2 import Tick
from testbed.v1.messages_pb2 import SampleBatch
from testbed.wire.codec import add_sums, encode_batch, encode_sums, from_update, gather, to_update, warm_codec

RESYNCHRONIZE_SECONDS = 1.0
"""Clocks drift apart by some tens of microseconds a second."""


class PacketSensors(Role):
    """Answers each tick with the samples that pass the censor. The others never leave."""

    def __init__(self, network: Network, part: Ints | slice) -> None:
        self.bank = SensorBank(network, part)
        self.parts = {"bank": self.bank}
        only_censors = network.scheme.plain_ladder and type(self.bank.rule) is Censor
        self._works_ahead = only_censors and not self.bank.downlink and self.bank.draws_ahead
        """Such sensors remember nothing, so they may judge the next slot before they hear of this one."""
        self._readings = (CensoredReadings if self._works_ahead else Readings)(self.bank)
        self._next_slot = 0
        self._ready: tuple[int, bytes] = (0, b"")

    def warm_up(self) -> None:
        warm_bank(self.bank)
        warm_codec()

    def respond(self, request: bytes) -> bytes:
        tick = Tick.FromString(request)
        if tick.closed:
            update = tick.update if tick.HasField("update") else None
            self.bank.hear(tick.closed, from_update(update))
            if update:
                self._ready = (0, b"")
        if not tick.opened:
            return b""
        self._next_slot = tick.opened + 1
        batch = self._ready[1] if self._ready[0] == tick.opened else self._sense(tick.opened)
        return batch + SampleBatch(sent_at_ns=time.time_ns()).SerializeToString()

    def look_ahead(self) -> None:
        if (slot := self._next_slot) and slot != self._ready[0]:
            is_drawn = self._readings.of(slot) is not None
            if is_drawn and self._works_ahead:
                self._ready = (slot, self._sense(slot))

    def _sense(self, slot: int) -> bytes:
        return encode_batch(slot, self._readings.sense(slot), self.bank.sensors.ids)

    def feed(self, first_slot: int, readings: Floats) -> None:
        self._readings.feed(first_slot, readings)

    def counts(self, slots: int) -> Memory:
        return {name: count[0] for name, count in self.bank.counts(slots).items()}


class Inbox(Stateful):
    """Takes in a slot's batches from the sensor actors, and times each on its way."""

    def __init__(self, sensors: Sensors, senders: int) -> None:
        self._first, self._size = int(sensors.ids[0]), sensors.ids.size
        self.memories = {"times": {"latency": np.stack([Histogram().counts] * senders)}}
        self.remote: Collection[int] = ()
        self._offsets: dict[int, int] = {}
        self._synchronized = -np.inf

    @property
    def latencies(self) -> Ints:
        return self.memories["times"]["latency"]

    def synchronize(self, transport: Transport) -> None:
        if self.remote and time.monotonic() - self._synchronized > RESYNCHRONIZE_SECONDS:
            self._offsets = {line: ns for line, ns in clock_offsets(transport).items() if line in self.remote}
            self._synchronized = time.monotonic()

    def take(self, transport: Transport, strategy: Ints) -> Transmission:
        batches = []
        for line, serialized in transport.receive():
            batches.append(batch := SampleBatch.FromString(serialized))
            under_way_ns = time.time_ns() - batch.sent_at_ns + self._offsets.get(line, 0)
            Histogram(self.latencies[line]).add(under_way_ns / 1e6, len(batch.sensors))
        return gather(batches, self._size, strategy, self._first)


class _Receiver(Role):
    """A role that the samples of `part` come to."""

    def __init__(self, network: Network, part: slice, senders: int) -> None:
        self.center = FusionCenter(_only(network, part))
        self.meters = Meters(network, part)
        self.inbox = Inbox(self.center.sensors, senders)
        self.parts = {"center": self.center, "meters": self.meters, "inbox": self.inbox}

    def connect(self, transport: Transport, remote: Collection[int] = ()) -> None:
        self.transport, self.inbox.remote = transport, remote

    def warm_up(self) -> None:
        warm_center(self.center)
        warm_codec()
        self.meters.warm_up()

    def counts(self, slots: int) -> Memory:
        return self.meters.counts() | {"latency": self.inbox.latencies.sum(axis=0)}

    def latencies(self) -> list[Ints]:
        return list(self.inbox.latencies)


class _Clock(Role):
    """The role at the top, which opens each slot as it closes the one before."""

    meters: Meters

    def advance(self, leg: Leg) -> Trace:
        self.transport.send(Tick(opened=leg.slots.start).SerializeToString())
        for slot in leg.slots:
            outcome = self.close(slot)
            last = slot == leg.slots[-1] or (leg.stop_at_alarm and outcome.alarm.item())
            tick = Tick(closed=slot, update=to_update(slot, outcome.feedback), opened=0 if last else slot + 1)
            self.transport.send(tick.SerializeToString())
            self.record(slot, outcome)  # while the sensors work
            if last:
                break
        list(self.transport.receive())
        return self.meters.drain()

    def close(self, slot: int) -> Outcome:
        raise NotImplementedError

    def record(self, slot: int, outcome: Outcome) -> None:
        raise NotImplementedError


class PacketFusion(_Receiver, _Clock):
    """The fusion center, with the sensor actors right below it."""

    def advance(self, leg: Leg) -> Trace:
        self.inbox.synchronize(self.transport)
        return super().advance(leg)

    def close(self, slot: int) -> Outcome:
        self._sent = self.inbox.take(self.transport, self.center.strategy)
        self._passage, outcome = self.center.close(slot, self._sent)
        return outcome

    def record(self, slot: int, outcome: Outcome) -> None:
        self.meters.record(slot, self._sent, self._passage, outcome)


class PacketRelay(_Receiver):
    """Takes the fusion center's place for a group of sensor actors, and passes on their sums."""

    def respond(self, request: bytes) -> bytes:
        tick = Tick.FromString(request)
        if not tick.closed:
            self.inbox.synchronize(self.transport)
        self.transport.send(request)
        if tick.HasField("update"):
            self.center.memories["own"]["strategy"] = np.array([tick.update.strategy])
        if not tick.opened:
            list(self.transport.receive())
            return b""
        sent = self.inbox.take(self.transport, self.center.strategy)
        passage, received = self.center.receive(tick.opened, sent)
        evidence = _cusum(self.center).silence.weigh(received).item()
        return encode_sums(np.array([evidence, *self.meters.count(tick.opened, sent, passage)]))


class RelayedFusion(_Clock):
    """The fusion center above relays. It sees no sensor, so its work does not grow with their number."""

    def __init__(self, network: Network) -> None:
        self.center, self.meters = FusionCenter(_only(network, slice(1))), Meters(network, slice(0))
        self.parts = {"center": self.center}

    def close(self, slot: int) -> Outcome:
        evidence, *totals = add_sums(answer for _, answer in self.transport.receive())
        self._totals = Totals(*(total.item() for total in totals))
        return self.center.conclude(slot, _cusum(self.center).advance(self.center.memories["rule"], evidence))

    def record(self, slot: int, outcome: Outcome) -> None:
        self.meters.log(slot, self._totals, outcome)


def _only(network: Network, part: slice) -> Network:
    """The network as a fusion center that serves only `part` sees it."""
    if len(range(network.size)[part]) == network.size:
        return network
    return replace(network, sensors=network.sensors.take(part), link=network.link and network.link.take(part))


def _cusum(center: FusionCenter) -> CusumRule:
    assert isinstance(center.rule, CusumRule), "relays are refused for other schemes"
    return center.rule
