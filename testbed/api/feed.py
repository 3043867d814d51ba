"""`testbed feed`."""

import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from math import inf

from testbed.errors import InputError, as_number
from testbed.live.client.connection import Connection
from testbed.live.client.feeding import Feeding, FeedResult, chosen_sensors
from testbed.live.client.sensors import ClientSensors
from testbed.live.security import Security
from testbed.progress import progress_bar
from testbed.results.episodes import EPISODE_GAP, as_gap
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
    """Attach a recording's columns to a running server as live sensors.

    Ctrl-C gives the result so far.

    Args:
        data: The recording's path, or "-" for standard input.
        to: The server's HOST:PORT.
        columns: By default, every column that the server has a sensor for.
        pace: Rows a second. By default, as fast as the server takes them.
        resume: Take row k for the server's slot k, and pass over rows whose slots have closed.
        uncensored: Send every reading, for the server to censor.
        reading: How to read the file, where that cannot be worked out.
        security: Certificates and tokens.
        scenario: Your copy of the server's, needed only if that has a law defined in Python.
        retry_seconds: For how long a broken connection is tried again.
        episode_gap: Alarms fewer than this many slots apart are one episode.
        progress: Show progress on standard error.

    Example:
        >>> import testbed
        >>> from pathlib import Path
        >>> _ = Path("log.csv").write_text("mote-0,mote-1,mote-2\\n" + "0,0,0\\n" * 5 + "9,9,9\\n" * 2)
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     testbed.feed("log.csv", to=server.address).alarms
        [7]
    """
    episode_gap = as_gap(episode_gap)
    if pace is not None and not SLOWEST_PACE <= as_number("--pace", pace) < inf:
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
        sensors = ClientSensors(None if uncensored else network, ids)
        endless = not os.path.isfile(data)  # noqa: PTH113 (Path.is_file raises on a name too long)
        feeding = Feeding(connection, network, sensors, resume=resume, endless=endless)
        with feeding, progress_bar("rows", None, progress and not endless) as report:
            start, interrupted = time.perf_counter(), False
            try:
                feeding.play(chunks, pace, report)
            except KeyboardInterrupt:
                interrupted = True
            result = feeding.result(recording, time.perf_counter() - start, episode_gap)
    return replace(result, interrupted=interrupted)
