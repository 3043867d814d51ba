"""Which actors a run has, and what each is responsible for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal

from testbed.core.network import Network
from testbed.runtime.options import Fidelity
from testbed.runtime.roles.blocks import BlockFusion, BlockRelay, BlockSensors, block_slots
from testbed.runtime.roles.packets import PacketFusion, PacketRelay, PacketSensors, RelayedFusion
from testbed.runtime.roles.role import Role

Kind = Literal["fusion", "relay", "sensors"]

ACTOR_EACH_UP_TO = 6
"""A network of up to this many sensors gets an actor for each."""

SENSORS_WORTH_AN_ACTOR = 5000


@dataclass(frozen=True)
class Seat:
    """A place in the tree of actors. It outlasts the actor that fills it."""

    name: str
    kind: Kind
    sensors: range
    below: tuple["Seat", ...] = field(default=(), compare=False)

    @property
    def part(self) -> slice:
        return slice(self.sensors.start, self.sensors.stop)

    def __iter__(self) -> Iterator["Seat"]:
        """This seat and all below it, each kind in the order of its sensors."""
        yield self
        for seat in self.below:
            yield from seat


@dataclass(frozen=True)
class Layout:
    sensors: int
    fidelity: Fidelity
    actors: int
    relays: int = 0
    block: int | None = None
    """Slots in a block, in place of the number that suits the cache."""

    @cached_property
    def top(self) -> Seat:
        seats = [Seat(f"sensors-{n}", "sensors", part) for n, part in _split(self.sensors, self.actors)]
        if self.relays:
            groups = [(n, seats[group.start : group.stop]) for n, group in _split(self.actors, self.relays)]
            seats = [
                Seat(f"relay-{n}", "relay", range(group[0].sensors.start, group[-1].sensors.stop), (*group,))
                for n, group in groups
            ]
        return Seat("fusion", "fusion", range(self.sensors), (*seats,))

    def cast(self, seat: Seat, network: Network) -> Role:
        """A fresh role for `seat`, holding only its own part of the network."""
        match self.fidelity, seat.kind:
            case "block", "sensors":
                return BlockSensors(network, seat.part)
            case "block", "relay":
                return BlockRelay()
            case "block", _:
                return BlockFusion(network, self.block or block_slots(-(-self.sensors // self.actors)))
            case _, "sensors":
                return PacketSensors(network, seat.part)
            case _, "relay":
                return PacketRelay(network, seat.part, len(seat.below))
        return RelayedFusion(network) if self.relays else PacketFusion(network, seat.part, len(seat.below))


def usual_actors(sensors: int, cpus: int) -> int:
    if sensors <= ACTOR_EACH_UP_TO:
        return sensors
    return max(2, min(cpus, sensors // SENSORS_WORTH_AN_ACTOR))


def _split(count: int, parts: int) -> Iterator[tuple[int, range]]:
    edges = (count * n // parts for n in range(parts + 1))
    return enumerate(range(start, stop) for start, stop in pairwise(edges))
