"""The whole network in this process."""

from testbed.core.copies import Copies
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.results.journal import Trace
from testbed.results.meters import Meters, join_counts
from testbed.results.result import ActorInfo
from testbed.runtime.backend import Backend, Leg
from testbed.runtime.roles.layout import Layout
from testbed.runtime.roles.role import Readings, nest, unnest, warm_bank, warm_center
from testbed.runtime.roles.transport import InProcessTransport


class LocalBackend(Copies, Backend):
    """Packet fidelity, with arrays handed over in place of messages."""

    def __init__(self, network: Network, snapshot: Memory | None = None) -> None:
        super().__init__(network)
        self.meters = Meters(network)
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
            sent, passage, outcome = self.step(slot, self._readings.of(slot))
            self.meters.record(slot, sent, passage, outcome)
            if leg.stop_at_alarm and outcome.alarm.item():
                break
        return self.meters.drain()

    def counts(self, slots: int) -> Memory:
        return self.meters.counts() | {name: count[0] for name, count in self.bank.counts(slots).items()}

    def snapshot(self) -> Memory:
        return nest({name: part.snapshot() for name, part in self._parts.items()})

    def actors(self) -> list[ActorInfo]:
        return []


class RoleBackend(Backend):
    """The roles that actors would play, and the same messages between them."""

    def __init__(self, network: Network, layout: Layout, snapshot: Memory | None = None) -> None:
        self._top, self.sensor_actors = layout.top, layout.actors
        self._roles = {seat: layout.cast(seat, network) for seat in layout.top}
        states = unnest(snapshot or {})
        for seat, role in self._roles.items():
            role.warm_up()
            role.connect(InProcessTransport([self._roles[below].answer for below in seat.below]))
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
