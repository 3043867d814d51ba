"""The open slot: which samples count for it, who is absent from it, and when it may close.

Theory of operation. One slot is open at a time. A source holds some sensors, sends their samples, and sends
a watermark to say that it has nothing more for the slots up to that one. Samples for later slots wait with
their source. In lockstep the slot closes when every source's watermark has reached it; on the wall clock it
closes at its deadline. Closing yields an `Intake`: the samples, and for each sensor whether its silence is
evidence. It is only if a watermark vouches for it or, on the wall clock, its source is known to be alive.
Any other sensor is absent, and adds 0. The detector's next state follows from the intake alone, so storing
intakes is enough to recover from a crash.

This is a state machine with no I/O and no clock of its own. Callers pass in messages and the time, in
seconds on any steady clock.
"""

from collections import Counter
from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Ints
from testbed.core.network import Network
from testbed.live.limits import MISSED_HEARTBEATS, SLOTS_AHEAD, Refusal, limits_for, most_earlier
from testbed.live.ranges import in_words
from testbed.live.server.ownership import Ownership
from testbed.live.server.samples import as_batch, check_batch
from testbed.live.server.source import Claim, Kind, Source
from testbed.live.server.timing import Timing
from testbed.v1.fusion_pb2 import AttachRequest
from testbed.v1.messages_pb2 import SampleBatch

UNCENSORED, ABSENT = 254, 255


@dataclass
class Intake:
    """All that came in for one slot. The detector's next state follows from this alone."""

    slot: int
    batches: list[SampleBatch]
    """Well formed, with no sensor in two of them."""
    standing: NDArray[np.uint8] | None = None
    """For each sensor, the index that its silence is weighed under, or UNCENSORED or ABSENT.
    None means the index in force, for all."""


class OpenSlot:
    def __init__(self, network: Network, timing: Timing, slot: int) -> None:
        self.slot = slot
        self.timing = timing
        self.ownership = Ownership(network.roster, timing.patience)
        self.counts: Counter[str] = Counter()
        """Late and repeated samples, heartbeats, and streams that ended badly."""
        self.gone: list[Source] = []
        """Sources that were replaced, finished or given up on. The caller empties it."""
        self._network, self._earlier = network, most_earlier(network)
        self._period = (timing.slot_ms or 0) / 1000
        self._deadline = inf
        self._behind: set[Source] = set()
        self._dropped: set[Source] = set()
        self._quorate = False

    def start_clock(self, now: float) -> None:
        self._deadline = now + self._period

    def attach(self, claim: Claim, now: float, kind: Kind = Kind.TABLE) -> Source:
        uncensored = kind is Kind.UNCENSORED
        limits = limits_for(claim.ids.size, 0 if uncensored else self._earlier)
        source = Source(claim, limits, now, self.slot, uncensored, kind is Kind.SIMULATED)
        source.watermark = self.slot - 1
        source.states_silences = kind is Kind.TABLE or not self._network.link
        for rival in self.ownership.in_the_way(claim, now):
            source.counted_in |= rival.counted_in and bool(claim.key) and claim.key == rival.claim.key
            self.release(rival)
        self.ownership.add(source)
        self._behind.add(source)
        self._count_heads()
        return source

    def expect(self, claim: Claim, now: float) -> Source:
        """Wait for a source that was attached when the server last stopped."""
        source = self.attach(claim, now)
        source.counted_in = self.slot > 1
        self.drop(source, now)
        return source

    def drop(self, source: Source, now: float) -> None:
        """Its stream broke. What it has sent still counts, unless it comes back and sends it again."""
        source.dropped_at = now
        self._dropped.add(source)
        self._check_quorum()

    def finish(self, source: Source) -> None:
        """It will send no more, and leaves once the slots that it spoke for have closed."""
        source.leaves_after = last = max([source.watermark, *source.pending])
        self._advance_watermark(source, last)
        if last < self.slot:
            self.release(source)

    def release(self, source: Source) -> None:
        self.ownership.remove(source)
        self._behind.discard(source)
        self._dropped.discard(source)
        self.gone.append(source)
        self._check_quorum()

    def receive(self, source: Source, request: AttachRequest, now: float) -> int:
        """Take in a message that follows Hello. Return how many new samples it brought."""
        source.heard_at, new = now, None
        self._check_reach("watermark", request.watermark)
        match request.WhichOneof("message"):
            case "batch":
                new = self._take(source, request.batch, states_strategy=True)
            case "sample":
                payload = "reading" if source.uncensored else self._network.scheme.payload
                batch = as_batch(request.sample, payload, judged=not source.uncensored)
                new = self._take(source, batch, request.sample.HasField("strategy"))
            case "heartbeat":
                self.counts["heartbeats"] += 1
            case "hello":
                raise Refusal("FAILED_PRECONDITION", "A second Hello. Open another stream for more sensors.")
        if not self._advance_watermark(source, request.watermark) and new is None:
            source.idle(now)
        return new or 0

    def due(self) -> float:
        """When the slot may close if nothing more comes in: -inf for at once, inf for never."""
        if self._period:
            return self._deadline
        if not self._quorate or not self._behind <= self._dropped:
            return inf
        return max((s.dropped_at or 0 for s in self._behind), default=-inf) + self.timing.patience

    def close(self, strategy: int, now: float) -> Intake:
        """Close the slot, in which `strategy` was in force, and open the next."""
        for source in [s for s in self._dropped if self.ownership.lapsed(s, now) and s.watermark < self.slot]:
            self.release(source)
        intake, unusual = Intake(self.slot, []), []
        for source in self.ownership:
            standing = self._collect(source, intake, strategy, now)
            if standing != strategy:
                unusual.append((source.claim.ids, standing))
        if self.ownership.held < self._network.size:
            unusual.append((self.ownership.free(), ABSENT))
        if unusual:
            intake.standing = np.full(self._network.size, strategy, np.uint8)
            for ids, standing in unusual:
                intake.standing[ids] = standing
        self._open_next(now)
        return intake

    def is_there(self, source: Source, now: float) -> bool:
        """Whether its sensors are taken to be working."""
        if source.dropped_at is not None:
            return False
        return not self._period or now - source.heard_at <= MISSED_HEARTBEATS * self.timing.heartbeat

    def absent(self, now: float) -> Ints:
        away = [source.claim.ids for source in self.ownership if not self.is_there(source, now)]
        return np.sort(np.concatenate([self.ownership.free(), *away]))

    def waiting_for(self, now: float) -> str:
        """What keeps a lockstep slot open, in words."""
        if self._period:
            return ""
        if not self._quorate and (absent := self.absent(now)).size:
            return f"a source for {in_words(self._network.roster, absent)} (or serve with a lower --quorum)"
        names = sorted(source.claim.name for source in self._behind)
        return f"the watermark of {names[0]!r}" + (len(names) > 1) * " and others" if names else ""

    def _take(self, source: Source, batch: SampleBatch, states_strategy: bool) -> int | None:
        scheme = self._network.scheme
        if source.uncensored:
            batch.strategy = 0
            del batch.strategies[:]
        payload = "reading" if source.uncensored else scheme.payload
        ids = check_batch(batch, payload, scheme.strategies, source.limits.earlier_readings)
        self.ownership.check(source, ids)
        if not batch.slot:
            if not self._period:
                raise Refusal("INVALID_ARGUMENT", f"Slots count from 1, and {self.slot} is open. Set `slot`.")
            batch.slot = self.slot
        self._check_reach("slot", batch.slot)
        if batch.slot < self.slot or (batch.slot <= source.watermark and not self._period):
            self.counts["late"] += len(ids)
            return None
        new = source.keep(batch, ids, states_strategy)
        self.counts["repeated"] += len(ids) - (new or 0)
        return new

    def _check_reach(self, what: str, slot: int) -> None:
        if slot > self.slot + SLOTS_AHEAD:
            raise Refusal(
                "OUT_OF_RANGE",
                f"The {what} {slot} is over {SLOTS_AHEAD} past the open slot, {self.slot}. "
                "Count from Welcome.next_slot, and wait for SlotClosed before you run so far ahead.",
            )

    def _advance_watermark(self, source: Source, watermark: int) -> bool:
        if watermark <= source.watermark:
            return False
        source.watermark = watermark
        if watermark >= self.slot:
            self._behind.discard(source)
        return True

    def _count_heads(self) -> None:
        present = self.ownership.held - sum(source.claim.ids.size for source in self._dropped)
        if present >= (self.timing.quorum or self._network.size):
            for source in self.ownership:
                source.counted_in = not source.simulated
        self._check_quorum()

    def _check_quorum(self) -> None:
        """Lockstep begins with a quorum, and goes on for as long as one of its real members is attached."""
        self._quorate = any(source.counted_in and source.dropped_at is None for source in self.ownership)

    def _collect(self, source: Source, intake: Intake, strategy: int, now: float) -> int:
        """Move a source's batches into `intake`, and return the standing of its sensors."""
        pending = source.hand_over(self.slot)
        if pending:
            intake.batches += pending.batches
        if source.watermark < self.slot and not self._is_listening(source, pending is not None, now):
            # Raw readings must still be judged. Those that did not come are then missing, and add 0 too.
            return UNCENSORED if source.uncensored and pending else ABSENT
        if source.uncensored:
            return UNCENSORED
        return strategy if pending is None or pending.strategy is None else pending.strategy

    def _is_listening(self, source: Source, spoke: bool, now: float) -> bool:
        """Whether a silence that no watermark vouches for can be trusted all the same."""
        if not self._period or source.simulated:
            return False
        return self.is_there(source, now) and (spoke or source.first_slot < self.slot)

    def _open_next(self, now: float) -> None:
        self.slot += 1
        # After a stall the clock starts again from now. Slots that nobody was told of would pass as silence.
        self._deadline = max(self._deadline + self._period, now + self._period / 2)
        for source in list(self.ownership):
            source.counted_in = not source.simulated
            if source.leaves_after < self.slot:
                self.release(source)
            elif source.watermark < self.slot:
                self._behind.add(source)
        self._check_quorum()
