"""The simulated part of a mixed network: sensor actors on Ray, which join the server as one more source."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.scheme import Memory
from testbed.errors import RunError
from testbed.live.joining import brief
from testbed.live.limits import Refusal
from testbed.live.security import digest
from testbed.live.server.hub import CHECKPOINT_SECONDS, Hub
from testbed.live.server.source import Claim, Kind
from testbed.live.server.streams import Session
from testbed.runtime.capacity import check_actors_fit, free_bytes
from testbed.runtime.ray.actor_pool import ActorPool
from testbed.runtime.ray.placement import live_cpus
from testbed.runtime.roles.layout import Seat, usual_actors
from testbed.runtime.roles.packets import PacketSensors
from testbed.v1.actors_pb2 import Tick
from testbed.v1.fusion_pb2 import AttachRequest
from testbed.v1.messages_pb2 import SampleBatch


class Simulation:
    """A lost actor, or a restarted server, rebuilds its sensors from the replay log, to the same result."""

    def __init__(self, hub: Hub, ids: Ints, actors: int | None) -> None:
        self._hub, self._ids, self._replay_log = hub, ids, hub.replay_log
        actors = actors or usual_actors(ids.size, int(sum(live_cpus().values())))
        check_actors_fit(actors, free_bytes() * len(live_cpus()))
        # A seat's name covers its sensors, so that a stored snapshot is never put to other ones.
        self._parts = {
            Seat(f"sensors-{digest(part.tobytes())[:8]}", "sensors", range(part[0], part[-1] + 1)): part
            for part in np.array_split(ids, actors)
        }
        if self._replay_log.states.keys() != {seat.name for seat in self._parts}:
            last = hub.detector.last
            roles = {seat: self._role(seat) for seat in self._parts}
            for role in roles.values():
                brief(role.bank, last)
            self._replay_log.rebase(last.slot, {seat.name: role.snapshot() for seat, role in roles.items()})
            hub.checkpoint()
        self._pool = ActorPool(list(self._parts))
        self._sensed: int | None = None
        """The slot that the actors last sensed. None if they have just been loaded."""
        self.close = self._pool.dismiss

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Load the actors, and keep them sensing for as long as the block lasts."""
        first = await asyncio.to_thread(self._sense, self._hub.open.slot)
        session = self._hub.attach(Claim("simulated", self._ids), Kind.SIMULATED)
        task = asyncio.create_task(self._keep_up(session, first))
        try:
            yield
        finally:
            task.cancel()

    async def _keep_up(self, session: Session, batches: list[bytes]) -> None:
        hub, slot, rebased = self._hub, session.source.first_slot, time.monotonic()
        try:
            while not session.ended.done():
                self._hand_in(session, slot, batches)
                while hub.open.slot == slot and not session.ended.done():
                    session.stirred.clear()
                    await session.stirred.wait()
                session.outbox.clear()
                slot = hub.open.slot
                states: dict[str, Memory] = {}
                due = time.monotonic() > rebased + CHECKPOINT_SECONDS
                batches = await asyncio.to_thread(self._sense, slot, states if due else None)
                if states:
                    self._replay_log.rebase(slot - 1, states)
                    rebased = time.monotonic()
            hub.stop(RunError("The simulated sensors fell far behind the clock. Raise --slot-ms."))
        except Refusal as refusal:
            hub.stop(RunError(f"A simulated sensor sent what no sensor may: {refusal}"))
        except Exception as error:
            hub.stop(error)

    def _hand_in(self, session: Session, slot: int, batches: list[bytes]) -> None:
        for batch in map(SampleBatch.FromString, batches):
            if batch.sensors or batch.missing:
                self._hub.receive(session, AttachRequest(batch=batch))
        self._hub.receive(session, AttachRequest(watermark=slot))

    def _sense(self, slot: int, states: dict[str, Memory] | None = None) -> list[bytes]:
        """Each actor's batch for `slot`. `states` is filled with their snapshots from just before it."""
        return self._pool.recovering(partial(self._try_sensing, slot, states), partial(self._load, slot - 1))

    def _try_sensing(self, slot: int, states: dict[str, Memory] | None) -> list[bytes]:
        pool, replay_log = self._pool, self._replay_log
        # More than one slot is untold if the wall clock has run ahead.
        untold = range(0) if self._sensed is None else range(self._sensed, slot)
        self._sensed = slot
        for closed in untold if states is not None else untold[:-1]:
            pool.call("answer", b"", replay_log.tick(closed))
        if states is not None:
            states |= {seat.name: state for seat, state in pool.call("snapshot").items()}
        closed = untold[-1] if untold and states is None else 0
        return list(pool.call("answer", b"", replay_log.tick(closed, slot)).values())

    def _load(self, last_closed: int) -> None:
        """Give every actor its sensors as they stood after that slot."""

        def cast(seat: Seat) -> tuple[PacketSensors, Memory]:
            role = self._role(seat)
            role.restore(self._replay_log.states[seat.name])
            for slot in range(self._replay_log.slot + 1, last_closed + 1):
                role.respond(Tick(opened=slot).SerializeToString())
                role.respond(self._replay_log.tick(slot))
            return self._role(seat), role.snapshot()

        self._sensed = None
        self._pool.load(cast)

    def _role(self, seat: Seat) -> PacketSensors:
        return PacketSensors(self._hub.network, self._parts[seat])
