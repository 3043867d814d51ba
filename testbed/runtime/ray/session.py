"""Get a Ray to work on: the caller's, a cluster's, or a private one."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from types import ModuleType
from urllib.parse import urlsplit

from testbed.errors import InputError, RunError

ANSWER_SECONDS = 4.0
"""How long a cluster's head may take to answer the first call."""

CLUSTER_ID_METHOD = "/ray.rpc.NodeInfoGcsService/GetClusterId"

_turn = threading.Condition()
_guests = 0


@contextmanager
def ray_session(address: str | None = None) -> Iterator[None]:
    """Be connected to Ray inside the block.

    A Ray that this process is already connected to is used and left running. Otherwise `address`
    (HOST:PORT, ray://HOST:PORT or "auto") is joined, or without one an embedded Ray is started,
    which listens on loopback only and leaves nothing behind.
    """
    ray = _import_ray()
    from testbed.runtime.ray.embedded.start import embedded_ray

    with ExitStack() as stack:
        with _turn:
            if ray.is_initialized():
                _check_same_cluster(address)
                stack.enter_context(_as_guest())
            else:
                stack.enter_context(_keeping_sigterm_handler())
                stack.enter_context(embedded_ray() if address is None else _joined(address))
                # Ray must outlive other threads' work on it, and no new work may start while it stops.
                stack.callback(_wait_for_guests, stack.pop_all())
        yield


def _import_ray() -> ModuleType:
    """Importing Ray sets a variable in the environment, which is the caller's."""
    before = os.environ.get("RAY_CLIENT_MODE")
    import ray

    if before is None:
        os.environ.pop("RAY_CLIENT_MODE", None)
    return ray


@contextmanager
def _as_guest() -> Iterator[None]:
    global _guests
    _guests += 1
    try:
        yield
    finally:
        with _turn:
            _guests -= 1
            _turn.notify_all()


def _wait_for_guests(connection: ExitStack) -> None:
    with _turn, connection:
        _turn.wait_for(lambda: _guests == 0)


@contextmanager
def _keeping_sigterm_handler() -> Iterator[None]:
    """`ray.init` makes SIGTERM raise SystemExit, which unwinds to our clean-up, but never undoes that."""
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if before is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    from testbed.runtime.ray.embedded.start import connect, nearby_address

    if address == "auto":
        address = nearby_address()
    host, port = _host_and_port(address)
    _check_head_answers(address, host, port)
    try:
        try:
            connect(address, loopback=_is_loopback(host))
        except Exception as error:
            raise RunError(f"Could not join the Ray cluster at {address!r}: {error}") from error
        yield
    finally:
        ray.shutdown()


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.scheme in ("", "ray") and parts.hostname and parts.port and not parts.path:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(
        f"{address!r} is not a Ray address. Give HOST:PORT, ray://HOST:PORT or auto, "
        "or leave it out to use an embedded Ray."
    )


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _check_head_answers(address: str, host: str, port: int) -> None:
    """Ray itself retries a wrong address for minutes."""
    import grpc
    import psutil

    through_client = address.startswith("ray://")
    target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    with grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)]) as channel:
        ask: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(CLUSTER_ID_METHOD)
        try:
            ask(b"", timeout=ANSWER_SECONDS)
        except grpc.RpcError as error:
            # Ray explains a missing token better than we can, and its client server lacks this method.
            alive = grpc.StatusCode.UNIMPLEMENTED if through_client else grpc.StatusCode.UNAUTHENTICATED
            if error.code() not in (alive, grpc.StatusCode.UNAUTHENTICATED):
                raise RunError(
                    f"No Ray cluster answers at {address!r}. Check the head's address with `ray status`, "
                    "or leave the address out to use an embedded Ray."
                ) from None
    names = (process.info["name"] for process in psutil.process_iter(["name"]))
    if not through_client and ("raylet.exe" if sys.platform == "win32" else "raylet") not in names:
        raise RunError(
            f"This machine is not a node of the Ray cluster at {address!r}. Run the command on a node, "
            "or submit it with `ray job submit`."
        )


def _check_same_cluster(address: str | None) -> None:
    import ray

    if address is None or address == "auto" or address.startswith("ray://"):
        return
    current = ray.get_runtime_context().gcs_address
    (host, port), (current_host, current_port) = _host_and_port(address), _host_and_port(current)
    if port != current_port or not (_is_loopback(host) or current_host in _resolve(host)):
        raise InputError(
            f"This process is already connected to the Ray at {current}, so it cannot join {address!r}. "
            "Call ray.shutdown() first, or leave the address out."
        )


def _resolve(host: str) -> set[object]:
    try:
        return {found[4][0] for found in socket.getaddrinfo(host, None)}
    except OSError:
        return set()
