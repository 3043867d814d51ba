"""`testbed serve`."""

import os
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError, count_or_none
from testbed.live.security import Address, Security
from testbed.live.server.notifier import HEALTH, INCIDENTS, Receiver
from testbed.live.server.server import Server, Settings
from testbed.live.server.timing import Timing
from testbed.results.episodes import EPISODE_GAP, as_gap
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario
from testbed.scenario.recording import grid_of
from testbed.tables.slots import Grid, parse_duration


def serve(
    scenario: ScenarioLike,
    *,
    listen: str = "127.0.0.1:50051",
    state: str | os.PathLike[str] | None = None,
    slot_ms: float | None = None,
    period: str | float | None = None,
    offset: str | float | None = None,
    lateness: str | float | None = None,
    heartbeat: float = Timing.heartbeat,
    patience: float = Timing.patience,
    quorum: int | None = None,
    episode_gap: int = EPISODE_GAP,
    notify: str | None = None,
    notify_health: str | None = None,
    reload: bool = False,
    metrics: str | None = None,
    http: str | None = None,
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
        period: The length of a slot on the event clock, such as "10s", where a reading belongs to the slot
            of its own timestamp. By default the scenario's, if it stores one and there is no `slot_ms`.
        offset: How long after each whole period such a slot starts. By default the scenario's, or 0.
        lateness: How long after its end such a slot takes readings. By default 10 s or two periods.
        heartbeat: Seconds between a quiet source's heartbeats.
        patience: Seconds for which a source whose stream broke is waited for.
        quorum: How many sensors must have a source before the first slot closes. By default, all.
        episode_gap: Alarms fewer than this many slots apart are one incident.
        notify: A URL to post to when an incident opens and when it closes.
        notify_health: A URL to post to when a source's readings stop counting, and when they count again.
        reload: Take up a `state` that was stored under another scenario, as a reload would.
        metrics: HOST:PORT for Prometheus metrics.
        http: HOST:PORT for the live page, whose address is then the result's `page_url`.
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
    loaded = as_scenario(scenario, seed)
    grid = None if period is None and slot_ms is not None else grid_of(loaded.recording, period)
    if offset is not None:
        if not grid:
            raise InputError("--offset is for the event clock. Give --period too.")
        grid = Grid(grid.period, parse_duration(offset, "--offset", zero=True))
    timing = Timing(
        slot_ms=slot_ms,
        grid=grid,
        lateness=None if lateness is None else parse_duration(lateness, "--lateness", zero=True),
        heartbeat=heartbeat,
        patience=patience,
        quorum=quorum,
    )
    urls = ((INCIDENTS, "--notify", notify), (HEALTH, "--notify-health", notify_health))
    settings = Settings(
        listen=Address.parse(listen, "--listen"),
        metrics=None if metrics is None else Address.parse(metrics, "--metrics"),
        http=None if http is None else Address.parse(http, "--http"),
        state=None if state is None else Path(state),
        reload=reload,
        timing=timing,
        follows_period=period is None and slot_ms is None,
        episode_gap=as_gap(episode_gap),
        receivers={topic: Receiver.parse(url, flag) for topic, flag, url in urls if url is not None},
        seed=seed,
        file=None if isinstance(scenario, Scenario) else _anchored(scenario),
        security=security or Security(),
        simulate=[simulate] if isinstance(simulate, str) else simulate,
        actors=count_or_none("--actors", actors, least=1),
        ray_address=address,
    )
    return Server(loaded, settings)


def _anchored(name: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """A path that a reload finds again, wherever the process has moved to. An example's name stays."""
    return Path(name).absolute() if Path(name).is_file() else name
