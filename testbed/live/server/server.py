"""A running fusion center: its ports, its event loop, and an orderly end."""

import asyncio
import errno
import logging
import os
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import grpc
import numpy as np
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from testbed.core.arrays import Ints
from testbed.core.roster import Roster
from testbed.errors import InputError
from testbed.live import limits
from testbed.live.description import Description
from testbed.live.limits import Refusal
from testbed.live.ranges import claimed, named
from testbed.live.security import Address, Security, Tokens, check_exposure, read_tokens, server_credentials
from testbed.live.server.hub import Hub
from testbed.live.server.service import SERVICE, FusionService, TokenCheck
from testbed.live.server.status import status
from testbed.live.server.store import Store
from testbed.live.server.timing import Timing
from testbed.runtime.capacity import check_scenario_fits
from testbed.runtime.ray.session import ray_session
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario
from testbed.scenario.origin import Origin
from testbed.v1.fusion_pb2 import GetStatusResponse

log = logging.getLogger(__name__)

_GRACE_SECONDS = 1.0

_CHANNEL_OPTIONS = [
    # Otherwise a second server would share the port in silence, and get half of the clients.
    ("grpc.so_reuseport", 0),
    # gRPC's own refusal looks like a broken stream, which lockstep waits for. Ours comes first, up to this.
    ("grpc.max_receive_message_length", 4 * limits.MESSAGE_BYTES),
    # A quiet client is the normal case: it may ping as it likes, and is pinged to learn if it has gone.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 500),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 30_000),
    ("grpc.http2.ping_timeout_ms", 30_000),
    # After a restart every source calls at once, and gRPC would turn away all but the first thousand.
    ("grpc.server.max_pending_requests", limits.OPEN_CALLS),
    ("grpc.server.max_pending_requests_hard_limit", limits.OPEN_CALLS),
]


@dataclass(frozen=True, kw_only=True)
class Settings:
    listen: Address
    metrics: Address | None
    state: Path | None
    timing: Timing
    security: Security
    simulate: Sequence[str]
    actors: int | None
    ray_address: str | None


class Server:
    """A fusion center that serves from a thread of its own. Leaving a `with` block stops it."""

    address: str
    """Where it listens, as HOST:PORT, with the port that was picked if 0 was asked for."""
    metrics_address: str | None = None

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        self._settings = settings
        self._tokens = Tokens(read_tokens(settings.security))
        self._credentials = server_credentials(settings.security)
        _check_addresses(settings, self._tokens)
        check_scenario_fits(scenario, beside_actors=bool(settings.simulate))
        network = build_network(scenario)
        if (settings.timing.quorum or 0) > network.size:
            raise InputError(f"--quorum is more than the {network.size:,} sensors that there are. Lower it.")
        simulated = _simulated_sensors(network.roster, settings)
        self._description = Description.of(scenario, simulated)
        self._started: Future[None] = Future()
        self._ended: Future[None] = Future()
        with ExitStack() as stack:
            store = stack.enter_context(
                closing(Store(settings.state, self._description.fingerprint, Origin.of(scenario)))
            )
            self._hub = Hub(network, settings.timing, store)
            self._simulation = None
            if simulated.size:
                from testbed.live.server.simulation import Simulation

                stack.enter_context(ray_session(settings.ray_address))
                self._simulation = stack.enter_context(
                    closing(Simulation(self._hub, simulated, settings.actors))
                )
            else:
                self._hub.replay_log.forget()
            threading.Thread(target=self._run, name="testbed server", daemon=True).start()
            stack.callback(self._halt)
            self._started.result()
            if settings.metrics:
                from testbed.live.server.metrics import serving_metrics

                self.metrics_address = str(stack.enter_context(serving_metrics(settings.metrics, self._read)))
            self._release = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until the server has stopped, and say whether it has. If it failed, raise why."""
        try:
            self._ended.result(timeout)
        except TimeoutError:
            return False
        return True

    def stop(self) -> None:
        """End every stream, store the state, and free the ports. If the server had failed, raise why."""
        self._release()
        self.wait()

    def _halt(self) -> None:
        if not self._started.exception():
            with suppress(RuntimeError):  # the loop has ended by itself
                self._loop.call_soon_threadsafe(self._hub.stop)
            self._ended.exception()

    def _read(self) -> tuple[GetStatusResponse, Ints]:
        async def read() -> tuple[GetStatusResponse, Ints]:
            return status(self._hub), self._hub.detector.meters.latency.counts.copy()

        return asyncio.run_coroutine_threadsafe(read(), self._loop).result(timeout=10)

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            (self._ended if self._started.done() else self._started).set_exception(error)
        else:
            self._ended.set_result(None)

    async def _serve(self) -> None:
        self._loop, hub = asyncio.get_running_loop(), self._hub
        server = grpc.aio.server(
            handlers=[FusionService(hub, self._description, self._tokens).handler()],
            interceptors=[TokenCheck(self._tokens)] if self._tokens else [],
            options=_CHANNEL_OPTIONS,
            maximum_concurrent_rpcs=limits.OPEN_CALLS,
        )
        checks = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        await checks.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        self.address = str(self._bind(server))
        async with AsyncExitStack() as stack:
            if self._simulation:
                await stack.enter_async_context(self._simulation.running())
            hub.start()
            await server.start()
            stack.push_async_callback(_shut_down, server)
            stack.push_async_callback(checks.enter_graceful_shutdown)
            self._log_start()
            self._started.set_result(None)
            await hub.stopped.wait()
        if hub.failure:
            raise hub.failure
        hub.checkpoint()
        log.info("Stopped after slot %d.", hub.detector.last.slot)

    def _bind(self, server: grpc.aio.Server) -> Address:
        listen = self._settings.listen
        try:
            if self._credentials:
                return Address(listen.host, server.add_secure_port(str(listen), self._credentials))
            return Address(listen.host, server.add_insecure_port(str(listen)))
        except RuntimeError:
            raise _cannot_listen(listen, "it is taken") from None

    def _log_start(self) -> None:
        network, slot_ms = self._hub.network, self._settings.timing.slot_ms
        clock = f"in slots of {slot_ms:g} ms" if slot_ms else "in lockstep"
        facts = (self.address, network.scheme.name, network.size, clock, self._hub.open.slot)
        log.info("Listening on %s: %s on %d sensor(s), %s, from slot %d.", *facts)


async def _shut_down(server: grpc.aio.Server) -> None:
    await server.stop(_GRACE_SECONDS)
    # Calls that were cut off need a moment to wind up. Cancelled now, each would print a traceback.
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others, timeout=_GRACE_SECONDS)


def _simulated_sensors(roster: Roster, settings: Settings) -> Ints:
    if not settings.simulate:
        if settings.actors is not None or settings.ray_address:
            raise InputError("--actors and --address are for simulated sensors. Name some with --simulate.")
        return np.empty(0, np.int64)
    try:
        ids = claimed(roster, named(roster, settings.simulate))
    except Refusal as refusal:
        raise InputError(f"--simulate: {refusal}") from None
    if ids.size == len(roster) and not settings.timing.slot_ms:
        raise InputError("--simulate leaves no real sensor to set the pace. Leave one, or give --slot-ms.")
    if settings.actors is not None and settings.actors > ids.size:
        raise InputError(f"--actors must be from 1 to {ids.size:,}, the number of simulated sensors.")
    return ids


def _check_addresses(settings: Settings, tokens: Tokens) -> None:
    listen = settings.listen
    check_exposure(listen, settings.security, tokens)
    if settings.metrics and not (settings.metrics.is_loopback or settings.security.insecure):
        raise InputError(
            f"--metrics {settings.metrics} would serve plain HTTP to the whole network. "
            "Keep it on 127.0.0.1, behind a proxy of yours; or give --insecure."
        )
    # gRPC would not say why a port fails, and would settle for one of a name's several addresses.
    try:
        for family, *_, place in set(socket.getaddrinfo(listen.host, listen.port, type=socket.SOCK_STREAM)):
            try:
                socket.create_server(place, family=family).close()
            except OSError as error:
                if listen.host != "localhost" or error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    raise _cannot_listen(listen, os.strerror(error.errno or 0)) from None
    except (socket.gaierror, UnicodeError):
        raise _cannot_listen(listen, "no such host") from None


def _cannot_listen(address: Address, cause: str) -> InputError:
    return InputError(
        f"--listen {address}: cannot listen there ({cause}). Choose another; port 0 is any free one."
    )
