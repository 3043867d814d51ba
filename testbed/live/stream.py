"""One Attach call, seen from the client."""

import threading
import time
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue
from typing import Any

import grpc

from testbed.errors import RunError
from testbed.v1 import fusion_pb2 as wire


class Stream:
    """A thread reads the responses all the time, so that the server never has to wait."""

    def __init__(self, call: Callable[[Iterator[bytes]], Any]) -> None:
        self.error: grpc.RpcError | None = None
        self.last_sent_at = self.last_received_at = time.monotonic()
        self._requests: SimpleQueue[bytes | None] = SimpleQueue()
        self._responses: SimpleQueue[wire.AttachResponse | None] = SimpleQueue()
        self._call = call(iter(self._requests.get, None))
        self._reader = threading.Thread(target=self._read, name="testbed stream", daemon=True)
        self._reader.start()

    def send(self, request: bytes) -> None:
        self.last_sent_at = time.monotonic()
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
                self._responses.put(response)
        except grpc.RpcError as error:
            self.error = error
        finally:
            self._responses.put(None)
            self._requests.put(None)  # lets gRPC's own thread go
