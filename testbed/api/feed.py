"""`testbed feed`."""

import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from math import inf

from testbed.errors import InputError
from testbed.live.connection import Connection
from testbed.live.feeding import Feeding, FeedResult, chosen_sensors
from testbed.live.judge import Judge
from testbed.live.security import Security
from testbed.network.episodes import EPISODE_GAP, as_gap
from testbed.progress import progress_bar
from testbed.scenario.build import build_network
from testbed.scenario.model import ScenarioLike
from testbed.tables.options import ReadOptions
from testbed.tables.reader import open_recording

SLOWEST_PACE = 1e-6


def feed(
    data: str | os.PathLike[str],
    *,
    to: str = "127.0.0.1:50051",
    columns: Sequence[str] | None = None,
    pace: float | None = None,
    resume: bool = False,
    uncensored: bool = False,
    reading: ReadOptions | None = None,
    security: Security | None = None,
    scenario: ScenarioLike | None = None,
    retry_seconds: float | None = None,
    episode_gap: int = EPISODE_GAP,
    progress: bool = False,
) -> FeedResult:
    """Attach a recording's columns, or standard input for `-`, to a running server as live sensors.

    By default it takes every column that the server has a sensor for. `pace` is in rows a second. With
    `resume`, row k is the server's slot k, and rows whose slots have closed are passed over. The other
    arguments are `SensorClient`'s. Ctrl-C gives the result so far.
    """
    episode_gap = as_gap(episode_gap)
    if pace is not None and not SLOWEST_PACE <= pace < inf:
        raise InputError(f"--pace must be a positive number of rows a second, not {pace}.")
    with (
        closing(Connection(to, security, retry_seconds)) as connection,
        open_recording(data, reading) as recording,
    ):
        served = connection.describe(with_scenario=scenario is None)
        ids = chosen_sensors(recording, served, [columns] if isinstance(columns, str) else columns)
        chunks = recording.chunks([served.roster[sensor] for sensor in ids.tolist()])
        # [change] tells a simulation when to change. It says nothing about a recording.
        network = replace(build_network(served.scenario(scenario)), change_slot=None)
        judge = Judge(None if uncensored else network, ids)
        endless = not os.path.isfile(data)  # noqa: PTH113 (Path.is_file raises on a name too long)
        feeding = Feeding(connection, network, judge, resume=resume, endless=endless)
        with feeding, progress_bar("rows", None, progress and not endless) as report:
            start, interrupted = time.perf_counter(), False
            try:
                feeding.play(chunks, pace, report)
            except KeyboardInterrupt:
                interrupted = True
            result = feeding.result(recording, time.perf_counter() - start, episode_gap)
    return replace(result, interrupted=interrupted)
