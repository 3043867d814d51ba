"""The two clocks that count slots and know no timestamps: lockstep and the wall clock."""

from math import inf

from testbed.core.network import Network
from testbed.live.limits import MISSED_HEARTBEATS
from testbed.live.server.samples import Senders
from testbed.live.server.slots import OpenSlot, Trouble
from testbed.live.server.source import Source
from testbed.live.server.timing import Timing
from testbed.v1.fusion_pb2 import HEALTH_LAGGING
from testbed.v1.messages_pb2 import SampleBatch


class Lockstep(OpenSlot):
    """A slot closes when every source's watermark has reached it.

    It begins with a quorum, and goes on for as long as one of its real members is attached.
    """

    _quorate = _has_newcomers = False

    def start_clock(self, now: float) -> None:
        for source in self._behind:
            source.moved_at = now

    def due(self, now: float) -> float:
        if not self._quorate or not self._behind <= self._dropped:
            return inf
        return max(s.dropped_at or 0 for s in self._behind) + self.timing.patience if self._behind else -inf

    def lag(self, source: Source, now: float) -> float:
        return now - source.moved_at if self._quorate and source in self._behind else 0.0

    def is_there(self, source: Source, now: float) -> bool:
        return source.dropped_at is None

    def trouble(self, source: Source, now: float) -> Trouble | None:
        if source.dropped_at is None and (lag := self.lag(source, now)) > self.heartbeat:
            words = f"slot {self.slot} has waited {lag:.0f} s for it"
            return Trouble(HEALTH_LAGGING, words, lag > MISSED_HEARTBEATS * self.heartbeat)
        return super().trouble(source, now)

    def waiting_for(self, now: float) -> str:
        return (not self._quorate and self._waiting_for_sources(now)) or super().waiting_for(now)

    def _joined(self, source: Source, now: float) -> None:
        source.moved_at, waited = now, not self._quorate
        self._has_newcomers = True
        if self._has_quorum():
            self._count_in()
        self._left()
        if waited and self._quorate:
            self.start_clock(now)

    def _left(self) -> None:
        self._quorate = any(source.counted_in and source.dropped_at is None for source in self.ownership)

    def _open_next(self, now: float) -> None:
        if self._has_newcomers:
            self._count_in()
        super()._open_next(now)

    def _count_in(self) -> None:
        self._has_newcomers = False
        for source in self.ownership:
            source.counted_in = not source.simulated


class WallClock(OpenSlot):
    """A slot closes at its deadline, whatever has come."""

    def __init__(self, network: Network, timing: Timing, slot: int) -> None:
        super().__init__(network, timing, slot)
        self._period, self._deadline = (timing.slot_ms or 0) / 1000, inf

    def start_clock(self, now: float) -> None:
        if self._deadline == inf:
            self._deadline = now + self._period

    def due(self, now: float) -> float:
        return self._deadline

    def lag(self, source: Source, now: float) -> float:
        return source.late_by if now < source.doubted_until else 0.0

    def waiting_for(self, now: float) -> str:
        return ""

    def _place(
        self, source: Source, batch: SampleBatch, ids: Senders, states_strategy: bool, now: float
    ) -> int | None:
        batch.slot = batch.slot or self.slot
        return super()._place(source, batch, ids, states_strategy, now)

    def _is_late(self, source: Source, slot: int, now: float) -> bool:
        if late := slot < self.slot:
            source.late_by = now - self._deadline + (self.slot - slot) * self._period
        source.doubted_until = now + MISSED_HEARTBEATS * self.heartbeat if late else -inf
        return late

    def _is_listening(self, source: Source, spoke: bool, now: float) -> bool:
        if source.simulated or now < source.doubted_until:
            return False
        return self.is_there(source, now) and (spoke or source.first_slot < self.slot)

    def _open_next(self, now: float) -> None:
        # After a stall the clock starts again from now. Slots that nobody was told of would pass as silence.
        self._deadline = max(self._deadline + self._period, now + self._period / 2)
        super()._open_next(now)
