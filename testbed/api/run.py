"""`testbed run`."""

import logging
import os
from dataclasses import replace

from testbed.errors import count_or_none
from testbed.progress import IN_NOTEBOOK
from testbed.report.run_page import RunPage
from testbed.results.close_up import TraceKeeper
from testbed.results.episodes import EPISODE_GAP
from testbed.results.result import RunResult
from testbed.runtime.capacity import check_scenario_fits
from testbed.runtime.driver import drive
from testbed.runtime.options import Fidelity, RunOptions, Runtime
from testbed.scenario.build import build_network
from testbed.scenario.model import ScenarioLike, as_scenario

log = logging.getLogger(__name__)


def run(
    scenario: ScenarioLike,
    *,
    slots: int | None = None,
    seed: int | None = None,
    runtime: Runtime = "ray",
    actors: int | None = None,
    fidelity: Fidelity = "packet",
    relays: int = 0,
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    episode_gap: int = EPISODE_GAP,
    trace: bool = False,
    progress: bool = IN_NOTEBOOK,
) -> RunResult:
    """Run one simulated network to its first alarm, or for some slots with a restart after each alarm.

    `runtime`, `actors`, `fidelity` and `relays` change the speed, never the alarms or the counts. Ctrl-C ends
    the run early, and the result so far comes back with `interrupted` set.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        slots: How many slots to run. By default, up to the first alarm.
        seed: Replaces the scenario's seed.
        runtime: "ray", or "local" for this process. The result is the same.
        actors: Among how many Ray actors the sensors are split.
        fidelity: "packet" for a round trip in every slot, or "block" for one in many slots.
        relays: How many actors sum the evidence on its way to the fusion center.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        out: A folder for the result, the trace and a report.
        checkpoint: A file that the state is saved to every few seconds. A run that finds it goes on from it.
        episode_gap: Alarms fewer than this many slots apart are one episode.
        trace: Keep a row for each slot that this call runs, in the result's `trace`.
        progress: Show progress. By default, only in a notebook.

    Example:
        >>> import testbed
        >>> result = testbed.run("paper", runtime="local")
        >>> result.detection.false_alarms, result.send_rate < 1
        (0, True)
    """
    slots = count_or_none("--slots", slots, least=1, cure="Leave it out to stop at the first alarm.")
    options = RunOptions(
        runtime=runtime,
        actors=actors,
        fidelity=fidelity,
        relays=relays,
        address=address,
        out=out,
        checkpoint=checkpoint,
        episode_gap=episode_gap,
        progress=progress,
    )
    loaded = as_scenario(scenario, seed)
    check_scenario_fits(loaded, beside_actors=runtime == "ray" and address is None)
    network = build_network(loaded)
    if slots is None and loaded.change is None:
        log.info("There is no [change], so this runs until a false alarm. --slots or Ctrl-C ends it sooner.")
    keeper = TraceKeeper(keeps_rows=trace)

    def finish(result: RunResult) -> RunResult:
        return replace(result, trace=keeper.columns())

    return drive(loaded, network, options, finish, slots, watch=keeper.watch, write_page=RunPage(keeper))
