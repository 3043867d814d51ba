"""Joins the open slot, the detector, the store and the streams, on one event loop.

Every slot takes the same way through: it is closed, weighed, stored, and only then announced. Nothing is
awaited on that way, so no call can see a slot that has not been stored.
"""

import asyncio
import logging
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import asdict, astuple
from math import inf

import numpy as np
from google.protobuf.message import DecodeError

from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.live import limits
from testbed.live.limits import SAVED_BYTES, Refusal
from testbed.live.ranges import in_words
from testbed.live.server.clocks import Lockstep, WallClock
from testbed.live.server.detector import Detector
from testbed.live.server.event_clock import EventClock
from testbed.live.server.incidents import Incidents
from testbed.live.server.notifier import Notifier, Receiver
from testbed.live.server.replay_log import ReplayLog
from testbed.live.server.schema import unusable
from testbed.live.server.served import Served
from testbed.live.server.slots import Intake, OpenSlot
from testbed.live.server.source import Claim, Kind, Source, Traffic
from testbed.live.server.store import Store
from testbed.live.server.streams import Session, Streams
from testbed.live.server.timing import Timing
from testbed.live.server.watch import Watch
from testbed.runtime.roles.role import nest, unnest
from testbed.v1.fusion_pb2 import Alarm, AttachRequest, AttachResponse, SlotClosed

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 5.0
CHECKPOINT_BYTES = 32 * 2**20
TICK_SECONDS = 0.25
STALL_SECONDS = 1.0
"""If the event loop has not run for this long, what looks late may only be unread."""
RECENT_SLOTS = 600
_BURST_SECONDS = 0.01
"""A backlog of slots is closed in bursts this long, so that other work gets its turn."""
_WATCH_SHARE = 0.02
"""Of the server's time, what looking over thousands of sources may take."""
_RETRY_SECONDS, _LOCK_SECONDS = 0.05, 5.0


def stopping() -> Refusal:
    return Refusal("UNAVAILABLE", "The server is stopping. Try again later.")


class Hub:
    def __init__(
        self,
        served: Served,
        timing: Timing,
        store: Store,
        episode_gap: int,
        receivers: Mapping[str, Receiver],
        mend_clock: bool = False,
    ) -> None:
        self.served, self.store = served, store
        self.detector = Detector.warm(served.network)
        self.replay_log = ReplayLog()
        self.recent: deque[tuple[int, float, float]] = deque(maxlen=RECENT_SLOTS)
        """The latest slots, each with its statistic and threshold."""
        try:
            saved = self._recover()
            self.open = _clock(served.network, timing, self.detector.last.slot + 1, store, mend_clock)
            self.notifier = Notifier(store, receivers)
            self.incidents = Incidents(store, self.notifier, episode_gap, self.detector.last.slot)
            self.watch = Watch(self.open, store, self.notifier, time.monotonic())
        except (sqlite3.Error, DecodeError, ValueError, LookupError, EOFError) as error:
            raise unusable(store.path, f"it is damaged ({error})") from None
        self.open.counts.update(_as_numbers(saved.get("counts", {})))
        self.streams = Streams(Traffic(**_as_numbers(saved.get("traffic", {}))))
        self.alarmed = asyncio.Event()
        """Set and replaced at each alarm."""
        self.stopped = asyncio.Event()
        self.failure: Exception | None = None
        self.locked_since: float | None = None
        """Since when another program's lock on the database has been in the way."""
        self.event_clock = self.open.described()
        """With the origin only once that has been stored."""
        self._origin = self.open.origin
        self._paused: set[Session] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due, self._rest_until, self._stalled_at = inf, -inf, -inf
        self._checkpointed = self._awake_at = time.monotonic()

    @property
    def network(self) -> Network:
        return self.served.network

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.open.start_clock(now := self._wake())
        self.expect_sources(now)
        self.advance()
        ticking = asyncio.create_task(self._tick())
        try:
            async with self.notifier.running(self.stop):
                yield
        finally:
            ticking.cancel()

    def expect_sources(self, now: float) -> None:
        """Wait for the sources of the last run, as far as their sensors are not simulated now."""
        for claim in self.store.claims():
            try:
                self.open.expect(claim, now)
            except Refusal:
                self.store.drop_claim(claim)

    def checkpoint(self) -> None:
        """Have the next commit store the whole state, in place of the slots that led to it."""
        self._checkpointed = time.monotonic()
        if self.store.durable:
            parts = {
                "detector": self.detector.snapshot(),
                "lineage": self.replay_log.snapshot(),
                "counts": _as_arrays(self.open.counts),
                "traffic": _as_arrays(asdict(self.streams.traffic)),
            }
            self.store.save_checkpoint(nest(parts))

    @asynccontextmanager
    async def changing(self) -> AsyncIterator[None]:
        """For an operator's change, stored whole. The block may refuse it at first, but must not await."""
        give_up_at = time.monotonic() + _LOCK_SECONDS
        while not self.stopped.is_set() and not self.store.reserve():
            if time.monotonic() > give_up_at:
                raise Refusal("ABORTED", "Another program has locked the state. Close it, and try again.")
            await asyncio.sleep(_RETRY_SECONDS)
        if self.stopped.is_set():
            raise stopping()
        try:
            yield
            self.checkpoint()
            self.store.commit()
        except Refusal:
            self.store.commit()
            raise
        except Exception as error:
            self.stop(error)
            raise Refusal("INTERNAL", "The server has failed, and is stopping. See its log.") from None
        self.advance()

    def stop(self, failure: Exception | None = None) -> None:
        """Close no more slots. Claims stay stored, so that the next start waits for their sources."""
        if self.stopped.is_set():
            return
        self.failure = failure
        if failure:
            self.store.abandon()
        self.stopped.set()
        self.alarmed.set()
        for source in list(self.streams.sessions):
            self.streams.end(source, stopping())

    def attach(self, claim: Claim, kind: Kind, quiet: bool = False) -> Session:
        if self.stopped.is_set():
            raise stopping()
        source = self.open.attach(claim, time.monotonic(), kind, quiet)
        for replaced in self.open.gone:
            self.streams.end(replaced, Refusal("ABORTED", "A newer stream with this resume key took over."))
            self.store.drop_claim(replaced.claim)
        self.open.gone.clear()
        if not source.simulated:
            self.store.add_claim(claim)
        session = self.streams.open(source)
        session.lacks_origin = self.event_clock is not None and self._origin is None
        log.info("%r attached at slot %d, with %s.", claim.name, self.open.slot, self._names(source))
        self.advance()
        return session

    def receive(self, session: Session, request: AttachRequest) -> None:
        if session.ended.done():
            return
        source = session.source
        new = self.open.receive(source, request, time.monotonic())
        if new:
            if sent_at := request.batch.sent_at_ns:
                delay_ms = (time.time_ns() - sent_at) / 1e6
                self.detector.meters.latency.add(delay_ms, min(new, len(request.batch.sensors)))
        elif request.HasField("save"):
            self._save(source, request.save)
        if session.lacks_origin:
            self._tell_origin(session)
        if source.quiet and request.confirm:
            self._confirm(session)
        self.advance()
        if self.open.is_full(source):
            session.unpaused = asyncio.Event()
            self._paused.add(session)

    def finish(self, session: Session) -> None:
        if not session.ended.done():
            self.open.finish(session.source)
            self.advance()

    def refuse(self, session: Session, refusal: Refusal) -> None:
        if not session.ended.done():
            self._expel(session.source, refusal)
            self.advance()

    def drop(self, session: Session) -> None:
        """The stream is over. If that is news, it broke."""
        source = session.source
        self._paused.discard(session)
        if self.streams.sessions.pop(source, None):
            session.ended.cancel()
            self.open.counts["dropped"] += 1
            self.open.drop(source, time.monotonic())
            log.warning(
                "%r dropped at slot %d, with %s.", source.claim.name, self.open.slot, self._names(source)
            )
            self.advance()

    def advance(self) -> None:
        """Close the slots that are due, store what is to be stored, and come back when there is more."""
        if self.stopped.is_set():
            return
        now = time.monotonic()
        if now > self._awake_at + STALL_SECONDS:
            self._stalled_at = self._wake()
            self.open.start_clock(now)
        try:
            due = max(self.open.due(now), self._rest_until)
            has_news = self.store.writes or self.open.gone or self.open.origin != self._origin
            if due <= now or has_news or self.locked_since:
                due = self._close_due(now, due) if self.store.reserve() else self._wait_for_lock(now)
        except Exception as error:  # The state is in doubt, so nothing more may be announced or stored.
            self.stop(error)
            return
        if due < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = due
            self._timer = asyncio.get_running_loop().call_later(max(due - time.monotonic(), 0), self._ring)

    def _ring(self) -> None:
        self._timer, self._timer_due = None, inf
        self.advance()

    def _wake(self) -> float:
        self._awake_at = now = time.monotonic()
        self.open.epoch = time.time() - now
        return now

    async def _tick(self) -> None:
        check_at = -inf
        try:
            while not self.stopped.is_set():
                await asyncio.sleep(TICK_SECONDS)
                self.advance()
                now = self._wake()
                if self.locked_since:
                    continue
                # Just after a stall, the sources have yet to be read.
                if now > max(self._stalled_at + TICK_SECONDS, check_at):
                    began = time.thread_time()
                    self.watch.check(self.detector.blanks, now)
                    check_at = now + (time.thread_time() - began) / _WATCH_SHARE
                if self.store.logged_bytes and now > self._checkpointed + CHECKPOINT_SECONDS:
                    self.checkpoint()
                self.advance()
        except Exception as error:
            self.stop(error)

    def _close_due(self, now: float, due: float) -> float:
        """Close a burst of slots, and say when the next is due."""
        if self.locked_since:
            self._unlocked(now)
        closed, alarms, until = [], [], now + _BURST_SECONDS
        while due <= now < until:
            intake = self.open.close(self.detector.last.strategy, now)
            self.store.add_slot(intake)
            if alarm := self._weigh(intake):
                alarms.append(self._dated(alarm))
            if alarm or self.incidents.open:
                self.incidents.see(intake.slot, alarm)
            closed.append(self.detector.last)
            due = self.open.due(now := time.monotonic())
        self._store_and_announce(closed, alarms, now)
        return max(due, self._rest_until)

    def _store_and_announce(self, closed: list[SlotClosed], alarms: list[Alarm], now: float) -> None:
        store, grid = self.store, self.open.timing.grid
        if store.logged_bytes > CHECKPOINT_BYTES:
            self.checkpoint()
        if is_settled := grid and self.open.origin != self._origin:
            self._origin = self.open.origin
            store.set_fact("clock", [*astuple(grid), self._origin])
        for source in self.open.gone:
            store.drop_claim(source.claim)
        store.commit()

        if is_settled:
            self.event_clock = self.open.described()
            for session in self.streams.sessions.values():
                self._tell_origin(session)
        behind = [self.streams.announce(slot) for slot in closed]
        if self.open.gone:
            self._see_off()
        if behind and behind[-1]:
            self._wait_for_readers(behind[-1], len(closed), now)
        if alarms or self.incidents.news:
            self._publish(alarms)
        if self.notifier.waiting:
            self.notifier.stir()
        if self._paused:
            self._unpause()

    def _weigh(self, intake: Intake) -> Alarm | None:
        alarm = self.detector.close(intake)
        self.replay_log.note(last := self.detector.last)
        self.recent.append((intake.slot, last.statistic, self.served.network.threshold))
        return alarm

    def _dated(self, alarm: Alarm) -> Alarm:
        alarm.raised_at_ns = time.time_ns()
        if (time_ns := self.open.time_ns(alarm.slot)) is not None:
            alarm.time_ns = time_ns
        return alarm

    def _publish(self, alarms: list[Alarm]) -> None:
        for alarm in alarms:
            drivers = f", driven by {', '.join(alarm.drivers)}" if alarm.drivers else ""
            facts = (alarm.number, alarm.slot, alarm.statistic, alarm.began, drivers)
            log.warning("Alarm %d at slot %d: statistic %.4g, began about slot %d%s.", *facts)
        for level, words in self.incidents.news:
            log.log(level, "%s", words)
        self.incidents.news.clear()
        self.alarmed.set()
        self.alarmed = asyncio.Event()

    def _see_off(self) -> None:
        for source in self.open.gone:
            name, skipped = source.claim.name, source.record.skipped
            if self.streams.end(source, None):
                lost = ", ".join(f"{count:,} {why}" for why, count in skipped.items())
                level, more = (logging.WARNING, f" Readings skipped: {lost}.") if lost else (logging.INFO, "")
                log.log(level, "%r left after slot %d.%s", name, self.open.slot - 1, more)
            elif source.dropped_at is not None:
                log.warning("%r did not come back. Absent: %s.", name, self._names(source))
        self.open.gone.clear()

    def _wait_for_readers(self, behind: list[Session], slots: int, now: float) -> None:
        """A backlog can be closed faster than it can be told. So slow down, but only for so long."""
        self._rest_until = now + slots / 1000 if self.open.timing.grid else -inf
        for session in behind:
            if len(session.outbox) > limits.UNREAD_SLOTS and session.source in self.open.ownership:
                cause = f"Over {limits.UNREAD_SLOTS:,} responses are unread. Keep reading the stream."
                self._expel(session.source, Refusal("RESOURCE_EXHAUSTED", cause))
                self._rest_until = -inf
                asyncio.get_running_loop().call_soon(self.advance)

    def _unpause(self) -> None:
        for session in [session for session in self._paused if not self.open.is_full(session.source)]:
            self._paused.remove(session)
            session.source.heard_at = time.monotonic()
            if session.unpaused:
                session.unpaused.set()

    def _wait_for_lock(self, now: float) -> float:
        if not self.locked_since:
            self.locked_since = now
            log.warning("Another program has locked %s. No slot can close until it lets go.", self.store.path)
        return now + _RETRY_SECONDS

    def _unlocked(self, now: float) -> None:
        log.info("The state is free again, after %.1f s.", now - (self.locked_since or now))
        self.locked_since = None

    def _tell_origin(self, session: Session) -> None:
        """A client that gives no times may be older than the event clock, and take this for a slot's end."""
        if session.lacks_origin and session.source.timed and self._origin is not None:
            session.lacks_origin = False
            session.tell(AttachResponse(event_clock=self.event_clock).SerializeToString())

    def _confirm(self, session: Session) -> None:
        if (slot := session.source.watermark) < self.open.slot:
            session.tell(AttachResponse(closed=self.detector.last).SerializeToString())
        elif not session.confirms or session.confirms[-1] != slot:
            session.confirms.append(slot)

    def _save(self, source: Source, data: bytes) -> None:
        if len(data) > SAVED_BYTES:
            raise Refusal(
                "RESOURCE_EXHAUSTED", f"`save` has {len(data):,} bytes. Keep it to {SAVED_BYTES:,}."
            )
        if not self.locked_since:  # They would pile up, and the next one replaces this anyway.
            self.store.save(self.network.roster[int(source.claim.ids[0])], data)

    def _expel(self, source: Source, refusal: Refusal) -> None:
        log.warning("%r refused, %s: %s", source.claim.name, refusal.code, refusal)
        self.streams.end(source, refusal)
        self.open.release(source)

    def _names(self, source: Source) -> str:
        return in_words(self.network.roster, source.claim.ids)

    def _recover(self) -> dict[str, Memory]:
        saved = unnest(self.store.checkpoint())
        if saved:
            self.detector.restore(saved["detector"])
            self.replay_log.restore(saved["lineage"])
        for intake in self.store.intakes():
            self._weigh(intake)
        return saved


def _clock(network: Network, timing: Timing, slot: int, store: Store, mend: bool) -> OpenSlot:
    """A stored origin holds only for its own grid. `mend` also lets go of one that a fast clock has set."""
    *stored, origin = store.fact("clock", [None])
    if origin is not None:
        grid = timing.grid if timing.grid and tuple(stored) == astuple(timing.grid) else None
        if not grid or (mend and grid.start(origin + slot - 1) > time.time() + timing.allowance):
            log.warning(
                "The stored slots keep their numbers, but the next reading will set their times anew."
            )
            store.set_fact("clock", [origin := None])
    if timing.grid:
        return EventClock(network, timing, slot, origin)
    return (WallClock if timing.slot_ms else Lockstep)(network, timing, slot)


def _as_arrays(counts: Mapping[str, int]) -> Memory:
    return {name: np.array(count) for name, count in counts.items()}


def _as_numbers(counts: Memory) -> dict[str, int]:
    return {name: int(count) for name, count in counts.items()}
