"""One source of samples: what it holds, and what it has sent for the slots that are still open."""

from collections import Counter, deque
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf

from testbed.core.arrays import Ints
from testbed.live.limits import IDLE_MESSAGES_PER_SECOND, MESSAGE_OVERHEAD, TIMED_READING_BYTES, Refusal
from testbed.live.server.samples import Senders, without
from testbed.v1.fusion_pb2 import Limits
from testbed.v1.messages_pb2 import SampleBatch


class Kind(Enum):
    """Who judges a source's readings."""

    TABLE = auto()
    OWN_RULE = auto()
    UNCENSORED = auto()
    SIMULATED = auto()


@dataclass
class Claim:
    """What outlasts a source's stream, and the server's restart."""

    name: str
    ids: Ints
    principal: str = ""
    """A digest of the credentials that it came with."""
    key: str = ""
    """A digest of its resume key, if it gave one."""


@dataclass(slots=True)
class Traffic:
    """Messages, and their bytes without gRPC's prefix."""

    messages_up: int = 0
    bytes_up: int = 0
    messages_down: int = 0
    bytes_down: int = 0


@dataclass
class Record:
    """How a source has behaved. It passes to the stream that takes over."""

    traffic: Traffic = field(default_factory=Traffic)
    skipped: Counter[str] = field(default_factory=Counter)
    """By the fields of Skipped."""
    skipped_at: dict[str, float] = field(default_factory=dict)
    """When each of those last rose."""
    garbled_logged: int = 0


@dataclass(slots=True)
class Pending:
    """What one source has sent for one open slot."""

    batches: list[SampleBatch]
    known: set[int]
    """The sensors of all the batches but the last. Most slots come as one batch, and never need it."""
    strategy: int | None = None
    """The index that it says its silences were judged under."""
    size: int = 0
    timed: dict[int, tuple[int, float]] | None = None
    """By sensor, the time and value of the latest raw reading that came with a time."""


@dataclass(eq=False)
class Source:
    claim: Claim
    limits: Limits
    heard_at: float
    first_slot: int
    """The slot that was open when it attached."""
    uncensored: bool = False
    simulated: bool = False
    quiet: bool = False
    states_silences: bool = True
    """False behind a simulated radio, whose fusion center cannot know what a silent sensor has heard."""
    record: Record = field(default_factory=Record)

    number: int = 0
    """Its entry in the table of who holds each sensor."""
    watermark: int = 0
    dropped_at: float | None = None
    leaves_after: float = inf
    pending: dict[int, Pending] = field(default_factory=dict)
    buffered: int = 0
    _idle_until: float = -inf

    # In lockstep:
    counted_in: bool = False
    """Whether it has been part of a quorum."""

    # On the wall clock:
    late_by: float = 0.0
    doubted_until: float = -inf
    """It has been late, so that until then its silence may only be a sample still under way."""

    # On the event clock:
    timed: bool = False
    """It is quiet or has sent a time, so that it may be running ahead of the broadcasts."""
    sends_watermarks: bool = False
    strategy: int | None = None
    """The index of its latest batch among the slots closed. None until its silence counts."""
    gaps: deque[range] = field(default_factory=deque)
    """The slots for which it has no readings."""
    newest: int = 0
    """The highest slot that it has spoken of."""
    moved_at: float = 0.0
    """When it last brought something new, or the open slot caught up with it."""
    missed: int = 0
    """How many slots in a row have closed without it."""

    def keep(self, batch: SampleBatch, ids: Senders, states_strategy: bool) -> int | None:
        """Keep a checked batch on the sensors `ids`. Return how many were new, or None if nothing was."""
        if first := (slot := batch.slot) not in self.pending:
            self.pending[slot] = Pending([], set())
        pending = self.pending[slot]
        if states_strategy and self.states_silences and pending.strategy is None:
            pending.strategy = batch.strategy
        new = len(ids)
        if pending.batches:
            pending.known.update(pending.batches[-1].sensors, pending.batches[-1].missing)
            if not pending.known.isdisjoint(ids):
                batch = without(batch, pending.known)
                new = len(batch.sensors) + len(batch.missing)
        if new:
            pending.batches.append(batch)
        elif not first:
            return None
        self._charge(pending, batch.ByteSize() + MESSAGE_OVERHEAD)
        return new

    def keep_latest(self, batch: SampleBatch, microsecond: int) -> int:
        """The same for raw readings with a time, which combine by the rule of `tables.slots`."""
        pending = self.pending.setdefault(batch.slot, Pending([], set()))
        timed = pending.timed = pending.timed or {}
        known, new = len(timed), len(batch.missing)
        for sensor, value in zip(batch.sensors[:], batch.values[:], strict=True):
            reading, held = (microsecond, value), timed.get(sensor)
            new += reading != held
            timed[sensor] = max(reading, held or reading)
        self._charge(
            pending, (len(timed) - known) * TIMED_READING_BYTES + (not pending.size) * MESSAGE_OVERHEAD
        )
        return new

    def hand_over(self, slot: int) -> Pending | None:
        if pending := self.pending.pop(slot, None):
            self.buffered -= pending.size
            if timed := pending.timed:
                pending.batches = [without(batch, timed) for batch in pending.batches]
                values = [value for _, value in timed.values()]
                pending.batches.append(SampleBatch(slot=slot, sensors=timed, values=values))
        return pending

    def shift(self, slots: int, first: int) -> None:
        """Move all that it has said by this many slots. Its watermark stays at or above `first` - 1."""
        self.pending = {slot + slots: pending for slot, pending in self.pending.items()}
        for slot, pending in self.pending.items():
            for batch in pending.batches:
                batch.slot = slot
        self.gaps = deque(range(gap.start + slots, gap.stop + slots) for gap in self.gaps)
        self.watermark, self.newest = (max(slot + slots, first - 1) for slot in (self.watermark, self.newest))
        self.leaves_after += slots

    def idle(self, now: float) -> None:
        """Note a message that brought nothing new. A leaky bucket tells a flood from a burst."""
        self._idle_until = max(self._idle_until, now) + 1 / IDLE_MESSAGES_PER_SECOND
        if self._idle_until - now > 2 + self.claim.ids.size / IDLE_MESSAGES_PER_SECOND:
            raise Refusal(
                "RESOURCE_EXHAUSTED",
                f"Over {IDLE_MESSAGES_PER_SECOND} messages a second brought nothing new. "
                "Send fewer heartbeats, and late or repeated samples.",
            )

    def _charge(self, pending: Pending, size: int) -> None:
        pending.size += size
        self.buffered += size
        if self.buffered > self.limits.buffered_bytes:
            raise Refusal(
                "RESOURCE_EXHAUSTED",
                f"Over {self.limits.buffered_bytes:,} bytes are waiting for their slots to close. "
                "Wait for SlotClosed before you send more.",
            )
