"""The Ray actors, and pickling a role for one. Each plays a role, and keeps its lines to the others."""

import gc
import io
import pickle
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from pickle import PicklingError
from typing import Any

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import RayError, RayTaskError

from testbed.core.arrays import Floats, Ints, is_constant
from testbed.core.scheme import Memory
from testbed.errors import RunError
from testbed.results.journal import Trace
from testbed.runtime.allocator import tune_memory
from testbed.runtime.backend import Leg
from testbed.runtime.roles.role import Role
from testbed.runtime.roles.transport import Address, Port, SocketTransport, Transport

Handle = Any
"""A Ray actor handle, whose methods are only known at run time."""


class CallTransport(Transport):
    """Lines as Ray calls: slower than sockets, but they go wherever Ray goes, and under its TLS."""

    def __init__(self, actors: Sequence[Handle], secret: bytes) -> None:
        self._actors, self._secret = actors, secret
        self._calls: deque[dict[Any, int]] = deque()

    def send(self, request: bytes) -> None:
        self._calls.append(
            {actor.answer.remote(self._secret, request): n for n, actor in enumerate(self._actors)}
        )

    def receive(self) -> Iterator[tuple[int, bytes]]:
        calls = self._calls.popleft()
        while calls:
            (ready,), _ = ray.wait(list(calls))
            try:
                answer = ray.get(ready)
            except RayTaskError as error:
                raise error.cause from None
            except RayError as error:
                raise ConnectionError("An actor was lost.") from error
            yield calls.pop(ready), answer

    def close(self) -> None:
        """Nothing to do: a call to a lost actor fails by itself."""


class _Actor:
    def __init__(self) -> None:
        tune_memory()
        self._role = Role()
        self._secret = b""
        self._port: Port | None = None
        self._transport: Transport | None = None

    def ping(self) -> None:
        pass

    def load(self, pickled_role: bytes, snapshot: Memory | None, secret: bytes) -> None:
        """Take up a role afresh."""
        self._role, self._secret = pickle.loads(pickled_role), secret
        if snapshot:
            self._role.restore(snapshot)

    def warm_up(self) -> None:
        self._role.warm_up()
        gc.freeze()  # or each full collection would stall a slot to look through all that was imported

    def listen(self) -> Address:
        host = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        self._port = Port(host, self._secret, self._role.answer, self._role.look_ahead)
        return self._port.address

    def connect(self, below: Sequence[Handle], ports: Sequence[Address], remote: Collection[int]) -> bool:
        """Open lines to the actors below, and say whether they are sockets. No `ports` means calls."""
        try:
            self._transport = (
                SocketTransport(ports, self._secret) if ports else CallTransport(below, self._secret)
            )
        except OSError:
            self._transport = CallTransport(below, self._secret)
        self._role.connect(self._transport, remote)
        return isinstance(self._transport, SocketTransport)

    def answer(self, secret: bytes, request: bytes) -> bytes:
        if secret != self._secret:
            raise ConnectionError("This call was under way when the run was rolled back.")
        return self._role.answer(request)

    def hang_up(self) -> None:
        """Drop all lines, and raise whatever error made this actor stop answering."""
        port, self._port = self._port, None
        if self._transport:
            self._transport.close()
        if port:
            port.close()
            if port.error:
                raise port.error

    def snapshot(self) -> Memory:
        return self._role.snapshot()

    def counts(self, slots: int) -> Memory:
        return self._role.counts(slots)

    def latencies(self) -> list[Ints]:
        return self._role.latencies()


class SensorActor(_Actor):
    def feed(self, first_slot: int, readings: Floats) -> None:
        self._role.feed(first_slot, readings)


class RelayActor(_Actor):
    pass


class FusionActor(_Actor):
    def advance(self, leg: Leg) -> Trace:
        return self._role.advance(leg)


# An actor that reserved a CPU would wait for ever on a machine with fewer CPUs than actors.
_OPTIONS: dict[str, Any] = {"num_cpus": 0, "enable_task_events": False}
# While the fusion actor advances, it must still answer a ping, or be told to hang up.
_THREADED: dict[str, Any] = {**_OPTIONS, "max_concurrency": 3}

CLASSES: dict[str, Any] = {
    "sensors": ray.remote(**_OPTIONS)(SensorActor),
    "relay": ray.remote(**_OPTIONS)(RelayActor),
    "fusion": ray.remote(**_THREADED)(FusionActor),
}


_WORTH_A_LOOK = 1024


class _Packer(cloudpickle.CloudPickler):
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is not np.ndarray or thing.size < _WORTH_A_LOOK or not is_constant(thing):
            return super().reducer_override(thing)  # type: ignore[no-untyped-call]
        value = thing.flat[0]
        if not any(thing.strides):
            return np.broadcast_to, (value, thing.shape)
        if not any(value.tobytes()):  # zeros take no memory until they are written
            return np.zeros, (thing.shape, thing.dtype)
        return np.full, (thing.shape, value)


def pack(role: Role) -> bytes:
    """`pickle.loads` gives the role back."""
    try:
        _Packer(file := io.BytesIO()).dump(role)  # type: ignore[no-untyped-call]
    except (TypeError, PicklingError) as error:
        raise RunError(
            f"The laws cannot be sent to Ray actors: {error}. Keep only data on them, or use --runtime local."
        ) from error
    return file.getvalue()
