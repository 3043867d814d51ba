"""Evaluating the points of a grid that are not done yet."""

import json
from collections import deque
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from testbed.analysis.evaluation import Request, evaluate_network
from testbed.analysis.sweep.folder import Row, SweepFolder
from testbed.analysis.sweep.grid import Grid, Point, points_of, scenario_at
from testbed.analysis.workers import Workers
from testbed.display import Shown
from testbed.errors import InputError, TestbedError, spoken
from testbed.progress import progress_bar
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario
from testbed.scenario.origin import Origin


@dataclass(frozen=True)
class SweepResult(Shown):
    """Attributes are the keys of `--json`; docs/evaluating.md explains each."""

    keys: list[str]
    rows: list[Row]
    """One for each point that is done: the swept keys' values, then `evaluate`'s keys or a `problem`."""
    points: int
    resumed: int
    """Points that an earlier call had done."""
    failed: int
    interrupted: bool

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def run_sweep(
    scenario: Scenario, grid: Grid, request: Request, out: Path | None, workers: Workers, progress: bool
) -> SweepResult:
    points = points_of(grid)
    _require_one_good(scenario, points)
    question = {"scenario": scenario.to_dict(), "grid": list(grid.items())} | asdict(request)
    folder = SweepFolder(out, question, _origin(scenario, grid)) if out else None
    done = folder.done() if folder else {}
    jobs = deque((number, point) for number, point in enumerate(points) if number not in done)
    resumed, interrupted = len(points) - len(jobs), False
    try:
        with progress_bar("points", len(points), progress) as report:
            for number, figures in workers.map(partial(_evaluate, scenario, request), jobs):
                done[number] = {"problem": spoken(figures["problem"])} if "problem" in figures else figures
                # A failure is tried again next time: its cause may have been outside the scenario.
                if folder and "problem" not in figures:
                    folder.add(number, figures)
                report(len(done))
    except KeyboardInterrupt:
        interrupted = True
    rows = [point | done[number] for number, point in enumerate(points) if number in done]
    failed = sum("problem" in row for row in rows)
    return SweepResult(list(grid), rows, len(points), resumed, failed, interrupted)


def _origin(scenario: Scenario, grid: Grid) -> Origin:
    """The grid's values may hold laws and name schemes too."""
    laws: list[object] = []
    json.dumps(grid, default=laws.append)
    tables = [table for table in grid.get("detector", ()) if isinstance(table, dict) and "scheme" in table]
    schemes = [*grid.get("detector.scheme", ()), *(table["scheme"] for table in tables)]
    return Origin.of(scenario, laws, map(str, schemes))


def _require_one_good(scenario: Scenario, points: list[Point]) -> None:
    """A misspelt key spoils every point. That is one error, and should leave no folder behind."""
    first = None
    for point in points:
        try:
            build_network(scenario_at(scenario, point))
        except InputError as error:
            first = first or error
        else:
            return
    raise InputError(f"No point of the grid makes a valid scenario. The first: {first}")


def _evaluate(scenario: Scenario, request: Request, job: tuple[int, Point]) -> tuple[int, Row]:
    number, point = job
    try:
        return number, evaluate_network(build_network(scenario_at(scenario, point)), request).to_dict()
    except TestbedError as error:
        return number, {"problem": error.message}
