"""A network on Ray actors. The driver starts them, asks for a leg at a time, and repairs what fails."""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.results.histogram import Histogram
from testbed.results.journal import Trace
from testbed.results.meters import join_counts
from testbed.results.result import ActorInfo, Percentiles
from testbed.runtime.backend import Backend, Leg
from testbed.runtime.checkpoint import Cadence
from testbed.runtime.ray.actor_pool import ActorPool, Value
from testbed.runtime.ray.embedded.probe import uses_tls
from testbed.runtime.ray.placement import addresses
from testbed.runtime.roles.layout import Layout, Seat
from testbed.runtime.roles.role import nest, unnest

log = logging.getLogger(__name__)


class RayBackend(Backend):
    """Random numbers are addressed by slot, so going back to a snapshot and on again changes nothing."""

    def __init__(self, network: Network, layout: Layout, snapshot: Memory | None, sockets: bool) -> None:
        self.network, self.layout, self.sensor_actors = network, layout, layout.actors
        self.pool = ActorPool(list(layout.top))
        self._sockets = sockets
        self._snapshots = unnest(snapshot or {})
        self._legs_since: list[Leg] = []
        self._cadence = Cadence()

    def start(self) -> None:
        self._recovering(lambda: None)
        self._cadence = Cadence()

    def advance(self, leg: Leg) -> Trace:
        if self._cadence.is_due():
            self.snapshot()
        trace = self._recovering(lambda: self._run(leg))
        self._legs_since.append(leg)
        return trace

    def snapshot(self) -> Memory:
        with self._cadence.timing():
            taken = self._recovering(lambda: self.pool.call("snapshot"))
        self._snapshots, self._legs_since = {seat.name: state for seat, state in taken.items()}, []
        return nest(self._snapshots)

    def counts(self, slots: int) -> Memory:
        return join_counts(self._recovering(lambda: self.pool.call("counts", slots)).values())

    def actors(self) -> list[ActorInfo]:
        latency: dict[Seat, Percentiles | None] = {}
        for seat, times in self._recovering(lambda: self.pool.call("latencies")).items():
            latency |= zip(seat.below, map(Percentiles.of, map(Histogram, times)), strict=False)
        hosts = addresses()
        return [
            ActorInfo(
                name=seat.name,
                node=hosts[self.pool.nodes[seat]],
                sensors=len(seat.sensors) if seat.kind == "sensors" else 0,
                latency_ms=latency.get(seat),
                node_id=self.pool.nodes[seat],
                restarts=self.pool.restarts[seat],
            )
            for seat in self.pool.seats
        ]

    def _recovering(self, step: Callable[[], Value]) -> Value:
        return self.pool.recovering(step, self._catch_up)

    def _catch_up(self) -> None:
        self.pool.load(
            lambda seat: (self.layout.cast(seat, self.network), self._snapshots.get(seat.name)),
            secrets.token_bytes(32),
        )
        self._connect()
        for leg in self._legs_since:
            self._run(leg)

    def _connect(self) -> None:
        pool, actors, nodes = self.pool, self.pool.actors, self.pool.nodes
        listening = pool.seats[1:] if self._sockets else ()
        ports = pool.results({seat: actors[seat].listen.remote() for seat in listening})
        connecting = {
            seat: actors[seat].connect.remote(
                [actors[below] for below in seat.below],
                [ports[below] for below in seat.below if ports],
                {line for line, below in enumerate(seat.below) if nodes[below] != nodes[seat]},
            )
            for seat in pool.seats
            if seat.below
        }
        if not all(pool.results(connecting).values()) and self._sockets:
            log.warning("Some actors cannot reach each other's ports, and will use Ray's slower calls.")

    def _run(self, leg: Leg) -> Trace:
        pool, top = self.pool, self.layout.top
        if leg.readings is not None:
            hosting = (seat for seat in pool.seats if seat.kind == "sensors")
            first, rows = leg.slots.start, leg.readings
            pool.results({s: pool.actors[s].feed.remote(first, rows[:, s.part]) for s in hosting})
        advancing = pool.actors[top].advance.remote(replace(leg, readings=None))
        trace: Trace = pool.results({top: advancing})[top]
        return trace


@contextmanager
def ray_backend(
    network: Network, layout: Layout, snapshot: Memory | None = None, sockets: bool = True
) -> Iterator[RayBackend]:
    """Actors on the Ray that this process is connected to, ready to go on from `snapshot`."""
    # Plain sockets would go round the encryption that the cluster's owner asked for.
    backend = RayBackend(network, layout, snapshot, sockets and not uses_tls())
    try:
        backend.start()
        yield backend
    finally:
        backend.pool.dismiss()
