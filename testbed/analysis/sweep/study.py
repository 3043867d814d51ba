"""Evaluating the points of a grid that are not done yet."""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import log2
from pathlib import Path
from typing import Any

from testbed.analysis.evaluation import Request, evaluate_network
from testbed.analysis.metrics import Evaluation
from testbed.analysis.sweep.folder import Row, SweepFolder
from testbed.analysis.sweep.grid import Grid, Point, points_of, scenario_at, sharing_false_alarms
from testbed.analysis.workers import LOCAL, Workers
from testbed.display import Shown
from testbed.errors import InputError, TestbedError, spoken
from testbed.progress import progress_bar
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario, with_assumed_change
from testbed.scenario.origin import Origin


@dataclass(frozen=True)
class SweepResult(Shown):
    """Attributes are the keys of `--json`; docs/comparing.md explains each."""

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
    resumed, interrupted = sum(number in done for number in range(len(points))), False
    try:
        with progress_bar("points", len(points), progress) as report:
            for number, figures in _evaluate_missing(scenario, grid, request, set(done), workers):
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


@dataclass(frozen=True)
class _Job:
    point: Point
    numbers: list[int]
    """Of the points that it serves."""
    workers: Workers
    is_shared: bool = False
    """Whether it only finds the false alarms, for points that differ in their change alone."""
    known: Evaluation | None = None


def _evaluate_missing(
    scenario: Scenario, grid: Grid, request: Request, done: set[int], workers: Workers
) -> Iterator[tuple[int, Row]]:
    points, jobs = points_of(grid), deque[_Job]()
    sets = [each for each in sharing_false_alarms(scenario, grid) if not done.issuperset(each[1])]
    for_a_set, for_a_point = (workers_within(workers, n) for n in (len(sets), len(points) - len(done)))
    for setting, numbers in sets:
        missing, is_shared = [number for number in numbers if number not in done], len(numbers) > 1
        jobs.append(_Job(setting if is_shared else points[missing[0]], missing, for_a_set, is_shared))
    for numbers, is_shared, found in workers.map(partial(_evaluate, scenario, request), jobs):
        if is_shared:
            known = None if isinstance(found, str) else found  # each point will give its own problem
            jobs.extendleft(_Job(points[n], [n], for_a_point, known=known) for n in reversed(numbers))
        else:
            yield numbers[0], {"problem": found} if isinstance(found, str) else found.to_dict()


def workers_within(workers: Workers, jobs: int) -> Workers:
    """What each of so many jobs spreads its own work over.

    A few jobs cannot fill a cluster, and the larger it is, the more of it idles while the slowest one ends.
    But a job that waits for its own holds a process, so there must be only a few for each CPU.
    """
    return workers if jobs and jobs < workers.count * min(log2(workers.count), 3) else LOCAL


def _evaluate(scenario: Scenario, request: Request, job: _Job) -> tuple[list[int], bool, Evaluation | str]:
    try:
        varied = scenario_at(scenario, job.point)
        network = build_network(with_assumed_change(varied) if job.is_shared else varied)
        found = evaluate_network(network, request, job.workers, known=job.known)
    except TestbedError as error:
        return job.numbers, job.is_shared, error.message
    return job.numbers, job.is_shared, replace(found, stopping_times={})
