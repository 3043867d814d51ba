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
from testbed.cli.security import TlsKey, TokenFile, file_option


def command(
    scenario: ScenarioArgument,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Port 0 is any free one.")] = "127.0.0.1:50051",
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Store alarms and the detector here, and go on from them.")
    ] = None,
    slot_ms: Annotated[
        float | None, Option(help="Close a slot this often, by the wall clock. Without it: lockstep.")
    ] = None,
    heartbeat: Annotated[
        float, Option(help="Wall clock: seconds between a quiet source's heartbeats.")
    ] = 10.0,
    patience: Annotated[float, Option(help="Seconds to wait for a source whose stream broke.")] = 10.0,
    quorum: Annotated[
        int | None, Option(help="Lockstep: begin once this many sensors are attached, not all.")
    ] = None,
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
    insecure: Annotated[
        bool, Option("--insecure", help="Allow listening beyond loopback unprotected.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Once listening, print the addresses as JSON.")] = False,
) -> None:
    """Run the fusion center as a gRPC service. SIGTERM or Ctrl-C stops it."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from testbed.api.serve import serve
    from testbed.live.security import Security

    _stamp_log_lines()
    allow_many_connections()
    asked_to_stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: asked_to_stop.set())
    with serve(
        scenario,
        listen=listen,
        state=state,
        slot_ms=slot_ms,
        heartbeat=heartbeat,
        patience=patience,
        quorum=quorum,
        metrics=metrics,
        security=Security(
            tls_cert=tls_cert, tls_key=tls_key, tls_ca=tls_ca, token_file=token_file, insecure=insecure
        ),
        seed=seed,
        simulate=simulate or (),
        actors=actors,
        address=address,
    ) as server:
        for number in (signal.SIGINT, signal.SIGTERM):  # Ray's start-up may have put in its own
            signal.signal(number, lambda *_: asked_to_stop.set())
        gc.freeze()  # Otherwise a full collection walks all of SciPy, and holds a slot up for 50 ms.
        if as_json:
            print_json({"address": server.address, "metrics_address": server.metrics_address})
        else:
            say(f"Serving on {server.address}. Try: testbed feed DATA --to {server.address}")
            if server.metrics_address:
                say(f"Metrics at http://{server.metrics_address}/metrics")
        sys.stdout.flush()
        while not asked_to_stop.is_set() and not server.wait(0.1):
            pass


def _stamp_log_lines() -> None:
    for handler in logging.getLogger("testbed").handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))


def allow_many_connections() -> None:
    """The usual soft limit of 1,024 open files is soon met, with a connection for each source."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
