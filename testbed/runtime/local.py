"""The whole network in this process."""

from testbed.core.bank import SensorBank
from testbed.core.center import FusionCenter
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.network.meters import Meters, join_counts
from testbed.network.result import ActorInfo
from testbed.network.trace import Trace
from testbed.runtime.carrier import Carrier, Leg
from testbed.runtime.layout import Layout
from testbed.runtime.lines import InProcessLines
from testbed.runtime.readings import Readings
from testbed.runtime.role import nest, unnest
from testbed.runtime.warmup import warm_bank, warm_center


class LocalCarrier(Carrier):
    """Packet fidelity, with arrays handed over in place of messages."""

    def __init__(self, network: Network, snapshot: Memory | None = None) -> None:
        self.bank, self.center, self.meters = SensorBank(network), FusionCenter(network), Meters(network)
        self._parts = {"bank": self.bank, "center": self.center, "meters": self.meters}
        for name, state in unnest(snapshot or {}).items():
            self._parts[name].restore(state)
        self._readings = Readings(self.bank)
        warm_bank(self.bank)
        warm_center(self.center)
        self.meters.warm_up()

    def advance(self, leg: Leg) -> Trace:
        if leg.readings is not None:
            self._readings.feed(leg.slots.start, leg.readings)
        for slot in leg.slots:
            sent = self.bank.sense(slot, self._readings.of(slot))
            passage, outcome = self.center.close(slot, sent)
            self.meters.record(slot, sent, passage, outcome)
            self.bank.hear(slot, outcome.feedback)
            if leg.stop_at_alarm and outcome.alarm.item():
                break
        return self.meters.drain()

    def counts(self, slots: int) -> Memory:
        return self.meters.counts() | {name: count[0] for name, count in self.bank.counts(slots).items()}

    def snapshot(self) -> Memory:
        return nest({name: part.snapshot() for name, part in self._parts.items()})

    def actors(self) -> list[ActorInfo]:
        return []


class RoleCarrier(Carrier):
    """The roles that actors would play, and the same messages between them."""

    def __init__(self, network: Network, layout: Layout, snapshot: Memory | None = None) -> None:
        self._top, self.sensor_actors = layout.top, layout.actors
        self._roles = {seat: layout.cast(seat, network) for seat in layout.top}
        states = unnest(snapshot or {})
        for seat, role in self._roles.items():
            role.warm_up()
            role.connect(InProcessLines([self._roles[below].answer for below in seat.below]))
            if seat.name in states:
                role.restore(states[seat.name])

    def advance(self, leg: Leg) -> Trace:
        for seat, role in self._roles.items():
            if leg.readings is not None and seat.kind == "sensors":
                role.feed(leg.slots.start, leg.readings[:, seat.part])
        return self._roles[self._top].advance(leg)

    def counts(self, slots: int) -> Memory:
        return join_counts(role.counts(slots) for role in self._roles.values())

    def snapshot(self) -> Memory:
        return nest({seat.name: role.snapshot() for seat, role in self._roles.items()})

    def actors(self) -> list[ActorInfo]:
        return []
