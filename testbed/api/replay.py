"""`testbed replay`."""

import os
from dataclasses import dataclass, replace

from testbed.core.network import Network
from testbed.core.schemes.cusum import Cusum
from testbed.progress import IN_NOTEBOOK
from testbed.recordings.playback import Playback
from testbed.recordings.scoring import Score
from testbed.report.run_page import RunPage
from testbed.results.close_up import TraceKeeper
from testbed.results.episodes import EPISODE_GAP
from testbed.results.journal import Trace
from testbed.results.result import RunResult
from testbed.runtime.driver import drive
from testbed.runtime.options import RunOptions, Runtime
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario
from testbed.scenario.recording import stored_options
from testbed.tables.options import ReadOptions, with_period
from testbed.tables.reader import Recording, open_recording
from testbed.tables.source import Data


@dataclass(frozen=True, kw_only=True)
class ReplayResult(RunResult):
    """A run's result, and what the recording adds to it. docs/recordings.md explains each key."""

    alarm_times: list[str | None]
    alarm_drivers: list[list[str]]
    labels: Score | None
    full_rate: Score | None
    notes: list[str]
    warnings: list[str]


def replay(
    scenario: ScenarioLike,
    data: Data,
    *,
    labels: str | None = None,
    period: str | None = None,
    reading: ReadOptions | None = None,
    seed: int | None = None,
    runtime: Runtime = "ray",
    actors: int | None = None,
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    episode_gap: int = EPISODE_GAP,
    trace: bool = False,
    progress: bool = IN_NOTEBOOK,
) -> ReplayResult:
    """Feed a network from a recording, to its end. Each sensor reads the column of its name.

    Ctrl-C gives the result so far.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        data: The recording's path, a 2-D array, or a pandas, Polars or Arrow table. An array's columns
            are the scenario's sensors, in order.
        labels: A column that marks the rows of a change. The alarms are scored against it, and so are those
            of the same detector on every reading.
        period: Such as "10s": a slot is that much time, not a row. By default, the scenario's.
        reading: How to read the file, where neither it nor the scenario tells.
        seed: Replaces the scenario's seed.
        runtime: "ray", or "local" for this process. The result is the same.
        actors: Among how many Ray actors the sensors are split.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        out: A folder for the result, the trace and a report.
        episode_gap: Alarms fewer than this many slots apart are one episode.
        trace: Keep a row for each slot, in the result's `trace`.
        progress: Show progress on standard error.

    Example:
        >>> import testbed
        >>> from pathlib import Path
        >>> _ = Path("log.csv").write_text("mote-0,mote-1,mote-2\\n" + "0,0,0\\n" * 5 + "9,9,9\\n" * 2)
        >>> testbed.replay("paper", "log.csv", runtime="local").alarms
        [7]
    """
    options = RunOptions(
        runtime=runtime, actors=actors, address=address, out=out, episode_gap=episode_gap, progress=progress
    )
    loaded = as_scenario(scenario, seed)
    # [change] tells a simulation when to change. It says nothing about a recording.
    network = replace(build_network(loaded), change_slot=None)
    reading, stored = with_period(reading, period), stored_options(loaded.recording)
    with open_recording(data, reading, stored=stored, sensors=list(network.roster), whole=True) as recording:
        playback, keeper = Playback(recording, network.roster, labels), TraceKeeper(keeps_rows=trace)

        def watch(leg: Trace) -> None:
            playback.watch(leg)
            keeper.watch(leg)

        def finish(result: RunResult) -> ReplayResult:
            times = dict(zip(result.alarms, playback.alarm_times, strict=True))
            episodes = [replace(episode, time=times[episode.first]) for episode in result.episodes]
            scored = labels is not None and not result.interrupted
            return ReplayResult(
                **vars(replace(result, episodes=episodes, trace=keeper.columns())),
                alarm_times=playback.alarm_times,
                alarm_drivers=playback.alarm_drivers,
                notes=recording.notes,
                warnings=recording.warnings,
                labels=playback.scorer.score(result.alarms, options.episode_gap) if scored else None,
                full_rate=_full_rate(loaded, network, recording, labels, options) if scored else None,
            )

        return drive(
            loaded,
            network,
            options,
            finish,
            readings=playback.readings(),
            watch=watch,
            write_page=RunPage(keeper, recording.chunks),
        )


def _full_rate(
    scenario: Scenario, network: Network, recording: Recording, labels: str | None, options: RunOptions
) -> Score | None:
    """The score with the same laws, filters and threshold, if every reading were sent and arrived."""
    sensors = replace(network.sensors, loss=0 * network.sensors.loss)
    scheme = network.scheme.full_rate_twin(sensors) or Cusum(sensors)
    playback = Playback(recording, network.roster, labels)
    result = drive(
        scenario,
        replace(network, sensors=sensors, scheme=scheme, link=None),
        RunOptions(runtime="local", progress=options.progress),
        lambda result: result,
        readings=playback.readings(),
        watch=playback.watch,
    )
    return None if result.interrupted else playback.scorer.score(result.alarms, options.episode_gap)
