"""One source of samples: what it holds, and what it has sent for the slots that are still open."""

from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf

from testbed.core.arrays import Ints
from testbed.live.limits import IDLE_MESSAGES_PER_SECOND, MESSAGE_OVERHEAD, Refusal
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


@dataclass
class Pending:
    """What one source has sent for one open slot."""

    batches: list[SampleBatch]
    known: set[int]
    """The sensors of all the batches but the last. Most slots come as one batch, and never need it."""
    strategy: int | None = None
    """The index that it says its silences were judged under."""
    size: int = 0


@dataclass(eq=False)
class Source:
    claim: Claim
    limits: Limits
    heard_at: float
    first_slot: int
    """The slot that was open when it attached."""
    uncensored: bool = False
    simulated: bool = False
    states_silences: bool = True
    """False behind a simulated radio, whose fusion center cannot know what a silent sensor has heard."""

    number: int = 0
    """Its entry in the table of who holds each sensor."""
    watermark: int = 0
    counted_in: bool = False
    """Whether it has been part of a quorum."""
    dropped_at: float | None = None
    leaves_after: float = inf
    pending: dict[int, Pending] = field(default_factory=dict)
    _buffered: int = 0
    _idle_until: float = -inf

    def keep(self, batch: SampleBatch, ids: Senders, states_strategy: bool) -> int | None:
        """Keep a checked batch on the sensors `ids`. Return how many were new, or None if nothing was."""
        if first := batch.slot not in self.pending:
            self.pending[batch.slot] = Pending([], set())
        pending = self.pending[batch.slot]
        if states_strategy and self.states_silences and pending.strategy is None:
            pending.strategy = batch.strategy
        if pending.batches:
            pending.known.update(pending.batches[-1].sensors, pending.batches[-1].missing)
            if not pending.known.isdisjoint(ids):
                batch = without(batch, pending.known)
        if new := len(batch.sensors) + len(batch.missing):
            pending.batches.append(batch)
        elif not first:
            return None
        self._charge(pending, batch.ByteSize() + MESSAGE_OVERHEAD)
        return new

    def hand_over(self, slot: int) -> Pending | None:
        if pending := self.pending.pop(slot, None):
            self._buffered -= pending.size
        return pending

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
        self._buffered += size
        if self._buffered > self.limits.buffered_bytes:
            raise Refusal(
                "RESOURCE_EXHAUSTED",
                f"Over {self.limits.buffered_bytes:,} bytes are waiting for their slots to close. "
                "Wait for SlotClosed before you send more.",
            )
