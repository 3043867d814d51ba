"""`testbed serve`."""

import os
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import count_or_none
from testbed.live.security import Address, Security
from testbed.live.server import Server, Settings
from testbed.live.timing import Timing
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

    It runs in lockstep unless `slot_ms` is given. Use the result in a `with` block, or call its `stop`.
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
