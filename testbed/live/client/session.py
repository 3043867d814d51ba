"""The client's side of an Attach stream, kept up across broken connections and restarts of the server."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import grpc
import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import RunError, TestbedError
from testbed.live.client.connection import Connection
from testbed.live.client.sensors import ClientSensors
from testbed.live.ranges import to_ranges
from testbed.v1 import fusion_pb2 as wire

log = logging.getLogger(__name__)

_HEARTBEAT = wire.AttachRequest(heartbeat=wire.Heartbeat()).SerializeToString()
_GIVE_UP_SHARE = 0.75
"""With this much of a wall-clock slot gone and no readings, they are marked as missing."""
_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS = 3.0, 60.0
_LEAVING_SECONDS = 3.0


@dataclass(frozen=True)
class SlotResult:
    """What came of one slot."""

    slot: int
    alarm: bool
    statistic: float
    strategy: int
    """The index for the next slot."""
    sent: int
    """How many of this client's sensors sent a packet."""


class ClientSession:
    """Only the open slot's messages are kept.

    The server has stored a slot by the time it announces it. So after any break, either that slot is still
    open and they are sent again, or Welcome tells how it closed.
    """

    def __init__(
        self, connection: Connection, sensors: ClientSensors, name: str, on_reset: Callable[[], None]
    ) -> None:
        """`on_reset` is called if the server turns out to have lost slots. It may raise."""
        self._connection, self._sensors, self._on_reset = connection, sensors, on_reset
        self._hello = wire.Hello(
            name=name,
            ranges=to_ranges(sensors.ids),
            censoring=wire.CENSORING_OWN_RULE if sensors.bank else wire.CENSORING_SERVER,
            resume_key=secrets.token_hex(16),
        )
        self._turn = threading.Lock()
        self._unfinished: list[bytes] | None = None
        """The messages for the open slot, once its readings have been judged."""
        self._failure: TestbedError | None = None
        self._rejoin(self._attach())
        self._keeper = threading.Thread(target=self._keep, name="testbed client", daemon=True)
        self._keeper.start()

    @property
    def slot(self) -> int:
        """The open slot."""
        return self._last.slot + 1

    def wait_for_fresh_slot(self) -> None:
        """On the wall clock, let the slot pass that was partly over when this source attached."""
        with self._turn:
            self._catch_up()

    def step(self, readings: Floats) -> SlotResult:
        """Judge readings in the open slot, and wait for it to close."""
        with self._turn:
            self._catch_up()
            return self._serve(readings)

    def step_in(self, slot: int, readings: Floats) -> SlotResult | None:
        """The same for readings that belong to `slot`. None if that has closed without them."""
        with self._turn:
            self._catch_up()
            if slot >= self.slot:
                return self._serve(readings)
            self._sensors.pass_over(readings)
            return None

    def close(self, for_good: bool) -> None:
        """Leave; or unless `for_good`, break off, so that lockstep waits a while for a successor."""
        self._connection.closing.set()
        if for_good:
            self._stream.leave(_LEAVING_SECONDS)
        self._stream.cancel()
        self._keeper.join(_LEAVING_SECONDS)
        self._stream.cancel()  # The keeper may have been attaching anew.

    def _serve(self, readings: Floats) -> SlotResult:
        slot, sent = self.slot, self._sensors.sense(self.slot, readings)
        self._unfinished = self._sensors.requests(
            slot, sent, time.time_ns() + self._clock_ns, not self.slot_seconds
        )
        self._finish_slot()
        last = self._last
        return SlotResult(last.slot, last.alarm, last.statistic, last.strategy, int(sent.packets.send.sum()))

    def _finish_slot(self) -> None:
        while self._unfinished is not None:
            try:
                for request in self._unfinished:
                    self._stream.send(request)
                self._hear(self._next_closed())
            except grpc.RpcError as error:
                self._mend(error)

    def _catch_up(self) -> None:
        """Come to the start of an open slot, on a stream that works."""
        if self._connection.closing.is_set():
            raise RunError("The client is closed. Make a new one.")
        if self._failure:
            raise self._failure
        self._finish_slot()  # The last step may have been cut short.
        while True:
            try:
                if self._joined_midway:
                    self._hear(self._next_closed())
                while response := self._stream.receive(timeout=0):
                    self._hear(response.closed)
                return
            except grpc.RpcError as error:
                self._mend(error)

    def _next_closed(self) -> wire.SlotClosed:
        notice_at = time.monotonic() + _FIRST_NOTICE_SECONDS
        while not (response := self._stream.receive(self._poll_seconds)):
            if self.slot_seconds:
                self._beat()
            elif time.monotonic() > notice_at:
                status = self._connection.status()
                if status.waiting_for and status.slots < self.slot:
                    log.warning("Slot %d is waiting for %s.", self.slot, status.waiting_for)
                notice_at = time.monotonic() + _NOTICE_SECONDS
        return response.closed

    def _hear(self, closed: wire.SlotClosed) -> None:
        self._sensors.hear(closed)
        self._last, self._unfinished, self._joined_midway = closed, None, False

    def _beat(self) -> None:
        if time.monotonic() - self._stream.last_sent_at >= self._heartbeat_seconds:
            self._stream.send(_HEARTBEAT)

    def _mend(self, error: grpc.RpcError) -> None:
        """Attach again, and fall in with the slot that the server is at."""
        if not self._connection.will_pass(error):
            raise self._connection.explain(error) from None
        welcome = self._attach()
        if welcome.run_id != self._run_id or welcome.next_slot < self.slot:
            self._start_over(welcome)
        elif self._unfinished is not None and welcome.next_slot == self.slot + 1:
            self._hear(welcome.last_closed)
        elif welcome.next_slot > self.slot:
            log.warning("Slots %d to %d closed without these sensors.", self.slot, welcome.next_slot - 1)
            self._rejoin(welcome)
        self._joined_midway = bool(self.slot_seconds) and self._unfinished is None

    def _start_over(self, welcome: wire.Welcome) -> None:
        try:
            if self._connection.describe(with_scenario=False).fingerprint != self._connection.fingerprint:
                raise RunError("The server has come back with another scenario. Start this client again.")
            self._on_reset()
        except TestbedError as error:
            self._failure = error
            self._stream.leave(_LEAVING_SECONDS)
            raise
        log.warning("The server has lost its state. Going on from its slot %d.", welcome.next_slot)
        self._rejoin(welcome)

    def _rejoin(self, welcome: wire.Welcome) -> None:
        self._run_id = welcome.run_id
        self._last = (
            welcome.last_closed if welcome.next_slot > 1 else wire.SlotClosed(strategy=welcome.strategy)
        )
        self._unfinished, self._joined_midway = None, bool(self.slot_seconds)
        self._sensors.rejoin(self._last)

    def _attach(self) -> wire.Welcome:
        self._clock_ns = self._connection.clock_offset_ns()
        self._stream, welcome = self._connection.attach(self._hello)
        self.slot_seconds, self._heartbeat_seconds = welcome.slot_ms / 1000, welcome.heartbeat_ms / 1000
        self._poll_seconds = min(0.25, self.slot_seconds / 10 or 1, self._heartbeat_seconds / 4 or 1)
        return welcome

    def _keep(self) -> None:
        """Look after the stream while the caller is away."""
        pause = self._poll_seconds
        while not self._connection.closing.wait(pause):
            if self._turn.acquire(blocking=False):
                try:
                    self._stand_in()
                    pause = self._poll_seconds
                except TestbedError:  # The caller's next step meets the same, if it lasts.
                    pause = 1.0
                finally:
                    self._turn.release()

    def _stand_in(self) -> None:
        self._catch_up()
        if self.slot_seconds:
            self._beat()
            # Saying nothing would tell the server that there were readings, and that they were censored.
            if time.monotonic() - self._stream.last_received_at > _GIVE_UP_SHARE * self.slot_seconds:
                self._serve(np.full(self._sensors.ids.size, np.nan))
