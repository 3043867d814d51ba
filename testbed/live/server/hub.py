"""Joins the open slot, the detector and the store, on one event loop.

Every slot takes the same way through: it is closed, weighed, stored, and only then announced.
"""

import asyncio
import logging
import sqlite3
import time
from collections import deque
from math import inf

import numpy as np
from google.protobuf.message import DecodeError

from testbed.core.network import Network
from testbed.live.limits import UNREAD_SLOTS, Refusal
from testbed.live.ranges import in_words
from testbed.live.server.detector import Detector
from testbed.live.server.replay_log import ReplayLog
from testbed.live.server.slots import Intake, OpenSlot
from testbed.live.server.source import Claim, Kind, Source
from testbed.live.server.store import Store
from testbed.live.server.timing import Timing
from testbed.runtime.roles.role import nest, unnest
from testbed.v1.fusion_pb2 import Alarm, AttachRequest, AttachResponse

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 5.0
CHECKPOINT_BYTES = 32 * 2**20
_BURST_SECONDS = 0.01
"""A backlog of slots is closed in bursts this long, so that other work gets its turn."""


def stopping() -> Refusal:
    return Refusal("UNAVAILABLE", "The server is stopping. Try again later.")


class Session:
    """One stream's side of a source: what is waiting to be written to it, and why it ended."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.outbox: deque[bytes] = deque()
        self.stirred = asyncio.Event()
        self.ended: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()


class Hub:
    def __init__(self, network: Network, timing: Timing, store: Store) -> None:
        self.network, self.store = network, store
        self.detector = Detector.warm(network)
        self.replay_log = ReplayLog()
        try:
            counts = self._recover()
        except (sqlite3.Error, DecodeError, ValueError, LookupError, EOFError) as error:
            raise store.unreadable(f"it is damaged ({error})") from None
        self.open = OpenSlot(network, timing, self.detector.last.slot + 1)
        self.open.counts.update(counts)
        self.alarmed = asyncio.Event()
        """Set and replaced at each alarm."""
        self.stopped = asyncio.Event()
        self.failure: Exception | None = None
        self._sessions: dict[Source, Session] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf
        self._checkpointed = time.monotonic()

    def start(self) -> None:
        """Wait for the sources of the last run, as far as their sensors are not simulated now."""
        now = time.monotonic()
        self.open.start_clock(now)
        for claim in self.store.claims():
            try:
                self.open.expect(claim, now)
            except Refusal:
                self.store.change_claims([claim])
        self._advance()

    def checkpoint(self) -> None:
        self._checkpointed = time.monotonic()
        if self.store.durable:
            counts = {name: np.array(count) for name, count in self.open.counts.items()}
            parts = {
                "detector": self.detector.snapshot(),
                "lineage": self.replay_log.snapshot(),
                "counts": counts,
            }
            self.store.save_checkpoint(nest(parts))

    def stop(self, failure: Exception | None = None) -> None:
        """Close no more slots. Claims stay stored, so that the next start waits for their sources."""
        if self.stopped.is_set():
            return
        self.failure = failure
        self.stopped.set()
        self.alarmed.set()
        for source in list(self._sessions):
            self._end(source, stopping())

    def attach(self, claim: Claim, kind: Kind) -> Session:
        if self.stopped.is_set():
            raise stopping()
        source = self.open.attach(claim, time.monotonic(), kind)
        for replaced in self.open.gone:
            self._end(replaced, Refusal("ABORTED", "A newer stream with this resume key took over."))
        self._sessions[source] = session = Session(source)
        log.info("%r attached at slot %d, with %s.", claim.name, self.open.slot, self._names(source))
        self._advance(begun=None if source.simulated else claim)
        return session

    def receive(self, session: Session, request: AttachRequest) -> None:
        if session.ended.done():
            return
        new = self.open.receive(session.source, request, time.monotonic())
        if new and (sent_at := request.batch.sent_at_ns):
            self.detector.meters.latency.add(
                (time.time_ns() - sent_at) / 1e6, min(new, len(request.batch.sensors))
            )
        self._advance()

    def finish(self, session: Session) -> None:
        if not session.ended.done():
            self.open.finish(session.source)
            self._advance()

    def refuse(self, session: Session, refusal: Refusal) -> None:
        if not session.ended.done():
            self._expel(session.source, refusal)
            self._advance()

    def drop(self, session: Session) -> None:
        """The stream is over. If that is news, it broke."""
        source = session.source
        if self._sessions.pop(source, None):
            session.ended.cancel()
            self.open.counts["dropped"] += 1
            self.open.drop(source, time.monotonic())
            log.warning(
                "%r dropped at slot %d, with %s.", source.claim.name, self.open.slot, self._names(source)
            )
            self._advance()

    def _advance(self, begun: Claim | None = None) -> None:
        """Close the slots that are due, and come back when the next one is."""
        if self.stopped.is_set():
            return
        try:
            self._settle_claims(begun)
            began = now = time.monotonic()
            while (due := self.open.due()) <= now < began + _BURST_SECONDS:
                self._close(now)
                now = time.monotonic()
        except Exception as error:  # The state is in doubt, so nothing more may be announced or stored.
            self.stop(error)
            return
        if due != self._timer_due:
            self._set_timer(due, now)

    def _set_timer(self, due: float, now: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_due = None, due
        if due < inf:
            self._timer = asyncio.get_running_loop().call_later(max(due - now, 0), self._ring)

    def _ring(self) -> None:
        self._timer, self._timer_due = None, inf
        self._advance()

    def _close(self, now: float) -> None:
        intake = self.open.close(self.detector.last.strategy, now)
        if alarm := self._weigh(intake):
            alarm.raised_at_ns = time.time_ns()
        self.store.add_slot(intake, alarm)
        self._announce(alarm)
        self._settle_claims()
        if now > self._checkpointed + CHECKPOINT_SECONDS or self.store.logged_bytes > CHECKPOINT_BYTES:
            self.checkpoint()

    def _weigh(self, intake: Intake) -> Alarm | None:
        alarm = self.detector.close(intake)
        self.replay_log.note(self.detector.last)
        return alarm

    def _announce(self, alarm: Alarm | None) -> None:
        closed = AttachResponse(closed=self.detector.last).SerializeToString()
        for source, session in list(self._sessions.items()):
            session.outbox.append(closed)
            session.stirred.set()
            if len(session.outbox) > UNREAD_SLOTS and source in self.open.ownership:
                cause = f"Over {UNREAD_SLOTS:,} responses are unread. Keep reading the stream."
                self._expel(source, Refusal("RESOURCE_EXHAUSTED", cause))
        if alarm:
            drivers = f", driven by {', '.join(alarm.drivers)}" if alarm.drivers else ""
            facts = (alarm.number, alarm.slot, alarm.statistic, alarm.began, drivers)
            log.warning("Alarm %d at slot %d: statistic %.4g, began about slot %d%s.", *facts)
            self.alarmed.set()
            self.alarmed = asyncio.Event()

    def _settle_claims(self, begun: Claim | None = None) -> None:
        gone = self.open.gone
        if not gone and not begun:
            return
        self.store.change_claims([source.claim for source in gone], begun)
        for source in gone:
            if self._end(source, None):
                log.info("%r left after slot %d.", source.claim.name, self.open.slot - 1)
            elif source.dropped_at is not None and not begun:
                log.warning("%r did not come back. Absent: %s.", source.claim.name, self._names(source))
        gone.clear()

    def _expel(self, source: Source, refusal: Refusal) -> None:
        log.warning("%r refused, %s: %s", source.claim.name, refusal.code, refusal)
        self._end(source, refusal)
        self.open.release(source)

    def _end(self, source: Source, refusal: Refusal | None) -> bool:
        if session := self._sessions.pop(source, None):
            session.ended.set_result(refusal)
            session.stirred.set()
        return session is not None

    def _names(self, source: Source) -> str:
        return in_words(self.network.roster, source.claim.ids)

    def _recover(self) -> dict[str, int]:
        saved = unnest(self.store.checkpoint())
        if saved:
            self.detector.restore(saved["detector"])
            self.replay_log.restore(saved["lineage"])
        for intake in self.store.intakes():
            self._weigh(intake)
        return {name: int(count) for name, count in saved.get("counts", {}).items()}
