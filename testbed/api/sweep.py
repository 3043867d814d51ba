"""`testbed sweep`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from testbed.analysis.evaluation import Method, Request
from testbed.analysis.sweep.grid import as_grid
from testbed.analysis.sweep.study import SweepResult, run_sweep
from testbed.analysis.workers import hire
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
    progress: bool = False,
) -> SweepResult:
    """`evaluate` every combination of the values in `vary`, such as {"detector.threshold": [4, 5, 6]}.

    Each point is kept in `out` as it ends, and the same call goes on from there after any interruption.
    Ctrl-C gives the rows so far, with `interrupted` set.
    """
    request = Request(method=method, trials=trials, max_slots=max_slots, horizon=horizon)
    loaded, grid = as_scenario(scenario, seed), as_grid(vary)
    folder = None if out is None else Path(out)
    with hire(runtime, address) as workers:
        result = run_sweep(loaded, grid, request, folder, workers, progress)
    if folder:
        from testbed.report.sweep_page import write_sweep

        write_sweep(folder, loaded, result)
    return result
