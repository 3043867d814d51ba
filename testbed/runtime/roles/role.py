"""The work of one actor, free of Ray.

Theory of operation. Roles form a tree: the fusion center at the top, then any relays, then the sensors.
Only the top acts by itself. It sends one request to all the roles below it and waits for an answer from each;
a relay does the same in turn, and answers with the sum. In packet fidelity the request is a `Tick`, which
closes one slot, carries any broadcast and opens the next, and the answer is that slot's `SampleBatch`. In
block fidelity the request is a `BlockOrder` for many slots, and the answer is their `Sums`.

The driver asks the top for a leg of slots at a time. When a leg ends no message is under way, so the roles'
snapshots are the whole state of the run. If an actor is lost, every role goes back to the last snapshot
and the legs since are run again. They draw the same random numbers, so the result does not change.
"""

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.evidence import as_heard
from testbed.core.fusion_center import FusionCenter
from testbed.core.scheme import Memory, Packets, Reception
from testbed.core.schemes.cusum_ac import Censor
from testbed.core.sensors import SensorBank, Transmission
from testbed.core.state import Stateful
from testbed.results.journal import Trace
from testbed.runtime.backend import Leg
from testbed.runtime.roles.transport import CLOCK_REQUEST, Transport, tell_time


class Role:
    """Between legs no message is under way, and `snapshot` is the role's whole state."""

    parts: Mapping[str, Stateful] = {}
    transport: Transport

    def connect(self, transport: Transport, remote: Collection[int] = ()) -> None:
        """Take the lines to the roles below. Those numbered in `remote` lead to other clocks."""
        self.transport = transport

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
        """This role's share of `Backend.counts`."""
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


_DRAWS_AT_ONCE = 2**16
_MOST_SLOTS_AHEAD = 256


class Readings:
    """Recorded readings once it has been fed; until then simulated ones, drawn several slots at a time."""

    def __init__(self, bank: SensorBank) -> None:
        self._bank = bank
        self._ahead = min(max(_DRAWS_AT_ONCE // bank.sensors.ids.size, 1), _MOST_SLOTS_AHEAD)
        self._slots = range(0)
        self._rows: Floats = np.empty((0, 0))
        self._recorded = False

    def feed(self, first_slot: int, rows: Floats) -> None:
        self._slots, self._rows, self._recorded = range(first_slot, first_slot + len(rows)), rows, True

    def of(self, slot: int) -> Floats | None:
        """What `SensorBank.sense` takes for `slot`."""
        if slot not in self._slots and not self._recorded and self._bank.draws_ahead:
            self._slots = range(slot, slot + self._ahead)
            self._rows = self._bank.draw(np.arange(slot, self._slots.stop))
        if slot not in self._slots:
            return None
        row = slot - self._slots.start
        return self._rows[row : row + 1]

    def sense(self, slot: int) -> Transmission:
        return self._bank.sense(slot, self.of(slot))


class CensoredReadings(Readings):
    """For a plain ladder. What it draws ahead it also censors ahead, under every strategy."""

    _judged = range(0)
    _sends: list[Mask]

    def sense(self, slot: int) -> Transmission:
        bank, readings = self._bank, self.of(slot)
        if self._recorded or self._ahead == 1 or readings is None:
            return bank.sense(slot, readings)
        if self._judged != self._slots:
            assert isinstance(bank.rule, Censor)
            llr, slots = bank.sensors.laws.llr(self._rows), np.array(self._slots)
            coins = cache(lambda: bank.coins(slots))
            self._sends = [] if np.isnan(llr).any() else [one.sends(llr, coins) for one in bank.rule.table]
            self._judged = self._slots
        if not self._sends:
            return bank.sense(slot, readings)
        row, strategy = slot - self._slots.start, bank.memories["own"]["strategy"]
        return Transmission(Packets(self._sends[strategy.item()][row : row + 1], readings), strategy)


def warm_bank(bank: SensorBank) -> None:
    bank.sensors.laws.llr(bank.draw(1))


def warm_center(center: FusionCenter) -> None:
    nothing = np.full((1, center.sensors.ids.size), np.nan)
    center.sensors.laws.llr(as_heard(nothing > 0, nothing))
    memory = {name: array.copy() for name, array in center.memories["rule"].items()}
    if center.plain_ladder:
        center.rule.step(memory, Reception(center.sensors, nothing > 0, nothing, center.strategy[:, None]))
