"""How one role reaches the roles below it: a line to each, on which every request gets one answer, in order.

Between actors a line is a TCP stream, which costs about a tenth of a Ray call (docs/scaling.md). A port takes
one connection, from whoever knows the run's secret, and then closes. It carries length-prefixed protobuf.
"""

import hmac
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Protocol

CLOCK_REQUEST = b""
"""Answered with the time, so no other request may be empty."""


class Transport(Protocol):
    def send(self, request: bytes) -> None:
        """Send to everyone below, without waiting."""

    def receive(self) -> Iterator[tuple[int, bytes]]:
        """The next answer of everyone below, with its line's number, as they arrive."""

    def close(self) -> None:
        """Hang up. A `receive` in another thread ends with ConnectionError."""


class InProcessTransport(Transport):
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


def clock_offsets(transport: Transport, rounds: int = 5) -> dict[int, int]:
    """How many nanoseconds the clock at the end of each line is ahead of ours.

    As in NTP, the quickest round trip is trusted. The error is at most half of it.
    """
    best: dict[int, tuple[int, int]] = {}
    for _ in range(rounds):
        asked = time.time_ns()
        transport.send(CLOCK_REQUEST)
        for line, answer in transport.receive():
            answered = time.time_ns()
            trip = answered - asked, int.from_bytes(answer, "little") - (asked + answered) // 2
            best[line] = min(trip, best.get(line, trip))
    return {line: offset for line, (_, offset) in best.items()}


Address = tuple[str, int]

CONNECT_SECONDS = 5.0
_LENGTH_BYTES = 8


class SocketTransport(Transport):
    """The asking end. Raises OSError if an address cannot be reached."""

    def __init__(self, addresses: Sequence[Address], secret: bytes) -> None:
        self._selector = selectors.DefaultSelector()
        with ExitStack() as stack:
            self._streams = [stack.enter_context(_dial(address, secret)) for address in addresses]
            stack.pop_all()
        for line, stream in enumerate(self._streams):
            self._selector.register(stream, selectors.EVENT_READ, line)

    def send(self, request: bytes) -> None:
        for stream in self._streams:
            _write(stream, request)

    def receive(self) -> Iterator[tuple[int, bytes]]:
        waiting = set(range(len(self._streams)))
        while waiting:
            ready = [key.data for key, _ in self._selector.select() if key.data in waiting]
            # If only lines that have answered are ready, with their next answers, wait on another.
            for line in ready or [min(waiting)]:
                waiting.remove(line)
                yield line, _read(self._streams[line])

    def close(self) -> None:
        for stream in self._streams:
            _hang_up(stream)


class Port:
    """The answering end. It serves in a thread of its own, so the actor can still take Ray's calls."""

    def __init__(
        self, host: str, secret: bytes, answer: Callable[[bytes], bytes], idle: Callable[[], None]
    ) -> None:
        self._listener = socket.create_server((host, 0), family=socket.getaddrinfo(host, 0)[0][0])
        self._stream: socket.socket | None = None
        self.address: Address = host, self._listener.getsockname()[1]
        self.error: Exception | None = None
        """What `answer` or `idle` raised. The asking end learns of it as a closed line."""
        threading.Thread(target=self._serve, args=(secret, answer, idle), daemon=True).start()

    def close(self) -> None:
        _hang_up(self._listener)
        if self._stream:
            _hang_up(self._stream)

    def _serve(self, secret: bytes, answer: Callable[[bytes], bytes], idle: Callable[[], None]) -> None:
        with suppress(OSError), self._accept(secret) as stream:
            self._stream = stream
            while True:
                request = _read(stream)
                try:
                    _write(stream, answer(request))
                    idle()
                except ConnectionError:
                    return
                except Exception as error:
                    self.error = error
                    return

    def _accept(self, secret: bytes) -> socket.socket:
        with self._listener:
            while True:
                stream, _ = self._listener.accept()
                stream.settimeout(CONNECT_SECONDS)
                with suppress(OSError):
                    if hmac.compare_digest(_read_exactly(stream, len(secret)), secret):
                        return _tuned(stream)
                stream.close()


def _dial(address: Address, secret: bytes) -> socket.socket:
    stream = _tuned(socket.create_connection(address, CONNECT_SECONDS))
    stream.sendall(secret)
    return stream


def _tuned(stream: socket.socket) -> socket.socket:
    # No timeout: the driver watches the actors, and has the lines hung up if one is lost.
    stream.settimeout(None)
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return stream


def _hang_up(stream: socket.socket) -> None:
    """Unlike closing, this wakes a thread that is blocked on the socket."""
    with suppress(OSError):
        stream.shutdown(socket.SHUT_RDWR)


def _write(stream: socket.socket, message: bytes) -> None:
    try:
        stream.sendall(len(message).to_bytes(_LENGTH_BYTES, "little") + message)
    except OSError as error:
        raise ConnectionError("The line is down.") from error


def _read(stream: socket.socket) -> bytes:
    return _read_exactly(stream, int.from_bytes(_read_exactly(stream, _LENGTH_BYTES), "little"))


def _read_exactly(stream: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        try:
            more = stream.recv(size - len(data), socket.MSG_WAITALL)
        except OSError as error:
            raise ConnectionError("The line is down.") from error
        if not more:
            raise ConnectionError("The other end hung up.")
        data += more
    return data
