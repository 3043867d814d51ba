"""Asking a Ray from outside whether it is there, whether it demands a token, and where it listens."""

import os
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import psutil

from testbed.errors import InputError

ANSWER_SECONDS = 4.0
"""How long a cluster's head may take to answer the first call."""

CLUSTER_ID_METHOD = "/ray.rpc.NodeInfoGcsService/GetClusterId"

TLS_FILES = ("RAY_TLS_CA_CERT", "RAY_TLS_SERVER_KEY", "RAY_TLS_SERVER_CERT")
"""Ray's TLS is mutual: a client shows the "server" certificate too."""


def uses_tls() -> bool:
    return os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")


def ask_head(target: str, *, tls: bool, seconds: float = ANSWER_SECONDS) -> str:
    """The name of the gRPC status with which HOST:PORT answers a call that has no token."""
    import grpc

    options = [("grpc.enable_http_proxy", 0)]
    with (
        grpc.secure_channel(target, grpc.ssl_channel_credentials(*map(_tls_file, TLS_FILES)), options)
        if tls
        else grpc.insecure_channel(target, options)
    ) as channel:
        ask: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(CLUSTER_ID_METHOD)
        try:
            ask(b"", timeout=seconds)
        except grpc.RpcError as error:
            return error.code().name
    return "OK"


def open_ports(pid: int) -> list[str]:
    """Where that process and those below it listen beyond loopback."""
    parent, found = psutil.Process(pid), []
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            found += [port.laddr for port in process.net_connections("tcp") if port.status == "LISTEN"]
    return [f"{place[0]}:{place[1]}" for place in found if place and not is_loopback(place[0])]


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host == "localhost"


def _tls_file(variable: str) -> bytes:
    if not (path := os.environ.get(variable)):
        raise InputError(f"RAY_USE_TLS is on, but {variable} is not set. Set it as on the cluster's nodes.")
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{variable} names {path!r}, which cannot be read: {error.strerror}.") from None
