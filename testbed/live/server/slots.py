"""The open slot: which samples count for it, who is absent from it, and when it may close.

Theory of operation. One slot is open at a time. A source holds some sensors, sends their samples, and sends
a watermark to say that it has nothing more for the slots up to that one. Samples for later slots wait with
their source. When the slot closes is up to the clock, which is a subclass: see `clocks.py` and
`event_clock.py`. Closing yields an `Intake`: the samples, and for each sensor whether its silence is
evidence. It is only if a watermark vouches for it or, on the wall clock, its source is known to be alive
and on time. Any other sensor is absent, and adds 0. The detector's next state follows from the intake
alone, so storing intakes is enough to recover from a crash.

This is a state machine with no I/O and no clock of its own. Callers pass in messages and the time, in
seconds on any steady clock.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Ints
from testbed.core.network import Network
from testbed.live.limits import MISSED_HEARTBEATS, SLOTS_AHEAD, Refusal, limits_for, most_earlier
from testbed.live.ranges import in_words
from testbed.live.server.ownership import Ownership
from testbed.live.server.samples import Senders, as_batch, check_batch, is_plain
from testbed.live.server.source import Claim, Kind, Pending, Source
from testbed.live.server.timing import Timing
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.messages_pb2 import CensoredSample, SampleBatch

NO_READING, UNCENSORED, ABSENT = 253, 254, 255

_MOST_SKIPPED = 2**32
"""In one message, so that no sum of them overflows."""


@dataclass(slots=True)
class Intake:
    """All that came in for one slot. The detector's next state follows from this alone."""

    slot: int
    batches: list[SampleBatch]
    """Well formed, with no sensor in two of them."""
    standing: NDArray[np.uint8] | None = None
    """For each sensor, the index that its silence is weighed under, or NO_READING, UNCENSORED or ABSENT.
    None means the index in force, for all."""


class Trouble(NamedTuple):
    """Why a source's silence cannot be taken for calm."""

    health: "wire.Health.ValueType"
    words: str
    urgent: bool = True
    """Readings are being lost, and not only delayed."""


class OpenSlot(ABC):
    origin: int | None = None
    """On the event clock, slot 1's index in the grid, once that is settled."""
    epoch = 0.0
    """The server's time since 1970 when the steady clock read 0. The caller keeps it true."""

    def __init__(self, network: Network, timing: Timing, slot: int) -> None:
        self.slot = slot
        self.timing = timing
        self.heartbeat = timing.heartbeat
        self.ownership = Ownership(network.roster, timing.patience)
        self.counts: Counter[str] = Counter()
        """Samples that were dropped, heartbeats, and calls that ended badly, by the fields of Totals."""
        self.gone: list[Source] = []
        """Sources that were replaced, finished or given up on. The caller empties it."""
        self._network = network
        self._slots_held = 0
        """How many slots a source that is on time may have waiting."""
        self._behind: set[Source] = set()
        self._dropped: set[Source] = set()

    @abstractmethod
    def start_clock(self, now: float) -> None:
        """The server has started, or has been held up through no fault of the sources."""

    @abstractmethod
    def due(self, now: float) -> float:
        """When to ask again if nothing comes in, or inf. If not after `now`, the slot may close."""

    @abstractmethod
    def lag(self, source: Source, now: float) -> float:
        """As SourceStatus.lag_seconds."""

    def described(self) -> wire.EventClock | None:
        return None

    def time_ns(self, slot: int) -> int | None:
        """When a slot starts, if slots have times."""
        return None

    def attach(self, claim: Claim, now: float, kind: Kind = Kind.TABLE, quiet: bool = False) -> Source:
        uncensored = kind is Kind.UNCENSORED
        limits = limits_for(
            claim.ids.size, 0 if uncensored else most_earlier(self._network), self._slots_held
        )
        source = Source(claim, limits, now, self.slot, uncensored, kind is Kind.SIMULATED, quiet)
        source.watermark = self.slot - 1
        source.states_silences = kind is Kind.TABLE or not self._network.link
        for rival in self.ownership.in_the_way(claim, now):
            source.counted_in |= rival.counted_in and bool(claim.key) and claim.key == rival.claim.key
            if rival.claim.name == claim.name:
                source.record = rival.record
            self.release(rival)
        self.ownership.add(source)
        self._behind.add(source)
        self._joined(source, now)
        return source

    def expect(self, claim: Claim, now: float) -> Source:
        """Wait for a source that was attached when the server last stopped."""
        source = self.attach(claim, now)
        source.counted_in, source.sends_watermarks = self.slot > 1, True
        self.drop(source, now)
        return source

    def drop(self, source: Source, now: float) -> None:
        """Its stream broke. What it has sent still counts, unless it comes back and sends it again."""
        source.dropped_at = now
        self._dropped.add(source)
        self._left()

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
        self._left()

    def change_network(self, network: Network, numbers: Ints, upset: set[Source], now: float) -> None:
        """Go on with other sensors. `numbers` has each old one's new number, or -1.

        Sources that are `upset` must attach again and resend, and are waited for as after a restart.
        """
        sources, self._network = list(self.ownership), network
        self.ownership = Ownership(network.roster, self.timing.patience)
        self._behind -= upset
        self._dropped -= upset
        for source in sources:
            if source not in upset:
                self.ownership.add(source)
        for source in sources:
            if source in upset and (ids := np.sort(numbers[source.claim.ids])).max() >= 0:
                self.expect(replace(source.claim, ids=ids[ids >= 0]), now).record = source.record
        self._left()

    def receive(self, source: Source, request: wire.AttachRequest, now: float) -> int:
        """Take in a message that follows Hello. Return how many new samples it brought."""
        source.heard_at, new = now, None
        watermark = self._watermark_in(source, request, now)
        match request.WhichOneof("message"):
            case "batch":
                new = self._take(source, request.batch, True, now)
            case "sample":
                new = self._take_sample(source, request.sample, now)
            case "heartbeat":
                self.counts["heartbeats"] += 1
            case "gap":
                new = self._take_gap(source, request.gap.until_ns, now)
            case "hello":
                raise Refusal("FAILED_PRECONDITION", "A second Hello. Open another stream for more sensors.")
        if request.HasField("skipped"):
            for field, count in request.skipped.ListFields():
                self._skip(source, field.name, min(count, _MOST_SKIPPED), now)
        if not self._advance_watermark(source, watermark) and new is None:
            source.idle(now)
        return new or 0

    def close(self, strategy: int, now: float) -> Intake:
        """Close the slot, in which `strategy` was in force, and open the next."""
        for source in self._given_up(now) if self._dropped else ():
            self.release(source)
        intake, unusual = Intake(self.slot, []), []
        for source in self.ownership:
            if pending := source.hand_over(self.slot):
                intake.batches += pending.batches
            if (standing := self._standing(source, pending, strategy, now)) != strategy:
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
        return source.dropped_at is None and now - source.heard_at <= MISSED_HEARTBEATS * self.heartbeat

    def is_full(self, source: Source) -> bool:
        """Whether its stream should be left unread until more slots have closed."""
        return False

    def trouble(self, source: Source, now: float) -> Trouble | None:
        """What the clock has against a source."""
        if source.dropped_at is not None:
            words = f"its stream broke {now - source.dropped_at:.0f} s ago"
            return Trouble(wire.HEALTH_DISCONNECTED, words, self.ownership.lapsed(source, now))
        if not self.is_there(source, now):
            return Trouble(wire.HEALTH_FROZEN, f"nothing has come for {now - source.heard_at:.0f} s")
        return None

    def absent(self, now: float) -> Ints:
        away = [source.claim.ids for source in self.ownership if not self.is_there(source, now)]
        return np.sort(np.concatenate([self.ownership.free(), *away]))

    def waiting_for(self, now: float) -> str:
        """What keeps the slot open, in words."""
        names = sorted(source.claim.name for source in self._behind)
        return f"the watermark of {names[0]!r}" + (len(names) > 1) * " and others" if names else ""

    def _waiting_for_sources(self, now: float) -> str:
        if not (absent := self.absent(now)).size:
            return ""
        return f"a source for {in_words(self._network.roster, absent)} (or serve with a lower --quorum)"

    def _has_quorum(self) -> bool:
        return self._attached() >= min(self.timing.quorum or self._network.size, self._network.size)

    def _attached(self) -> int:
        """How many sensors have a source whose stream has not broken."""
        return self.ownership.held - sum(source.claim.ids.size for source in self._dropped)

    def _joined(self, source: Source, now: float) -> None:  # noqa: B027
        """A source has attached."""

    def _left(self) -> None:  # noqa: B027
        """A source has dropped or gone."""

    def _take_sample(self, source: Source, sample: CensoredSample, now: float) -> int | None:
        scheme = self._network.scheme
        payload = "reading" if source.uncensored else scheme.payload
        batch = as_batch(sample, payload, judged=not source.uncensored)
        if source.uncensored or not is_plain(sample, payload, scheme.strategies):
            return self._take(source, batch, sample.HasField("strategy"), now)
        self.ownership.check(source, ids := [sample.sensor])
        return self._place(source, batch, ids, sample.HasField("strategy"), now)

    def _take(self, source: Source, batch: SampleBatch, states_strategy: bool, now: float) -> int | None:
        scheme = self._network.scheme
        if source.uncensored:
            batch.strategy = 0
            del batch.strategies[:]
        payload = "reading" if source.uncensored else scheme.payload
        ids = check_batch(batch, payload, scheme.strategies, source.limits.earlier_readings)
        self.ownership.check(source, ids)
        return self._place(source, batch, ids, states_strategy, now)

    def _place(
        self, source: Source, batch: SampleBatch, ids: Senders, states_strategy: bool, now: float
    ) -> int | None:
        """Put a checked batch with its slot. Return how many samples were new, or None if nothing was."""
        if not (slot := batch.slot):
            raise Refusal("INVALID_ARGUMENT", f"Slots count from 1, and {self.slot} is open. Set `slot`.")
        self._check_reach("slot", slot, self.slot)
        if self._is_late(source, slot, now):
            self._skip(source, "late", len(ids), now)
            return None
        if (new := source.keep(batch, ids, states_strategy)) != len(ids):
            self.counts["repeated"] += len(ids) - (new or 0)
        return new

    def _is_late(self, source: Source, slot: int, now: float) -> bool:
        return slot < self.slot or slot <= source.watermark

    def _take_gap(self, source: Source, until_ns: int, now: float) -> int | None:
        raise Refusal("FAILED_PRECONDITION", "A Gap is for the event clock. Mark the readings as `missing`.")

    def _watermark_in(self, source: Source, request: wire.AttachRequest, now: float) -> int:
        self._check_reach("watermark", watermark := request.watermark, self.slot)
        return watermark

    def _skip(self, source: Source, why: str, count: int, now: float) -> None:
        if count:
            self.counts[why] += count
            source.record.skipped[why] += count
            source.record.skipped_at[why] = now

    def _check_reach(self, what: str, slot: int, start: int) -> None:
        if slot > start + SLOTS_AHEAD:
            raise Refusal(
                "OUT_OF_RANGE",
                f"The {what} {slot} is over {SLOTS_AHEAD} past slot {start}. "
                "Count from Welcome.next_slot, and wait for SlotClosed before you run so far ahead.",
            )

    def _advance_watermark(self, source: Source, watermark: int) -> bool:
        if watermark <= source.watermark:
            return False
        source.watermark = watermark
        if watermark >= self.slot:
            self._behind.discard(source)
        return True

    def _given_up(self, now: float) -> list[Source]:
        return [s for s in self._dropped if self.ownership.lapsed(s, now) and s.watermark < self.slot]

    def _standing(self, source: Source, pending: Pending | None, strategy: int, now: float) -> int:
        """The standing of a source's sensors in the slot that is closing."""
        if source.watermark < self.slot and not self._is_listening(source, pending is not None, now):
            # Raw readings must still be judged. Those that did not come are then missing, and add 0 too.
            return UNCENSORED if source.uncensored and pending else ABSENT
        if source.uncensored:
            return UNCENSORED
        return strategy if pending is None or pending.strategy is None else pending.strategy

    def _is_listening(self, source: Source, spoke: bool, now: float) -> bool:
        """Whether a silence that no watermark vouches for can be trusted all the same."""
        return False

    def _open_next(self, now: float) -> None:
        self.slot += 1
        for source in list(self.ownership):
            if source.leaves_after < self.slot:
                self.release(source)
            elif source.watermark < self.slot and source not in self._behind:
                self._behind.add(source)
                source.moved_at = now
