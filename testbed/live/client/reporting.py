"""What one stream tells the server on the event clock, in as few messages as will do.

A silent slot costs no message: the next watermark vouches for it. A run of slots without any reading becomes
one Gap. Whatever is sent accounts for every slot judged so far.
"""

from collections.abc import Callable

from testbed.errors import InputError
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.messages_pb2 import SampleBatch


class Reporter:
    def __init__(self, welcome: wire.Welcome, send: Callable[[wire.AttachRequest], None]) -> None:
        self.clock, self._send = welcome.event_clock, send
        self.judged = self.asked = self._watermark = welcome.next_slot - 1
        """The last slot judged, the last that a confirmation was asked for, and the last accounted for."""
        self._in_gap = False
        """Whether the slots after the watermark had no readings. If not, they were silent."""
        self._stated: int | None = None
        """The index that the server weighs this stream's silences under."""
        self._began = False

    @property
    def origin(self) -> int | None:
        """Slot 1's index in the grid, once the server has fixed it."""
        clock = self.clock
        return (clock.origin_ns - clock.offset_ns) // clock.period_ns if clock.HasField("origin_ns") else None

    def start_ns(self, index: int) -> int:
        return index * self.clock.period_ns + self.clock.offset_ns

    def begin_at(self, index: int) -> None:
        """Tell a server that has no origin yet where in the grid these readings start."""
        if not self._began:
            self._began = True
            self._send(wire.AttachRequest(gap=self._gap_until(index)))

    def leave_out(self, last: int) -> None:
        """There are no more readings up to this slot."""
        if last > self.judged:
            self._turn(in_gap=True)
            self.judged = last

    def add(self, slot: int, strategy: int, requests: list[wire.AttachRequest], confirm: bool) -> None:
        """A slot that had readings, and the requests with those that pass."""
        self.leave_out(slot - 1)
        self._turn(in_gap=False)
        if not requests and strategy != self._stated:
            requests = [wire.AttachRequest(batch=SampleBatch(slot=slot, strategy=strategy))]
        self.judged, self._stated = slot, strategy
        for request in requests[:-1]:
            self._send(request)
        if requests:
            self.report(requests[-1], confirm=confirm)

    def report(self, request: wire.AttachRequest | None = None, *, confirm: bool = False) -> None:
        """Send a request, or else a heartbeat."""
        request = request or wire.AttachRequest(heartbeat=wire.Heartbeat())
        if self.judged > self._watermark and self._in_gap:
            request.gap.CopyFrom(self._gap_until((self.origin or 0) + self.judged))
        elif self.judged > self._watermark:
            request.watermark = self.judged
        self._watermark = self.judged
        if confirm:
            request.confirm, self.asked = True, self.judged
        self._send(request)

    def _turn(self, in_gap: bool) -> None:
        if in_gap != self._in_gap and self.judged > self._watermark:
            self.report()
        self._in_gap = in_gap

    def _gap_until(self, index: int) -> wire.Gap:
        if abs(until_ns := self.start_ns(index)) >= 2**63:
            raise InputError("The event clock takes times from 1678 to 2261. Check the column of times.")
        return wire.Gap(until_ns=until_ns)
