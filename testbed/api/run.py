"""`testbed run`."""

import logging
import os

from testbed.errors import count_or_none
from testbed.network.episodes import EPISODE_GAP
from testbed.network.result import RunResult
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
    progress: bool = False,
) -> RunResult:
    """Run one simulated network to its first alarm, or for `slots` slots with a restart after each alarm.

    `runtime`, `actors`, `fidelity` and `relays` change the speed, never the alarms or the counts. The state
    is saved to `checkpoint` every few seconds, and a run that finds that file goes on from it.
    Ctrl-C ends the run early, and the result so far comes back with `interrupted` set.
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
    return drive(loaded, network, options, lambda result: result, slots)
