"""Get a Ray to work on: the caller's, a cluster's, or a private one."""

import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Literal
from urllib.parse import urlsplit

import psutil

from testbed.errors import InputError, RunError
from testbed.runtime.ray.embedded.probe import ask_head, is_loopback, uses_tls
from testbed.runtime.ray.embedded.start import embedded_ray, import_ray

Origin = Literal["embedded", "joined", "caller"]
"""Who started a Ray: we did, or we joined a cluster, or the calling program had connected to it."""

_turn = threading.Condition()
_guests = 0
_origin: Origin = "caller"


@contextmanager
def ray_session(address: str | None = None) -> Iterator[Origin]:
    """Be connected to Ray inside the block.

    A Ray that this process is already connected to is used and left running. Otherwise `address`
    (HOST:PORT, ray://HOST:PORT or "auto") is joined, or without one an embedded Ray is started,
    which listens on loopback only and leaves nothing behind.
    """
    global _origin
    with ExitStack() as stack:
        with _turn:
            if "ray" in sys.modules and import_ray().is_initialized():
                _check_same_cluster(address)
                stack.enter_context(_as_guest())
            else:
                stack.enter_context(embedded_ray() if address is None else _joined(address))
                _origin = "embedded" if address is None else "joined"
                # Ray must outlive other threads' work on it, and no new work may start while it stops.
                stack.callback(_wait_for_guests, stack.pop_all())
        yield _origin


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
    global _origin
    with _turn, connection:
        try:
            _turn.wait_for(lambda: _guests == 0)
        finally:
            _origin = "caller"


@contextmanager
def _joined(address: str) -> Iterator[None]:
    ray = import_ray()
    from testbed.runtime.ray.embedded.connect import connect, nearby_address

    if address == "auto":
        address = nearby_address()
    host, port = _host_and_port(address)
    _check_head_answers(address, host, port)
    try:
        try:
            connect(address, loopback=is_loopback(host))
        except Exception as error:
            cure = "\nInstall the cluster's Ray and Python here." if "Version mismatch" in str(error) else ""
            raise RunError(f"Could not join the Ray cluster at {address!r}: {error}{cure}") from error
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


def _check_head_answers(address: str, host: str, port: int) -> None:
    """Ray itself retries a wrong address for minutes."""
    through_client = address.startswith("ray://")
    answer = ask_head(f"[{host}]:{port}" if ":" in host else f"{host}:{port}", tls=uses_tls())
    # Ray explains a missing token better than we can, and its client server lacks the method asked for.
    if answer not in ("OK", "UNAUTHENTICATED") and not (through_client and answer == "UNIMPLEMENTED"):
        how, check = (
            (" over TLS", "that the cluster uses TLS, with a certificate for that host from RAY_TLS_CA_CERT")
            if uses_tls()
            else ("", "whether the cluster needs RAY_USE_TLS=1")
        )
        raise RunError(
            f"No Ray cluster answers at {address!r}{how}. Check the head's address with `ray status`, "
            f"and {check}. Or leave the address out to use an embedded Ray."
        )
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
    if port != current_port or not (is_loopback(host) or current_host in _resolve(host)):
        raise InputError(
            f"This process is already connected to the Ray at {current}, so it cannot join {address!r}. "
            "Call ray.shutdown() first, or leave the address out."
        )


def _resolve(host: str) -> set[object]:
    try:
        return {found[4][0] for found in socket.getaddrinfo(host, None)}
    except OSError:
        return set()
