"""A network on Ray actors. The driver starts them, asks for a leg at a time, and repairs what fails."""

import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.errors import RunError
from testbed.network.histogram import Histogram
from testbed.network.meters import join_counts
from testbed.network.result import ActorInfo, Percentiles
from testbed.network.trace import Trace
from testbed.runtime.cadence import Cadence
from testbed.runtime.carrier import Carrier, Leg
from testbed.runtime.layout import Layout, Seat
from testbed.runtime.packing import pack
from testbed.runtime.placement import addresses
from testbed.runtime.role import nest, unnest
from testbed.runtime.troupe import Troupe

log = logging.getLogger(__name__)

Value = TypeVar("Value")

MOST_ATTEMPTS = 4
"""How often one step is tried, with lost actors replaced in between, before the run is given up."""

MOST_BYTES_UNDER_WAY = 64 * 2**20
"""Ray's object store never gives back memory that it has once used, so large roles go one at a time."""


class RayCarrier(Carrier):
    """Random numbers are addressed by slot, so going back to a snapshot and on again changes nothing."""

    def __init__(self, network: Network, layout: Layout, snapshot: Memory | None, sockets: bool) -> None:
        self.network, self.layout, self.sensor_actors = network, layout, layout.actors
        self.troupe = Troupe(list(layout.top))
        self._sockets = sockets
        self._snapshots = unnest(snapshot or {})
        self._legs_since: list[Leg] = []
        self._cadence = Cadence()
        self._in_step = False

    def start(self) -> None:
        self._surely(lambda: None)
        self._cadence = Cadence()

    def advance(self, leg: Leg) -> Trace:
        if self._cadence.is_due():
            self.snapshot()
        trace = self._surely(lambda: self._run(leg))
        self._legs_since.append(leg)
        return trace

    def snapshot(self) -> Memory:
        with self._cadence.timing():
            taken = self._surely(lambda: self.troupe.call("snapshot"))
        self._snapshots, self._legs_since = {seat.name: state for seat, state in taken.items()}, []
        return nest(self._snapshots)

    def counts(self, slots: int) -> Memory:
        return join_counts(self._surely(lambda: self.troupe.call("counts", slots)).values())

    def actors(self) -> list[ActorInfo]:
        latency: dict[Seat, Percentiles | None] = {}
        for seat, times in self._surely(lambda: self.troupe.call("latencies")).items():
            latency |= zip(seat.below, map(Percentiles.of, map(Histogram, times)), strict=False)
        hosts = addresses()
        return [
            ActorInfo(
                name=seat.name,
                node=hosts[self.troupe.nodes[seat]],
                sensors=len(seat.sensors) if seat.kind == "sensors" else 0,
                latency_ms=latency.get(seat),
                node_id=self.troupe.nodes[seat],
                restarts=self.troupe.restarts[seat],
            )
            for seat in self.troupe.seats
        ]

    def _surely(self, step: Callable[[], Value]) -> Value:
        """Do `step`. If an actor is lost, replace it, bring everyone back to this point, and try again."""
        for attempt in range(MOST_ATTEMPTS):
            try:
                if attempt:
                    self.troupe.mend()
                if not self._in_step:
                    self._catch_up()
                return step()
            except ConnectionError:
                self._in_step = False
        self.troupe.roll_call()
        raise RunError(
            f"Gave up after {MOST_ATTEMPTS} attempts at the same slots: {self.troupe.last_loss}. "
            "Check the nodes' free memory and Ray's logs, or use --runtime local."
        )

    def _catch_up(self) -> None:
        self._hand_out_roles()
        self.troupe.call("warm_up")
        self._connect()
        for leg in self._legs_since:
            self._run(leg)
        self._in_step = True

    def _hand_out_roles(self) -> None:
        troupe, secret = self.troupe, secrets.token_bytes(32)
        loading, under_way = {}, 0
        for seat in troupe.seats:
            role, snapshot = self._pickle(seat), self._snapshots.get(seat.name)
            loading[seat] = troupe.actors[seat].load.remote(role, snapshot, secret)
            under_way += len(role)
            if under_way > MOST_BYTES_UNDER_WAY or seat == troupe.seats[-1]:
                troupe.results(loading)
                loading, under_way = {}, 0

    def _connect(self) -> None:
        troupe, actors, nodes = self.troupe, self.troupe.actors, self.troupe.nodes
        listening = troupe.seats[1:] if self._sockets else ()
        ports = troupe.results({seat: actors[seat].listen.remote() for seat in listening})
        connecting = {
            seat: actors[seat].connect.remote(
                [actors[below] for below in seat.below],
                [ports[below] for below in seat.below if ports],
                {line for line, below in enumerate(seat.below) if nodes[below] != nodes[seat]},
            )
            for seat in troupe.seats
            if seat.below
        }
        if not all(troupe.results(connecting).values()) and self._sockets:
            log.warning("Some actors cannot reach each other's ports, and will use Ray's slower calls.")

    def _run(self, leg: Leg) -> Trace:
        troupe, top = self.troupe, self.layout.top
        if leg.readings is not None:
            hosting = (seat for seat in troupe.seats if seat.kind == "sensors")
            first, rows = leg.slots.start, leg.readings
            troupe.results({s: troupe.actors[s].feed.remote(first, rows[:, s.part]) for s in hosting})
        advancing = troupe.actors[top].advance.remote(replace(leg, readings=None))
        trace: Trace = troupe.results({top: advancing})[top]
        return trace

    def _pickle(self, seat: Seat) -> bytes:
        role = self.layout.cast(seat, self.network)
        pickled = pack(role)
        role.warm_up()  # on first use, compile once here and not in every actor at the same time
        return pickled


@contextmanager
def ray_carrier(
    network: Network, layout: Layout, snapshot: Memory | None = None, sockets: bool = True
) -> Iterator[RayCarrier]:
    """Actors on the Ray that this process is connected to, ready to go on from `snapshot`."""
    # Plain sockets would go round the encryption that the cluster's owner asked for.
    encrypted = os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")
    carrier = RayCarrier(network, layout, snapshot, sockets and not encrypted)
    try:
        carrier.start()
        yield carrier
    finally:
        carrier.troupe.dismiss()
