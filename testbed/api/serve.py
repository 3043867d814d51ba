"""`testbed serve`."""

import os
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import count_or_none
from testbed.live.security import Address, Security
from testbed.live.server.server import Server, Settings
from testbed.live.server.timing import Timing
from testbed.scenario.model import ScenarioLike, as_scenario


def serve(
    scenario: ScenarioLike,
    *,
    listen: str = "127.0.0.1:50051",
    state: str | os.PathLike[str] | None = None,
    slot_ms: float | None = None,
    heartbeat: float = Timing.heartbeat,
    patience: float = Timing.patience,
    quorum: int | None = None,
    metrics: str | None = None,
    security: Security | None = None,
    seed: int | None = None,
    simulate: Sequence[str] = (),
    actors: int | None = None,
    address: str | None = None,
) -> Server:
    """Start the fusion center as a gRPC service, and return once it listens.

    Use the result in a `with` block, or call its `stop`.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        listen: HOST:PORT. Port 0 takes any free one.
        state: A folder that keeps the state, so that a restart goes on where it stopped.
        slot_ms: The length of a slot on the wall clock. By default slots close in lockstep with the sources.
        heartbeat: Seconds between a quiet source's heartbeats.
        patience: Seconds for which a source whose stream broke is waited for.
        quorum: How many sensors must have a source before lockstep begins. By default, all.
        metrics: HOST:PORT for Prometheus metrics.
        security: Certificates and tokens.
        seed: Replaces the scenario's seed.
        simulate: Sensors or groups for the server to simulate, on Ray.
        actors: Among how many Ray actors the sensors are split.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.

    Example:
        >>> import testbed
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     with testbed.SensorClient(server.address) as client:
        ...         [client.send([9, 9, 9]).alarm for _ in range(2)]
        [False, True]
    """
    settings = Settings(
        listen=Address.parse(listen, "--listen"),
        metrics=None if metrics is None else Address.parse(metrics, "--metrics"),
        state=None if state is None else Path(state),
        timing=Timing(slot_ms=slot_ms, heartbeat=heartbeat, patience=patience, quorum=quorum),
        security=security or Security(),
        simulate=[simulate] if isinstance(simulate, str) else simulate,
        actors=count_or_none("--actors", actors, least=1),
        ray_address=address,
    )
    return Server(as_scenario(scenario, seed), settings)
