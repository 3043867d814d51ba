"""`testbed sweep`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from testbed.analysis.evaluation import Method, Request
from testbed.analysis.sweep.grid import as_grid
from testbed.analysis.sweep.study import SweepResult, run_sweep
from testbed.analysis.workers import open_workers
from testbed.progress import IN_NOTEBOOK
from testbed.runtime.options import Runtime
from testbed.scenario.model import ScenarioLike, as_scenario


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    method: Method | None = None,
    trials: int | None = None,
    max_slots: int | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    progress: bool = IN_NOTEBOOK,
) -> SweepResult:
    """`evaluate` every combination of some values of a scenario's keys.

    Points that differ only in the change share their false alarms, which are found once.
    Ctrl-C gives the rows so far, with `interrupted` set.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        vary: Each dotted key, and the values to give it.
        out: A folder that keeps each point as it ends. The same call goes on from there.
        method: "exact", "simulate" or "split". By default exact where that is possible, and otherwise
            simulated with a note, by splitting if false alarms are rare.
        trials: How many trials a simulation runs. By default a pilot decides.
        max_slots: Cut simulated trials short after this many slots.
        horizon: Also give the chance of a false alarm within this many slots.
        seed: Replaces the scenario's seed.
        runtime: "ray", or "local" for this process. The result is the same.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        progress: Show progress. By default only a notebook does.

    Example:
        >>> import testbed
        >>> result = testbed.sweep("paper", {"detector.threshold": [4, 6]}, runtime="local")
        >>> [row["threshold"] for row in result.rows]
        [4.0, 6.0]
    """
    request = Request(method=method, trials=trials, max_slots=max_slots, horizon=horizon)
    loaded, grid = as_scenario(scenario, seed), as_grid(vary)
    folder = None if out is None else Path(out)
    with open_workers(runtime, address) as workers:
        result = run_sweep(loaded, grid, request, folder, workers, progress)
    if folder:
        from testbed.report.sweep_page import write_sweep

        write_sweep(folder, loaded, result)
    return result
