"""The work of one actor, free of Ray. Roles form a tree: fusion, then any relays, then sensors."""

from collections.abc import Collection, Mapping

from testbed.core.arrays import Floats, Ints
from testbed.core.memory import Stateful
from testbed.core.scheme import Memory
from testbed.network.trace import Trace
from testbed.runtime.carrier import Leg
from testbed.runtime.lines import CLOCK_REQUEST, Lines, tell_time


class Role:
    """Between legs no message is under way, and `snapshot` is the role's whole state."""

    parts: Mapping[str, Stateful] = {}
    lines: Lines

    def connect(self, lines: Lines, remote: Collection[int] = ()) -> None:
        """Take the lines to the roles below. Those numbered in `remote` lead to other clocks."""
        self.lines = lines

    def warm_up(self) -> None:
        """Load compiled code now, so that the first slot is not timed with it."""

    def advance(self, leg: Leg) -> Trace:
        """Run a leg. Only the role at the top does."""
        raise NotImplementedError

    def answer(self, request: bytes) -> bytes:
        """Answer the role above."""
        return tell_time() if request == CLOCK_REQUEST else self.respond(request)

    def respond(self, request: bytes) -> bytes:
        raise NotImplementedError

    def look_ahead(self) -> None:
        """Do what can be done while the role above is busy with the last answer."""

    def feed(self, first_slot: int, readings: Floats) -> None:
        """Take a leg's recorded readings for this role's sensors. Only sensor roles do."""
        raise NotImplementedError

    def counts(self, slots: int) -> Memory:
        """This role's share of `Carrier.counts`."""
        return {}

    def latencies(self) -> list[Ints]:
        """For each line, a histogram's counts of the times its samples took; none if not measured."""
        return []

    def snapshot(self) -> Memory:
        return nest({name: part.snapshot() for name, part in self.parts.items()})

    def restore(self, snapshot: Memory) -> None:
        for name, memory in unnest(snapshot).items():
            self.parts[name].restore(memory)


def nest(memories: Mapping[str, Memory]) -> Memory:
    """Several memories as one, with names such as `outer/inner`."""
    return {
        f"{outer}/{inner}": array for outer, memory in memories.items() for inner, array in memory.items()
    }


def unnest(memory: Memory) -> dict[str, Memory]:
    memories: dict[str, Memory] = {}
    for name, array in memory.items():
        outer, inner = name.split("/", 1)
        memories.setdefault(outer, {})[inner] = array
    return memories
