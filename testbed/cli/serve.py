"""`testbed serve`."""

import gc
import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from testbed.cli.options import Actors, Address, ScenarioArgument, Seed
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_json, say
from testbed.cli.security import USUAL_ADDRESS, TlsKey, TokenFile, file_option
from testbed.errors import TestbedError


def command(
    scenario: ScenarioArgument,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Port 0 is any free one.")] = USUAL_ADDRESS,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Store alarms and the detector here, and go on from them.")
    ] = None,
    reload: Annotated[
        bool, Option("--reload", help="Keep the history in --state, though the scenario has changed.")
    ] = False,
    period: Annotated[
        str | None,
        Option(metavar="TIME", help="The event clock: slots this long, such as 10s, by readings' own times."),
    ] = None,
    offset: Annotated[
        str | None, Option(metavar="TIME", help="How long after each whole period a slot starts.")
    ] = None,
    lateness: Annotated[
        str | None,
        Option(metavar="TIME", help="How late a reading may come. By default 10s, or two periods."),
    ] = None,
    slot_ms: Annotated[
        float | None, Option(help="Close a slot this often, by the wall clock. With no clock: lockstep.")
    ] = None,
    heartbeat: Annotated[float, Option(help="Seconds between a quiet source's heartbeats, at most.")] = 10.0,
    patience: Annotated[float, Option(help="Seconds to wait for a source whose stream broke.")] = 10.0,
    quorum: Annotated[int | None, Option(help="Begin once this many sensors are attached, not all.")] = None,
    episode_gap: Annotated[
        int, Option(help="Alarms fewer than this many slots apart are one incident.")
    ] = 20,
    notify: Annotated[
        str | None, Option(metavar="URL", help="POST here when an incident opens, and when it closes.")
    ] = None,
    notify_health: Annotated[
        str | None,
        Option(metavar="URL", help="POST here when a source is late or lost, and when it is back."),
    ] = None,
    http: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve the live page here.")] = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")] = None,
    simulate: Annotated[
        list[str] | None, Option(metavar="NAME", help="Simulate this group or sensor on Ray. Repeatable.")
    ] = None,
    actors: Actors = None,
    address: Address = None,
    seed: Seed = None,
    plugin: Plugin = None,
    tls_cert: Annotated[Path | None, file_option("Use TLS, with this certificate chain.")] = None,
    tls_key: TlsKey = None,
    tls_ca: Annotated[
        Path | None, file_option("Demand client certificates signed by this authority.")
    ] = None,
    token_file: TokenFile = None,
    operator_token_file: Annotated[
        Path | None, file_option("Tokens that may also acknowledge and reload, one a line.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow listening beyond loopback unprotected.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Once listening, print the addresses as JSON.")] = False,
) -> None:
    """Run the fusion center as a gRPC service. SIGHUP reloads the scenario; SIGTERM or Ctrl-C stops it."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from testbed.api.serve import serve
    from testbed.live.security import Security

    _stamp_log_lines()
    allow_many_connections()
    asked_to_stop, asked_to_reload = threading.Event(), threading.Event()
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: asked_to_reload.set())
    signal.signal(signal.SIGTERM, lambda *_: asked_to_stop.set())
    with serve(
        scenario,
        listen=listen,
        state=state,
        reload=reload,
        period=period,
        offset=offset,
        lateness=lateness,
        slot_ms=slot_ms,
        heartbeat=heartbeat,
        patience=patience,
        quorum=quorum,
        episode_gap=episode_gap,
        notify=notify,
        notify_health=notify_health,
        http=http,
        metrics=metrics,
        security=Security(
            tls_cert=tls_cert,
            tls_key=tls_key,
            tls_ca=tls_ca,
            token_file=token_file,
            operator_token_file=operator_token_file,
            insecure=insecure,
        ),
        seed=seed,
        simulate=simulate or (),
        actors=actors,
        address=address,
    ) as server:
        signal.signal(signal.SIGINT, lambda *_: asked_to_stop.set())
        gc.freeze()  # Otherwise a full collection walks all of SciPy, and holds a slot up for 50 ms.
        if as_json:
            print_json(
                {
                    "address": server.address,
                    "metrics_address": server.metrics_address,
                    "page_url": server.page_url,
                }
            )
        else:
            say(f"Serving on {server.address}. Try: testbed feed DATA --to {server.address}")
            if server.page_url:
                say(f"Live page at {server.page_url}")
            if server.metrics_address:
                say(f"Metrics at http://{server.metrics_address}/metrics")
        sys.stdout.flush()
        while not asked_to_stop.is_set() and not server.wait(0.1):
            if asked_to_reload.is_set():
                asked_to_reload.clear()
                with suppress(TestbedError):  # The server has logged why, and goes on as it was.
                    server.reload()


def _stamp_log_lines() -> None:
    for handler in logging.getLogger("testbed").handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))


def allow_many_connections() -> None:
    """The usual soft limit of 1,024 open files is soon met, with a connection for each source."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
