"""The event clock: a reading belongs to the slot of its own timestamp.

Theory of operation. A slot closes as soon as every source's watermark has reached it, so a backlog goes
through at full speed. What is left to decide is how long to wait for a source that has not got there.

While the slots keep up with the server's clock, a slot waits until the lateness after its end. A source that
sends watermarks has itself held its rows that long, to put them in order. It may therefore be out of touch
for the lateness again, counted from when it was last heard.

In a backlog (an old recording, or the time after a restart) the server's clock says nothing about who is
late. There a slot waits for as long as a source keeps moving, and does not close until some source has got to
it.

Slot 1 is the period of the earliest time sent, as in a replay. Until that is settled, slots are counted from
a provisional origin before all times, and what has been sent is then shifted.
"""

from itertools import pairwise
from math import ceil, inf

from testbed.core.network import Network
from testbed.live.limits import SLOTS_AHEAD, Refusal
from testbed.live.server.samples import Senders
from testbed.live.server.slots import ABSENT, NO_READING, UNCENSORED, Intake, OpenSlot, Trouble
from testbed.live.server.source import Claim, Pending, Source
from testbed.live.server.timing import Timing
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.messages_pb2 import SampleBatch

MARGIN = 2.0
"""Seconds for a watermark to travel."""
LONGEST_EMPTY_STRETCH = 100_000
"""More slots than this without a reading are passed over, and not weighed one by one."""
CATCH_UP_SECONDS = 30.0
"""How long a backlog may still set the pace once one source has reached the present."""

_SLOTS_A_HEARTBEAT = 20
_SHORTEST_HEARTBEAT = 0.5
_SLOTS_BETWEEN_LEAPS = 256


class EventClock(OpenSlot):
    def __init__(self, network: Network, timing: Timing, slot: int, origin: int | None = None) -> None:
        super().__init__(network, timing, slot)
        assert timing.grid
        self.origin = origin
        self._grid, self._lateness = timing.grid, timing.allowance
        self._late_slots = ceil(self._lateness / self._grid.period)
        self._slots_held = 2 * self._late_slots
        # Each heartbeat lets a quiet source's slots close, so they should not be much rarer than need be.
        enough = max(self._lateness, _SLOTS_A_HEARTBEAT * self._grid.period, _SHORTEST_HEARTBEAT)
        self.heartbeat = min(timing.heartbeat, enough)
        self._tolerance = 2 * self._lateness + MARGIN + self.heartbeat
        """How far from the server's clock a source that is on time can be."""
        self._grace = max(CATCH_UP_SECONDS, self._lateness)
        self._possible = range(self._index(-(2**63)) + 1, self._index(2**63) - 1)
        """The indexes in the grid whose times fit a message."""
        self._first = self._possible.start - slot if origin is None else origin
        self._earliest: int | None = None
        self._gathered_at = self._keeping_up_at = inf
        """When to stop waiting for more sources; and from when the server's clock sets the deadlines."""
        self._resumed_until = -inf
        self._newest = self._most_attached = 0
        self._backlog = 0.0
        """How many seconds the open slot was behind when `_keeping_up_at` was set."""

    def described(self) -> wire.EventClock:
        return wire.EventClock(
            period_ns=_nanoseconds(self._grid.period),
            lateness_ns=_nanoseconds(self._lateness),
            offset_ns=_nanoseconds(self._grid.offset),
            origin_ns=None if self.origin is None else self.time_ns(1),
        )

    def time_ns(self, slot: int) -> int:
        """When a slot starts."""
        return (self._first + slot - 1) * _nanoseconds(self._grid.period) + _nanoseconds(self._grid.offset)

    def start_clock(self, now: float) -> None:
        self._keeping_up_at = inf
        self._resumed_until = now + max(self._lateness + MARGIN, self.timing.patience)

    def expect(self, claim: Claim, now: float) -> Source:
        source = super().expect(claim, now)
        self._most_attached = self._attached()
        return source

    def finish(self, source: Source) -> None:
        source.sends_watermarks = True
        super().finish(source)

    def due(self, now: float) -> float:
        """It also fixes the origin, once it is time to."""
        if self.origin is None:
            if (due := self._origin_due()) > now:
                return due
            self._settle(now)
        if self._gathered_at > now:
            return self._gathered_at
        # The first source that is still waited for will do: this is asked after every message.
        return next((due for source in self._behind if (due := self._deadline(source)) > now), -inf)

    def close(self, strategy: int, now: float) -> Intake:
        if not self.slot % _SLOTS_BETWEEN_LEAPS:
            busy = min(self._next_reading(source, now) for source in self.ownership)
            if busy - self.slot > LONGEST_EMPTY_STRETCH:
                self.slot = busy - 1
        self._keep_up(now)
        return super().close(strategy, now)

    def lag(self, source: Source, now: float) -> float:
        if source.simulated or not (source.newest or self.origin is not None):
            return 0.0
        return now - self._end(source.watermark if source.sends_watermarks else self._reached(source))

    def is_there(self, source: Source, now: float) -> bool:
        # One that is ahead may be unheard only because it is not being read.
        return super().is_there(source, now) or (source.dropped_at is None and source not in self._behind)

    def is_full(self, source: Source) -> bool:
        if source.buffered > source.limits.buffered_bytes // 2:
            return True
        return source.watermark > (self._earliest or self.slot) + SLOTS_AHEAD // 2

    def trouble(self, source: Source, now: float) -> Trouble | None:
        if source.leaves_after < inf:
            return None
        if trouble := super().trouble(source, now):
            return trouble._replace(urgent=source.missed > 0 or now > source.heard_at + self._wait(source))
        if self.origin is None or source.simulated:
            return None
        lag, unheard = self.lag(source, now), now - source.heard_at
        if source.missed and unheard > self.heartbeat + MARGIN:
            return Trouble(wire.HEALTH_FROZEN, f"nothing has come for {unheard:.0f} s")
        if source.missed and source.sends_watermarks:
            return Trouble(wire.HEALTH_LAGGING, f"it is {_in_words(lag)} behind, and slots close without it")
        if source.missed and not source.uncensored:
            return Trouble(wire.HEALTH_LAGGING, "it sends no watermarks, so its silence cannot count")
        if lag > self._tolerance + self._grid.period:
            stalled = source in self._behind and now > source.moved_at + self._wait(source)
            words = f"its readings are {_in_words(lag)} behind the server's clock"
            return Trouble(wire.HEALTH_LAGGING, words + stalled * ", and have stopped", stalled)
        if (lead := self._end(source.newest - 1) - now) > self._lateness + MARGIN:
            words = f"its readings are dated {_in_words(lead)} ahead of the server's clock"
            return Trouble(wire.HEALTH_EARLY, words, urgent=False)
        return None

    def waiting_for(self, now: float) -> str:
        if now < self._gathered_at:
            return self._waiting_for_sources(now) or "the first readings"
        return super().waiting_for(now)

    def _origin_due(self) -> float:
        if (earliest := self._earliest) is None:
            return inf
        if not self._has_quorum():
            return inf if self.timing.quorum else self._gathered_at
        stated = all(s.sends_watermarks or s.simulated or s.watermark >= earliest for s in self.ownership)
        return -inf if stated else self._gathered_at

    def _settle(self, now: float) -> None:
        """Make the earliest slot spoken of the open one."""
        assert self._earliest is not None
        shift = self.slot - self._earliest
        self._first = self.origin = self._first - shift
        self._earliest, self._newest, self._gathered_at = None, self._newest + shift, -inf
        for source in self.ownership:
            if not source.simulated:
                source.shift(shift, self.slot)
            source.moved_at = now
        self._behind = {source for source in self.ownership if source.watermark < self.slot}
        self._keep_up(now)

    def _deadline(self, source: Source) -> float:
        """Until when the open slot waits for a source that has not reached it."""
        if source.simulated:
            return inf
        allowed, wait = self._end(self.slot) + self._lateness, self._wait(source)
        if self._keeping_up_at == -inf:
            deadline = allowed + min(max(source.heard_at + wait - allowed, 0), wait) * source.sends_watermarks
        elif self._newest < self.slot:
            return inf
        else:
            deadline = source.moved_at + max(wait, self.timing.patience)
            if allowed < deadline + self._tolerance:  # unless every clock is far ahead of the server's
                deadline = max(deadline, allowed)
        return max(deadline, self._resumed_until)

    def _wait(self, source: Source) -> float:
        """For how long a source may be out of touch and lose nothing."""
        return self._lateness + MARGIN + self.heartbeat * (source.quiet and not source.uncensored)

    def _keep_up(self, now: float) -> None:
        """Tell whether the open slot is in the present or in a backlog."""
        behind = now - self._end(self.slot)
        if behind < -self._tolerance - self._grid.period:
            self._keeping_up_at = inf
        elif behind <= self._lateness + self._grid.period + MARGIN / 2:
            self._keeping_up_at = -inf
        elif self._keeping_up_at == inf:
            if abs(now - self._end(self._newest)) <= self._tolerance:
                self._keeping_up_at, self._backlog = now + self._grace, behind
        elif now >= self._keeping_up_at > -inf:
            # A source that is gaining fast will soon be there. One with a slow clock never will.
            gaining = behind < self._backlog - self._grace
            self._keeping_up_at, self._backlog = now + self._grace if gaining else -inf, behind

    def _next_reading(self, source: Source, now: float) -> int:
        """The first slot in which a source has, or may yet have, something to be weighed."""
        if source.simulated:
            return self.slot
        if source in self._behind:
            free = min(self._present(now) - 2 * self._late_slots, self._newest)
            free = free if self._keeping_up_at == -inf or now >= source.moved_at + self._wait(source) else 0
        elif source.uncensored:
            free = source.watermark
        else:
            free = next((gap.stop for gap in source.gaps if self.slot in gap), 0)
        return min([free, *source.pending])

    def _joined(self, source: Source, now: float) -> None:
        source.moved_at, source.timed = now, source.quiet
        if (attached := self._attached()) > self._most_attached:
            # Thousands of sources take a while to get in. So a wait for them lasts while more keep coming.
            self._most_attached = attached
            self._gathered_at, self._resumed_until = (
                max(until, now + MARGIN) if until > now else until
                for until in (self._gathered_at, self._resumed_until)
            )
        if self.origin is None or source.simulated:
            return
        if self._has_quorum():
            self._gathered_at = -inf
        elif not self.timing.quorum:
            self._gathered_at = min(self._gathered_at, now + self._lateness)

    def _left(self) -> None:
        if all(source.simulated for source in self.ownership):  # time stands still
            self._gathered_at = self._keeping_up_at = inf
            self._earliest, self._newest, self._most_attached = None, 0, 0

    def _given_up(self, now: float) -> list[Source]:
        """None: a source that comes back within the lateness of a slot must still find it open."""
        return []

    def _place(
        self, source: Source, batch: SampleBatch, ids: Senders, states_strategy: bool, now: float
    ) -> int | None:
        if not batch.HasField("time_ns"):
            if not (slot := batch.slot):
                raise Refusal("INVALID_ARGUMENT", "A sample needs `time_ns` or `slot`. Set one.")
            self._count_from_now(source, now)
        elif batch.slot:
            raise Refusal("INVALID_ARGUMENT", "A sample has both `time_ns` and `slot`. Set only one.")
        else:
            slot = self._slot_of(source, batch.time_ns)
        if (late := self._is_late(source, slot, now)) or not self._admit(source, slot, now):
            self._skip(source, "late" if late else "early", len(ids), now)
            return 0  # A backlog that comes too late is no flood.
        batch.slot = slot
        if source.uncensored and batch.HasField("time_ns"):
            new: int | None = source.keep_latest(batch, _microseconds(batch.time_ns))
            if not source.sends_watermarks:
                self._advance_watermark(source, min(slot, self._present(now)) - self._late_slots - 1)
        else:
            new = source.keep(batch, ids, states_strategy)
        self.counts["repeated"] += len(ids) - (new or 0)
        return new

    def _take_gap(self, source: Source, until_ns: int, now: float) -> int | None:
        slot, source.sends_watermarks = self._slot_of(source, until_ns), True
        if slot <= source.watermark + 1:
            return None
        if not self._admit(source, slot, now, spoken_for=False):
            self._skip(source, "early", 1, now)
            return None
        source.gaps.append(range(source.watermark + 1, slot))
        super()._advance_watermark(source, slot - 1)
        return 0

    def _watermark_in(self, source: Source, request: wire.AttachRequest, now: float) -> int:
        if watermark := request.watermark:
            self._count_from_now(source, now)
        if request.HasField("watermark_ns"):
            watermark = max(watermark, self._slot_of(source, request.watermark_ns) - 1)
        if watermark <= source.watermark:
            return 0
        source.sends_watermarks = True
        if not self._admit(source, watermark + 1, now, spoken_for=False):
            self._skip(source, "early", 1, now)
            return 0
        return watermark

    def _advance_watermark(self, source: Source, watermark: int) -> bool:
        if not source.timed:
            self._check_reach("watermark", watermark, max(source.watermark, self.slot))
        elif watermark - source.watermark > LONGEST_EMPTY_STRETCH:
            # No sensor is silent for so long. Its clock has been set, or this is its first watermark.
            spoken = sorted(slot for slot in source.pending if source.watermark < slot <= watermark)
            for before, after in pairwise([source.watermark, *spoken, watermark + 1]):
                if after - before > LONGEST_EMPTY_STRETCH:
                    source.gaps.append(range(before + 1, after))
        return super()._advance_watermark(source, watermark)

    def _standing(self, source: Source, pending: Pending | None, strategy: int, now: float) -> int:
        if pending:
            source.strategy = pending.strategy if pending.strategy is not None else source.strategy or 0
        while source.gaps and source.gaps[0].stop <= self.slot:
            source.gaps.popleft()
        spoke = source.watermark >= self.slot or (pending and not source.sends_watermarks)
        source.missed = 0 if spoke else source.missed + 1
        standing = super()._standing(source, pending, strategy, now)
        if standing >= UNCENSORED or not source.timed:
            return standing
        if source.gaps and self.slot in source.gaps[0]:
            return NO_READING
        if source.strategy is None:
            return ABSENT
        return source.strategy if source.states_silences else strategy

    def _admit(self, source: Source, slot: int, now: float, spoken_for: bool = True) -> bool:
        """Note that a source has got as far as `slot`, unless its clock must be wrong."""
        if self._first + slot - 1 not in self._possible:
            return False
        if self.origin is None and not source.simulated:
            if self._earliest is None:
                is_present = abs(now - self._end(slot)) <= self._tolerance
                self._gathered_at = now + max(self._lateness, 0 if is_present else self.timing.patience)
            self._earliest = min(slot, self._earliest or slot)
        start = self._earliest or self.slot
        if slot > start + SLOTS_AHEAD + self._slots_held and slot > self._present(now) + self._late_slots:
            return False
        if not source.simulated:
            source.newest = max(source.newest, slot - (not spoken_for))
            self._newest = max(self._newest, source.newest)
        source.moved_at = now if slot >= self.slot + (not spoken_for) else source.moved_at
        return True

    def _count_from_now(self, source: Source, now: float) -> None:
        """A source gives slot numbers before there is an origin, as in lockstep. So the open slot is now."""
        if self.origin is None and not source.simulated:
            self._earliest = self._earliest or self._present(now)
            self._settle(now)

    def _reached(self, source: Source) -> int:
        return max(source.newest, source.first_slot - 1)

    def _slot_of(self, source: Source, time_ns: int) -> int:
        source.timed = True
        return self._index(time_ns) - self._first + 1

    def _index(self, time_ns: int) -> int:
        return int(self._grid.index(_microseconds(time_ns) / 1e6))

    def _present(self, now: float) -> int:
        return int(self._grid.index(now + self.epoch)) - self._first + 1

    def _end(self, slot: int) -> float:
        """When a slot ends, on the steady clock."""
        return (self._first + slot) * self._grid.period + self._grid.offset - self.epoch


def _nanoseconds(seconds: float) -> int:
    return round(seconds * 1e6) * 1000


def _microseconds(time_ns: int) -> int:
    return (time_ns + 500) // 1000


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
