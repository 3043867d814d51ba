"""One Attach call, and the count of what passes over it."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

import grpc

from testbed.errors import RunError
from testbed.v1 import fusion_pb2 as wire

FRAMING_BYTES = 14
"""Around each message: gRPC's prefix of 5, and an HTTP/2 frame header of 9."""


@dataclass
class Traffic:
    """What a client's streams really carried. Bytes include the framing, but not TLS, TCP or pings."""

    messages_up: int = 0
    bytes_up: int = 0
    messages_down: int = 0
    bytes_down: int = 0


class Stream:
    """A thread reads the responses all the time, so that the server never has to wait."""

    def __init__(
        self, call: Callable[[Iterator[bytes]], Any], traffic: Traffic, stirred: threading.Event
    ) -> None:
        """`stirred` is set whenever there is something to receive."""
        self._traffic, self._stirred = traffic, stirred
        self.error: grpc.RpcError | None = None
        self.last_sent_at = self.last_received_at = time.monotonic()
        self._requests: SimpleQueue[bytes | None] = SimpleQueue()
        self._responses: SimpleQueue[wire.AttachResponse | None] = SimpleQueue()
        self._call = call(iter(self._requests.get, None))
        self._reader = threading.Thread(target=self._read, name="testbed stream", daemon=True)
        self._reader.start()

    def send(self, request: bytes) -> None:
        self.last_sent_at = time.monotonic()
        self._traffic.messages_up += 1
        self._traffic.bytes_up += len(request) + FRAMING_BYTES
        self._requests.put(request)

    def receive(self, timeout: float | None) -> wire.AttachResponse | None:
        """The next response, or None if none comes in time. Once all are read, the call's error is raised."""
        try:
            response = self._responses.get(timeout=timeout)
        except Empty:
            return None
        if response is None:
            self._responses.put(None)
            raise self.error or RunError("The stream has ended. Make a new client.")
        return response

    def leave(self, timeout: float) -> None:
        self._requests.put(None)
        self._reader.join(timeout)

    def cancel(self) -> None:
        self._call.cancel()
        self._reader.join()

    def _read(self) -> None:
        try:
            for response in self._call:
                self.last_received_at = time.monotonic()
                self._traffic.messages_down += 1
                self._traffic.bytes_down += response.ByteSize() + FRAMING_BYTES
                self._responses.put(response)
                self._stirred.set()
        except grpc.RpcError as error:
            self.error = error
        finally:
            self._responses.put(None)
            self._requests.put(None)  # lets gRPC's own thread go
            self._stirred.set()
