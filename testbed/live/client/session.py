"""The client's side of an Attach stream, kept up across broken connections, restarts and reloads.

This is what all clocks share. `slot_session.py` has lockstep and the wall clock, and `event_session.py` the
event clock.
"""

import logging
import secrets
import threading
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import grpc

from testbed.core.arrays import Floats
from testbed.errors import RunError, TestbedError
from testbed.live.client.connection import Connection
from testbed.live.client.learnt import Learnt
from testbed.live.client.sensors import ClientSensors
from testbed.live.ranges import in_words, to_ranges
from testbed.v1 import fusion_pb2 as wire

log = logging.getLogger(__name__)

LEAVING_SECONDS = 3.0
FIRST_NOTICE_SECONDS, NOTICE_SECONDS = 3.0, 60.0
_FIRST_SAVE_SLOTS, _SAVE_SECONDS = 100, 3600.0


@dataclass(frozen=True)
class SlotResult:
    """What came of one slot. On the event clock, of all that the server has told since the last result."""

    slot: int
    alarm: bool
    statistic: float
    strategy: int
    """The index for the next slot."""
    sent: int
    """How many packets this client's sensors sent."""


class Listener:
    """Is told what a session meets, perhaps on another thread. The last four are for the event clock."""

    def on_reset(self) -> None:
        """The server turns out to have lost slots. This may raise."""

    def on_slot(self, slot: int, readings: Floats) -> None:
        """Once for each slot judged."""

    def on_alarm(self, slot: int, index: int, start_ns: int) -> None:
        """With the slot's index in the grid, and its start in nanoseconds since 1970."""

    def on_failure(self, error: Exception) -> None:
        """The session has ended, and the caller's next call will raise."""

    def skipped(self) -> Mapping[str, int]:
        """What the caller has dropped so far, by the fields of Skipped."""
        return {}


class Session:
    """Holds the sensors at the server, and has it keep what they have learnt."""

    quiet = False
    _thread: threading.Thread

    def __init__(self, connection: Connection, sensors: ClientSensors, name: str, listener: Listener) -> None:
        self._connection, self.sensors, self.name, self._listener = connection, sensors, name, listener
        self._key = secrets.token_hex(16)
        self._claimed = sensors.claimed
        """The places in a row whose sensors the next stream is to hold."""
        self._stirred = threading.Event()
        """Set at each response."""
        self._failure: Exception | None = None
        self._unsaved: tuple[int, bytes] | None = None
        self._save_slot, self._save_time = 0, time.monotonic() + _SAVE_SECONDS
        self._warned_of_size = False
        self._skipped: Counter[str] = Counter()
        self._reported: Counter[str] = Counter()
        self._alarms, self._packets, self._told = 0, 0, (0, 0)
        self.sensors, self._welcome = self._attach(described=True)
        self._last = _last_closed(self._welcome)
        """The latest slot known to have closed."""
        self._restore()
        self.sensors.rejoin(self._last)
        self._save_slot = self._last.slot + _FIRST_SAVE_SLOTS

    @property
    def slot(self) -> int:
        """The open slot, as far as the server has told."""
        return self._last.slot + 1

    @property
    def skipped(self) -> Counter[str]:
        """What never became a sample, by the fields of Skipped."""
        return Counter(dict(self._skipped)) + Counter(self._listener.skipped())

    def news(self) -> SlotResult:
        """The latest slot known to have closed, with the alarms and packets since the last call."""
        last, (alarms, packets) = self._last, self._told
        self._told = now = self._alarms, self._packets
        return SlotResult(last.slot, now[0] > alarms, last.statistic, last.strategy, now[1] - packets)

    def close(self, for_good: bool) -> None:
        """Leave; or unless `for_good`, break off, so that the server waits a while for a successor."""
        self._connection.closing.set()
        self._stirred.set()
        self._thread.join(LEAVING_SECONDS)
        if self.sensors.learns and not self._thread.is_alive() and not self._failure:
            self.sensors.rewind(self.slot)
            self._save_slot = 0
            self._save()
        if for_good:
            self._stream.leave(LEAVING_SECONDS)
        self._stream.cancel()

    def _check_usable(self) -> None:
        if self._connection.closing.is_set():
            raise RunError("The client is closed. Make a new one.")
        if self._failure:
            raise self._failure

    def _send(self, request: wire.AttachRequest) -> None:
        if news := (skipped := self.skipped) - self._reported:
            for why in news:
                if len(str(10 * skipped[why])) > len(str(10 * self._reported[why])):  # at 1, 10, 100, ...
                    self._tell_of(why, skipped[why])
            request.skipped.CopyFrom(wire.Skipped(**news))
            self._reported = skipped
        self._stream.send(request.SerializeToString())

    def _tell_of(self, why: str, count: int) -> None:
        """Log how many have been skipped for this reason, unless the caller does."""

    def _now_ns(self) -> int:
        """By the server's clock."""
        return time.time_ns() + self._clock_ns

    def _heartbeat_is_due(self) -> bool:
        return time.monotonic() - self._stream.last_sent_at >= self._welcome.heartbeat_ms / 1000

    def _say_what_holds_up(self, slot: int) -> None:
        status = self._connection.status(brief=True)
        if status.waiting_for and status.slots < slot and not status.waiting_for.endswith(repr(self.name)):
            log.warning("Slot %d is waiting for %s.", status.slots + 1, status.waiting_for)

    def _save(self) -> None:
        """Now and then, take down what has been learnt. Send it once its slot is stored, and not before:
        a successor would otherwise start from a slot that the server has yet to reach."""
        slot = self.sensors.seen or 0
        due = slot >= self._save_slot or time.monotonic() > self._save_time
        if due and self.sensors.learns and (learnt := self.sensors.learnt()):
            self._unsaved = slot, (data := learnt.pack())
            # That costs about a byte for each reading.
            self._save_slot = slot + max(_FIRST_SAVE_SLOTS, len(data) // self.sensors.ids.size)
            self._save_time = time.monotonic() + _SAVE_SECONDS
        if self._unsaved and self._unsaved[0] < self.slot:
            data, self._unsaved = self._unsaved[1], None
            if len(data) <= (limit := self._welcome.limits.saved_bytes):
                self._send(wire.AttachRequest(save=data))
            elif not self._warned_of_size:
                self._warned_of_size = True
                log.warning(
                    f"What these sensors have learnt takes {len(data):,} bytes, over the limit of {limit:,}. "
                    "It will not outlast this client: split them among feeds, or give --uncensored."
                )

    def _restore(self) -> None:
        if not self._welcome.saved:
            return
        if (learnt := Learnt.unpack(self._welcome.saved)) and learnt.slot < self._welcome.next_slot:
            self.sensors.restore(learnt)
        else:
            log.warning("What the server kept for these sensors cannot be read, so they learn afresh.")

    def _attach_again(self, error: grpc.RpcError | None) -> tuple[bool, list[tuple[int, Floats]]]:
        """Say whether the server has started afresh, and give the readings whose slots are still open."""
        if error and not self._connection.will_pass(error):
            raise self._connection.explain(error) from None
        old, before, broken = self.sensors, self._welcome, self._stream
        new, welcome = self._attach(described=False)
        broken.cancel()
        afresh = welcome.run_id != before.run_id or welcome.next_slot < self.slot
        try:
            if _clock_of(welcome) != _clock_of(before):
                raise RunError("The server has come back with another clock. Start this client again.")
            if afresh:
                self._listener.on_reset()
        except TestbedError as failure:
            self._failure = failure
            self._stream.leave(LEAVING_SECONDS)
            raise
        undone = old.rewind(self.slot if afresh else welcome.next_slot)
        self.sensors, self._welcome, self._last = new, welcome, _last_closed(welcome)
        if new is not old:
            self._change_over(old)
        self._restore()
        if afresh:
            log.warning("The server has lost its state. Going on from its slot %d.", welcome.next_slot)
            new.rejoin(self._last)
            new.seen, self._unsaved, self._save_slot = None, None, 0
        return afresh, undone

    def _change_over(self, old: ClientSensors) -> None:
        new = self.sensors
        new.rejoin(self._last)
        new.restore(old.learnt(whole=True))
        self._unsaved, self._save_slot = None, 0
        if new.served is not old.served:
            log.info("The server has a new scenario, from slot %d.", self.slot)
        if (gone := old.offered[old.claimed & ~new.claimed]).size:
            log.warning("The server no longer has %s. Going on without.", in_words(old.roster, gone))

    def _attach(self, described: bool) -> tuple[ClientSensors, wire.Welcome]:
        """Open a stream: for the present sensors, or their successors if the scenario or claim is new."""
        sensors = self.sensors

        def hello() -> wire.Hello:
            nonlocal sensors, described
            served, claimed = sensors.served, self._claimed
            served = served if described else served.updated(self._connection)
            if served is not sensors.served or (sensors.claimed != claimed & (sensors.offered >= 0)).any():
                sensors = sensors.successor(served, claimed)
            described = False
            self._clock_ns, self._round_trip = self._connection.compare_clocks()
            return wire.Hello(
                name=self.name,
                ranges=to_ranges(sensors.ids),
                censoring=wire.CENSORING_OWN_RULE if sensors.bank else wire.CENSORING_SERVER,
                resume_key=self._key,
                quiet=self.quiet,
                fingerprint=served.description.fingerprint,
                restore=sensors.learns and (self.sensors.seen is None),
            )

        self._stream, welcome = self._connection.attach(hello, self._stirred)
        return sensors, welcome


def _last_closed(welcome: wire.Welcome) -> wire.SlotClosed:
    return welcome.last_closed if welcome.next_slot > 1 else wire.SlotClosed(strategy=welcome.strategy)


def _clock_of(welcome: wire.Welcome) -> tuple[int, int]:
    """Lockstep and the wall clock take the same rows, so a client can pass from one to the other."""
    return welcome.event_clock.period_ns, welcome.event_clock.offset_ns
