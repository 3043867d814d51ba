"""A session on the event clock: readings carry their own times, and nobody waits for a slot to close.

Theory of operation. The caller puts readings into a bounded buffer, and one thread does the rest. It cuts
them into slots (`arrivals.py`), judges each slot (`sensors.py`), and sends what passes (`reporting.py`).

The stream is quiet, so the server confirms a slot only when asked. Until then the sensors can be rewound to
it. After a break they are, to the server's open slot, and the same readings are judged and sent again.

Where the scheme has feedback, a packet may change the strategy. So after one, the session asks for that
slot's outcome, and waits for it while its allowance for waiting lasts. A lone feed near its server thereby
judges every slot under the right index, and a distant one still catches up on a backlog.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from math import inf

import grpc
import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import InputError
from testbed.live.client.arrivals import Arrivals, Row
from testbed.live.client.connection import Connection
from testbed.live.client.reporting import Reporter
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.session import FIRST_NOTICE_SECONDS, NOTICE_SECONDS, Listener, Session
from testbed.tables.chunk import Timed
from testbed.tables.slots import Grid, Slots
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.messages_pb2 import StrategyUpdate

log = logging.getLogger(__name__)

_UNCONFIRMED_SLOTS, _UNCONFIRMED_READINGS, _CONFIRMATIONS = 2048, 2**22, 8
"""How far a session runs ahead of the server, and how many confirmations it asks for along the way."""
WAIT_SECONDS, WAIT_SECONDS_A_SLOT = 2.0, 0.005
"""The allowance for waiting on feedback: its most, and what each slot adds to it."""
_POLL_SECONDS = 0.1

WHY_SKIPPED = {
    "late": "came after their slots had closed. Check the device's clock, or serve with more --lateness",
    "early": "were dated in the future. Check the device's clock and time zone",
    "garbled": "could not be read",
    "overflowed": "did not fit the buffer while the server was away or behind",
}


def grid_of(clock: wire.EventClock) -> Grid:
    return Grid(clock.period_ns / 1e9, clock.offset_ns / 1e9)


class EventSession(Session):
    quiet = True

    def __init__(
        self,
        connection: Connection,
        sensors: ClientSensors,
        name: str,
        listener: Listener,
        resume: bool = False,
    ) -> None:
        """With `resume`, readings for the slots that had closed before it attached do not count as late."""
        connection.never_give_up()
        super().__init__(connection, sensors, name, listener)
        self.passed_over = 0
        """Slots with readings that had closed before their turn."""
        self._late_from = self.slot if resume else -inf
        clock = self._welcome.event_clock
        self.grid, self._lateness = grid_of(clock), clock.lateness_ns / 1e9
        self._arrivals = Arrivals(self.grid, sensors.offered.size, self._lateness, self._skipped)
        self._next: deque[Row] = deque()
        self._flushing: threading.Event | None = None
        self._sought = sensors.claimed.copy()
        """The sensors that it holds, or has tried to."""
        self._newest = -inf
        """The last slot that was judged for the first time."""
        self._allowance = WAIT_SECONDS
        self._accepted: list[int] = []
        """The sensors that an operator has told to take their level as normal, since the last slot judged."""
        self._restart_heard, self._restarted_in = self._welcome.last_restart.slot, 0.0
        """The latest restart's own slot, and the first that was judged after it."""
        self._begin_stream()
        self._thread = threading.Thread(target=self._run, name="testbed client", daemon=True)
        self._thread.start()

    def put(self, rows: Timed, arrival: float | None = None) -> None:
        """Take readings in any order; a time of NaN is that of arrival. It waits if the buffer is full."""
        self._check_usable()
        self._arrivals.put(rows, (arrival or time.time()) + self._clock_ns / 1e9)
        self._stirred.set()

    def put_slots(self, slots: Slots) -> None:
        """Take whole slots, in order."""
        self._check_usable()
        self._arrivals.put_slots(slots)
        self._stirred.set()

    def flush(self, timeout: float = inf, waiting: Callable[[], None] = lambda: None) -> None:
        """Send all that was put, and wait until its slots have closed."""
        give_up_at, done = time.monotonic() + timeout, self._arrivals.flush()
        self._stirred.set()
        while not done.wait(_POLL_SECONDS) and time.monotonic() < give_up_at:
            self._check_usable()
            waiting()

    def _begin_stream(self) -> None:
        self._reporter = Reporter(self._welcome, self._send)
        self._unconfirmed: deque[int] = deque()
        self._window = min(_UNCONFIRMED_SLOTS, _UNCONFIRMED_READINGS // self._sought.size + _CONFIRMATIONS)
        network = self.sensors.bank and self.sensors.served.network
        self._listens = bool(network and (network.scheme.strategies > 1 or network.sensors_remember))
        self._update: StrategyUpdate | None = None
        self._awaited, self._wait_until = 0, 0.0
        self._notice_at = time.monotonic() + FIRST_NOTICE_SECONDS

    def _run(self) -> None:
        try:
            while not self._connection.closing.is_set():
                try:
                    self._stirred.clear()
                    self._listen()
                    if self._heartbeat_is_due():
                        self._reporter.report()
                    if not self._advance():
                        self._idle()
                except grpc.RpcError as error:
                    self._mend(error)
        except Exception as error:  # It is raised in the caller's thread.
            if not self._connection.closing.is_set():
                self._failure = error
                self._stream.cancel()
                self._listener.on_failure(error)
        finally:
            self._arrivals.inbox.close()

    def _advance(self) -> bool:
        """Judge the next slot, if there is one and it is time to."""
        if not self._next and not self._flushing:
            self._fetch()
        if not self._next or self._must_wait():
            return False
        if (origin := self._reporter.origin) is None:
            self._reporter.begin_at(self._next[0].at)
            return False
        index, readings = self._next.popleft()
        if (slot := index - origin + 1) <= max(self._last.slot, self._reporter.judged):
            self.sensors.pass_over(slot, readings)
            if count := int(np.isfinite(readings).sum()):
                self.passed_over += 1
                self._skipped["late"] += count * (slot >= self._late_from)
        elif slot > self.slot + self._welcome.limits.slots_ahead and self._is_future(index):
            self._skipped["early"] += int(np.isfinite(readings).sum())  # The server would never close it.
        else:
            self._judge(slot, readings)
        return True

    def _fetch(self) -> None:
        item = self._arrivals.take(self._now())
        if isinstance(item, Row):
            self._next.append(item)
        else:
            self._flushing = item
        if (new := self._arrivals.has_read & ~self._sought).any():
            # A pipe with a row for each sensor and time has shown more sensors.
            self._sought, self._claimed = self._sought | new, self._claimed | new
            try:
                self._mend(None)
            except InputError as error:
                log.warning("A sensor that came later is left out. %s", error)
                self._claimed = self.sensors.claimed

    def _judge(self, slot: int, readings: Floats) -> None:
        if self._listens or self._accepted:
            self.sensors.hear(wire.SlotClosed(slot=slot - 1, update=self._update, accepted=self._accepted))
        self._update, self._accepted, self._restarted_in = None, [], min(self._restarted_in, slot)
        sent, reporter = self.sensors.sense(slot, readings), self._reporter
        packets, strategy = int(sent.packets.send.sum()), int(sent.strategy.flat[0])
        self._unconfirmed.append(slot)
        if slot > self._newest:
            self._newest, self._packets = slot, self._packets + packets
            self._listener.on_slot(slot, readings)
        self._save()
        confirm = self._awaits(slot, may_change=packets > 0 or strategy != self._welcome.strategies - 1)
        confirm |= slot >= reporter.asked + self._window // _CONFIRMATIONS
        confirm |= self._unsaved is not None and self._unsaved[0] > reporter.asked
        if sent.missing is not None and sent.missing.all():
            reporter.leave_out(slot)
        else:
            reporter.add(slot, strategy, self.sensors.requests(slot, sent, self._now_ns()), confirm)
        if confirm and reporter.asked < slot:
            reporter.report(confirm=True)

    def _awaits(self, slot: int, may_change: bool) -> bool:
        """Whether to wait for this slot's feedback. Not if the last that was asked for has yet to come."""
        earned = min(WAIT_SECONDS_A_SLOT, self.grid.period / 2)
        self._allowance = min(self._allowance + earned, WAIT_SECONDS)
        if awaits := self._listens and may_change and self._awaited <= self._last.slot:
            self._awaited, self._wait_until = slot, time.monotonic() + self._allowance
        return awaits

    def _must_wait(self) -> bool:
        if self._wait_until:
            self._allowance = max(self._wait_until - time.monotonic(), 0)
            self._wait_until *= self._allowance > 0
        return bool(self._wait_until) or len(self._unconfirmed) >= self._window

    def _idle(self) -> None:
        reporter = self._reporter
        if self._flushing and not self._next:
            if reporter.asked < reporter.judged or self.skipped - self._reported:
                reporter.report(confirm=True)
            if reporter.judged <= self._last.slot:
                self._flushing.set()
                self._flushing = None
                return
        if not (is_held_up := bool(self._next or self._flushing)):
            self._notice_at = time.monotonic() + FIRST_NOTICE_SECONDS
        elif time.monotonic() > self._notice_at:
            self._say_what_holds_up(max(reporter.judged, self.slot))
            self._notice_at = time.monotonic() + NOTICE_SECONDS
        if is_held_up or not self._arrivals.inbox:
            self._stirred.wait(min(_POLL_SECONDS, self._welcome.heartbeat_ms / 4000))

    def _listen(self) -> None:
        while response := self._stream.receive(timeout=0):
            self._notice_at = max(self._notice_at, time.monotonic() + FIRST_NOTICE_SECONDS)
            if response.HasField("event_clock"):
                self._reporter.clock = response.event_clock
            elif (closed := response.closed).slot > self._last.slot:
                self._last = closed
                self.sensors.settle(closed.slot)
                while self._unconfirmed and self._unconfirmed[0] <= closed.slot:
                    self._unconfirmed.popleft()
                if self._wait_until and self._awaited <= closed.slot:
                    self._allowance, self._wait_until = max(self._wait_until - time.monotonic(), 0), 0
                if closed.HasField("update"):
                    self._note_update(closed.update)
                self._accepted += closed.accepted
                if closed.alarm:
                    self._note_alarm(closed.slot)
                self._save()

    def _note_update(self, update: StrategyUpdate) -> None:
        """Of the broadcasts since the last slot judged, the latest counts, and any restart."""
        if update.restart:
            self._restart_heard, self._restarted_in = update.slot, inf
        update.restart = self._restarted_in == inf
        self._update = update

    def _note_alarm(self, slot: int) -> None:
        self._alarms += 1
        index = (self._reporter.origin or 0) + slot - 1
        self._listener.on_alarm(slot, index, self._reporter.start_ns(index))

    def _mend(self, error: grpc.RpcError | None) -> None:
        origin, heard = self._reporter.origin or 0, self._last.slot
        afresh, undone = self._attach_again(error)
        self._next.extendleft(Row(origin + slot - 1, readings) for slot, readings in reversed(undone))
        self._begin_stream()
        last, restart = self._last, self._welcome.last_restart.slot
        if afresh:
            self._newest = self._late_from = -inf
            self._restart_heard, self._restarted_in = restart, 0
        elif last.slot > heard:
            for alarm in self._connection.past_alarms(heard):
                if alarm.slot <= last.slot:
                    self._note_alarm(alarm.slot)
        if restart > self._restart_heard or self._restarted_in > self.slot:  # missed, or just undone
            self._restart_heard, self._restarted_in = restart, inf
        if last.slot:
            plain = StrategyUpdate(slot=self.slot, strategy=last.strategy)
            self._note_update(last.update if last.HasField("update") else plain)

    def _tell_of(self, why: str, count: int) -> None:
        log.warning(f"Skipped so far: {count:,} that {WHY_SKIPPED[why]}.")

    def _now(self) -> float:
        return self._now_ns() / 1e9

    def _is_future(self, index: int) -> bool:
        return self.grid.start(index) > self._now() + self._lateness
