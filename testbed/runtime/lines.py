"""How one role reaches the roles below it. Each request gets one answer, in order."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

CLOCK_REQUEST = b""
"""Answered with the time, so no other request may be empty."""


class Lines(Protocol):
    def send(self, request: bytes) -> None:
        """Send to everyone below, without waiting."""

    def receive(self) -> Iterator[tuple[int, bytes]]:
        """The next answer of everyone below, with its line's number, as they arrive."""

    def close(self) -> None:
        """Hang up. A `receive` in another thread ends with ConnectionError."""


class InProcessLines(Lines):
    """Lines to roles in this process."""

    def __init__(self, answerers: Sequence[Callable[[bytes], bytes]]) -> None:
        self._answerers = answerers
        self._requests: deque[bytes] = deque()

    def send(self, request: bytes) -> None:
        self._requests.append(request)

    def receive(self) -> Iterator[tuple[int, bytes]]:
        request = self._requests.popleft()
        return enumerate(answer(request) for answer in self._answerers)

    def close(self) -> None:
        self._requests.clear()


def tell_time() -> bytes:
    return time.time_ns().to_bytes(8, "little")


def clock_offsets(lines: Lines, rounds: int = 5) -> dict[int, int]:
    """How many nanoseconds the clock at the end of each line is ahead of ours.

    As in NTP, the quickest round trip is trusted. The error is at most half of it.
    """
    best: dict[int, tuple[int, int]] = {}
    for _ in range(rounds):
        asked = time.time_ns()
        lines.send(CLOCK_REQUEST)
        for line, answer in lines.receive():
            answered = time.time_ns()
            trip = answered - asked, int.from_bytes(answer, "little") - (asked + answered) // 2
            best[line] = min(trip, best.get(line, trip))
    return {line: offset for line, (_, offset) in best.items()}
