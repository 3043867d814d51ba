"""What it takes to rebuild the simulated sensors: a snapshot of them, and the broadcasts since."""

import numpy as np

from testbed.core.scheme import Memory
from testbed.runtime.roles.role import nest, unnest
from testbed.v1.actors_pb2 import Tick
from testbed.v1.fusion_pb2 import SlotClosed
from testbed.v1.messages_pb2 import StrategyUpdate


class ReplayLog:
    def __init__(self) -> None:
        self.slot = 0
        self.states: dict[str, Memory] = {}
        """Each actor's snapshot, taken once it had heard of `slot`. Empty if nothing is simulated."""
        self._updates: dict[int, StrategyUpdate] = {}

    def note(self, closed: SlotClosed) -> None:
        if self.states and closed.HasField("update"):
            self._updates[closed.slot] = closed.update

    def rebase(self, slot: int, states: dict[str, Memory]) -> None:
        self.slot, self.states = slot, states
        self._updates = {closed: update for closed, update in self._updates.items() if closed > slot}

    def forget(self) -> None:
        self.states, self._updates = {}, {}

    def tick(self, closed: int, opened: int = 0) -> bytes:
        """What tells an actor of the slot `closed`, and has it sense the slot `opened`."""
        return Tick(closed=closed, update=self._updates.get(closed), opened=opened).SerializeToString()

    def snapshot(self) -> Memory:
        updates = {str(slot): np.frombuffer(self.tick(slot), np.uint8) for slot in self._updates}
        return nest({"own": {"slot": np.array(self.slot)}, "ticks": updates, "states": nest(self.states)})

    def restore(self, snapshot: Memory) -> None:
        parts = unnest(snapshot)
        self.slot, self.states = int(parts["own"]["slot"]), unnest(parts.get("states", {}))
        ticks = (Tick.FromString(tick.tobytes()) for tick in parts.get("ticks", {}).values())
        self._updates = {tick.closed: tick.update for tick in ticks}
