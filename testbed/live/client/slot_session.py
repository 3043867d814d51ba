"""A session in lockstep or on the wall clock: readings are given for the open slot, which is waited for."""

import logging
import threading
import time

import grpc
import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import TestbedError
from testbed.live.client.connection import Connection
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.session import FIRST_NOTICE_SECONDS, NOTICE_SECONDS, Listener, Session, SlotResult
from testbed.v1 import fusion_pb2 as wire

log = logging.getLogger(__name__)

_USABLE_SHARE, _LEAST_SHARE = 0.75, 0.1
"""Of a wall-clock slot, this much less a round trip is the time to send in; but never under the least."""


class SlotSession(Session):
    """Only the open slot's messages are kept.

    The server has stored a slot by the time it announces it. So after any break, either that slot is still
    open and they are sent again, or Welcome tells how it closed.
    """

    def __init__(self, connection: Connection, sensors: ClientSensors, name: str, listener: Listener) -> None:
        super().__init__(connection, sensors, name, listener)
        self._turn = threading.Lock()
        self._unfinished: list[wire.AttachRequest] | None = None
        """The messages for the open slot, once its readings have been judged."""
        self._sent = 0
        self._joined_midway = bool(self.slot_seconds)
        self._thread = threading.Thread(target=self._keep, name="testbed client", daemon=True)
        self._thread.start()

    @property
    def slot_seconds(self) -> float:
        """The length of a slot on the wall clock; 0 in lockstep."""
        return self._welcome.slot_ms / 1000

    def wait_for_fresh_slot(self) -> None:
        """On the wall clock, let the slot pass that was partly over when this source attached."""
        with self._turn:
            self._catch_up()

    def step(self, readings: Floats) -> SlotResult:
        """Judge readings in the first slot that they can reach in time, and wait for it to close."""
        with self._turn:
            self._catch_up()
            self._give_up_if_late()
            return self._serve(readings)

    def step_in(self, slot: int, readings: Floats) -> SlotResult | None:
        """The same for readings that belong to `slot`. None if that has closed without them."""
        with self._turn:
            self._catch_up()
            if slot >= self.slot:
                return self._serve(readings)
            self.sensors.pass_over(slot, readings)
            return None

    @property
    def _poll_seconds(self) -> float:
        return min(0.25, self.slot_seconds / 10 or 1, self._welcome.heartbeat_ms / 4000 or 1)

    def _serve(self, readings: Floats) -> SlotResult:
        self._judge(readings)
        self._finish_slot()
        self._save()
        last = self._last
        return SlotResult(last.slot, last.alarm, last.statistic, last.strategy, self._sent)

    def _judge(self, readings: Floats) -> None:
        sent = self.sensors.sense(self.slot, readings)
        requests = self.sensors.requests(self.slot, sent, self._now_ns())
        if not self.slot_seconds:
            requests = requests or [wire.AttachRequest()]
            requests[-1].watermark = self.slot
        self._unfinished, self._sent = requests, int(sent.packets.send.sum())

    def _finish_slot(self) -> None:
        while self._unfinished is not None:
            try:
                for request in self._unfinished:
                    self._send(request)
                self._hear(self._next_closed())
            except grpc.RpcError as error:
                self._mend(error)

    def _catch_up(self) -> None:
        """Come to the start of an open slot, on a stream that works."""
        self._check_usable()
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
        notice_at = time.monotonic() + FIRST_NOTICE_SECONDS
        while not (response := self._stream.receive(self._poll_seconds)):
            self._check_usable()
            if self.slot_seconds:
                self._beat()
            elif time.monotonic() > notice_at:
                self._say_what_holds_up(self.slot)
                notice_at = time.monotonic() + NOTICE_SECONDS
        return response.closed

    def _hear(self, closed: wire.SlotClosed) -> None:
        self.sensors.hear(closed)
        self.sensors.settle(closed.slot)
        self._last, self._unfinished, self._joined_midway = closed, None, False

    def _beat(self) -> None:
        if self._heartbeat_is_due():
            self._send(wire.AttachRequest(heartbeat=wire.Heartbeat()))

    def _give_up_if_late(self) -> None:
        """Saying nothing would tell the server that there were readings, and that they were censored."""
        usable = max(_USABLE_SHARE * self.slot_seconds - self._round_trip, _LEAST_SHARE * self.slot_seconds)
        if self.slot_seconds and time.monotonic() - self._stream.last_received_at > usable:
            self._serve(np.full(self.sensors.offered.size, np.nan))

    def _mend(self, error: grpc.RpcError) -> None:
        """Attach again, and fall in with the slot that the server is at."""
        slot, was_judged = self.slot, self._unfinished is not None
        afresh, undone = self._attach_again(error)
        self._unfinished = None
        if undone and not afresh:
            self._judge(undone[0][1])
        elif was_judged and self.slot == slot + 1 and not afresh:
            self._hear(self._last)
        elif self.slot > slot and not afresh:
            log.warning("Slots %d to %d closed without these sensors.", slot, self.slot - 1)
            self.sensors.rejoin(self._last)
        self._joined_midway = bool(self.slot_seconds) and self._unfinished is None

    def _keep(self) -> None:
        """Look after the stream while the caller is away."""
        pause = self._poll_seconds
        while not self._connection.closing.wait(pause):
            if self._turn.acquire(blocking=False):
                try:
                    self._catch_up()
                    if self.slot_seconds:
                        self._beat()
                        self._give_up_if_late()
                    pause = self._poll_seconds
                except TestbedError:  # The caller's next step meets the same, if it lasts.
                    pause = 1.0
                finally:
                    self._turn.release()
