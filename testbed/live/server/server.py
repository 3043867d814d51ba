"""A running fusion center: its ports, its event loop, and an orderly end."""

import asyncio
import errno
import json
import logging
import os
import socket
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

import grpc
import numpy as np
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from testbed.core.arrays import Ints
from testbed.core.roster import Roster
from testbed.errors import InputError, RunError
from testbed.live import limits
from testbed.live.limits import Refusal
from testbed.live.ranges import claimed, named
from testbed.live.security import Address, Security, Tokens, check_exposure, server_credentials
from testbed.live.server.gate import Gate, HealthChecks
from testbed.live.server.hub import Hub
from testbed.live.server.notifier import Receiver
from testbed.live.server.reloading import Reloader
from testbed.live.server.served import Served
from testbed.live.server.service import SERVICE, FusionService
from testbed.live.server.status import status
from testbed.live.server.store import Store
from testbed.live.server.timing import Timing
from testbed.runtime.ray.session import ray_session
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario, roster_of
from testbed.v1.fusion_pb2 import GetStatusResponse

if TYPE_CHECKING:
    from testbed.live.page import State

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_GRACE_SECONDS = 1.0
_ANSWER_SECONDS = 10.0
_INCIDENTS_SHOWN = 20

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
    # Nor may it cancel those that have waited 30 s, while the first ones' backlogs keep the server busy.
    ("grpc.server_max_unrequested_time_in_server", 600),
]


@dataclass(frozen=True, kw_only=True)
class Settings:
    listen: Address
    metrics: Address | None
    http: Address | None
    state: Path | None
    reload: bool
    timing: Timing
    follows_period: bool
    """The clock is the scenario's own, and was not set by a flag."""
    episode_gap: int
    receivers: Mapping[str, Receiver]
    seed: int | None
    file: str | os.PathLike[str] | None
    """Where the scenario came from, to be read again."""
    security: Security
    simulate: Sequence[str]
    actors: int | None
    ray_address: str | None


class Server:
    """A fusion center that serves from a thread of its own. Leaving a `with` block stops it."""

    address: str
    """Where it listens, as HOST:PORT, with the port that was picked if 0 was asked for."""
    metrics_address: str | None = None
    page_url: str | None = None

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        self._settings = settings
        self._tokens = Tokens.of_server(settings.security)
        self._credentials = server_credentials(settings.security)
        _check_addresses(settings, self._tokens)
        simulated = _simulated_sensors(roster_of(scenario), settings)
        served = Served.of(scenario, simulated)
        if (settings.timing.quorum or 0) > (size := served.network.size):
            raise InputError(f"--quorum is more than the {size:,} sensors that there are. Lower it.")
        self._started: Future[None] = Future()
        self._ended: Future[None] = Future()
        with ExitStack() as stack:
            store = stack.enter_context(closing(Store(settings.state)))
            self._take_up(store, served)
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
            if settings.http:
                from testbed.live.page import serving_page

                page = serving_page(settings.http, settings.security, self._tokens, self._read_page)
                self.page_url = stack.enter_context(page)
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

    def reload(self, scenario: ScenarioLike | None = None) -> list[str]:
        """Go on with `scenario`, or with what the served file now says, and return the changes in words.

        History stays, and attached feeds carry on. A bad scenario raises `InputError` and changes nothing.
        """
        given = None if scenario is None else as_scenario(scenario, self._settings.seed)
        if self._hub.stopped.is_set():
            raise RunError("The server has stopped. Start another.")
        try:
            return (
                asyncio.run_coroutine_threadsafe(self._reloader.reload(given), self._loop).result().changes[:]
            )
        except Refusal as refusal:
            raise (InputError if refusal.code == "FAILED_PRECONDITION" else RunError)(str(refusal)) from None

    def _take_up(self, store: Store, served: Served) -> None:
        """Go on from the stored state. That of another scenario is taken up as it was, and then reloaded."""
        settings = self._settings
        stored = _stored_scenario(store, served) if settings.reload else served
        store.check_scenario(stored.description.fingerprint, stored.origin)
        self._hub = Hub(
            stored, settings.timing, store, settings.episode_gap, settings.receivers, settings.reload
        )
        self._reloader = Reloader(self._hub, self._load, settings.follows_period)
        stored.store_in(store)
        if stored is not served:
            self._reloader.before_start(served)
        store.commit()

    def _load(self) -> Scenario:
        if self._settings.file is None:
            raise InputError("This server was given no file. Pass the new scenario to its `reload` method.")
        return as_scenario(self._settings.file, self._settings.seed)

    def _halt(self) -> None:
        if not self._started.exception():
            with suppress(RuntimeError):  # the loop has ended by itself
                self._loop.call_soon_threadsafe(self._hub.stop)
            self._ended.exception()

    def _read(self) -> tuple[GetStatusResponse, Ints]:
        return self._on_loop(lambda: (self._status(), self._hub.detector.meters.latency.counts.copy()))

    def _read_page(self) -> "State":
        hub = self._hub
        return self._on_loop(
            lambda: (self._status(), hub.store.latest_incidents(_INCIDENTS_SHOWN), [*hub.recent])
        )

    def _status(self) -> GetStatusResponse:
        return status(self._hub, self._reloader.revision)

    def _on_loop(self, read: Callable[[], Value]) -> Value:
        """For other threads. It raises TimeoutError if the event loop is stuck."""

        async def reading() -> Value:
            return read()

        return asyncio.run_coroutine_threadsafe(reading(), self._loop).result(_ANSWER_SECONDS)

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            (self._ended if self._started.done() else self._started).set_exception(error)
        else:
            self._ended.set_result(None)

    async def _serve(self) -> None:
        self._loop, hub = asyncio.get_running_loop(), self._hub
        gate = Gate(self._tokens, bool(self._settings.security.tls_ca), hub.open.counts)
        server = grpc.aio.server(
            handlers=[FusionService(hub, self._reloader, gate).handler()],
            interceptors=[gate] if self._tokens else [],
            options=_CHANNEL_OPTIONS,
            maximum_concurrent_rpcs=2 * limits.OPEN_CALLS,  # The gate's own limits come first.
        )
        checks = HealthChecks()
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        await checks.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        self.address = str(self._bind(server))
        async with AsyncExitStack() as stack:
            if self._simulation:
                await stack.enter_async_context(self._simulation.running())
            await stack.enter_async_context(hub.running())
            await server.start()
            stack.push_async_callback(_shut_down, server)
            stack.push_async_callback(checks.enter_graceful_shutdown)
            self._log_start()
            self._started.set_result(None)
            await hub.stopped.wait()
        if hub.failure:
            raise hub.failure
        hub.checkpoint()
        hub.store.commit()  # If it is locked, the stored slots lead to the same state.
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
        network = self._hub.network
        facts = (self.address, network.scheme.name, network.size, self._settings.timing, self._hub.open.slot)
        log.info("Listening on %s: %s on %d sensor(s), %s, from slot %d.", *facts)


async def _shut_down(server: grpc.aio.Server) -> None:
    await server.stop(_GRACE_SECONDS)
    # Calls that were cut off need a moment to wind up. Cancelled now, each would print a traceback.
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others, timeout=_GRACE_SECONDS)


def _stored_scenario(store: Store, served: Served) -> Served:
    """The scenario that the state belongs to, which is `served` itself if it is that or the state is new."""
    if store.fingerprint in ("", served.description.fingerprint):
        return served
    if not (keys := store.fact("scenario")):
        raise InputError(
            f"{store.path} has no copy of its scenario, so --reload cannot take it up. "
            "Serve the old scenario once more, and change it while it runs."
        )
    return Served.of(Scenario(**json.loads(keys)), np.empty(0, np.int64))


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
    if settings.http:
        from testbed.live.page import check_page_exposure

        check_page_exposure(settings.http, settings.security, tokens)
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
