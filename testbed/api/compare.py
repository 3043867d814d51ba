"""`testbed compare`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from testbed.analysis.sweep.grid import as_grid, points_of
from testbed.analysis.workers import open_workers
from testbed.core.scheme import has_budget
from testbed.designs.choose import takes_levels
from testbed.designs.comparison import Comparison, Entrant, check_contest, rows_of, run_entrants
from testbed.designs.targets import Targets, as_levels, as_trials
from testbed.errors import InputError, as_numbers
from testbed.plugins.registry import find_scheme, known_names
from testbed.progress import IN_NOTEBOOK
from testbed.runtime.options import Runtime
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario
from testbed.storage import writing


def compare(
    scenario: ScenarioLike,
    *,
    arlfa: float | Iterable[float] = 1000,
    rate: float | Iterable[float] = 0.1,
    schemes: Iterable[str] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    levels: int = 2,
    reset: bool = True,
    trials: int | None = None,
    seed: int | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = IN_NOTEBOOK,
) -> Comparison:
    """Design several schemes for the same targets, and simulate them all on the same readings.

    A scheme that cannot meet the targets gets a row with a `problem`. One with no key that sets how much it
    sends, such as `cusum`, gets no budget.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        arlfa: The mean slots to a false alarm to design for; one or several.
        rate: The send rate to design for; one or several.
        schemes: Their names. By default the built-in ones but `learning`, the scenario's, and your own.
        vary: Dotted keys of the scenario and their values, as for `sweep`. Points that differ only in the
            change, by "change.sensors" or "sensors.true_f1.loc" for example, share one design and its ARLFA.
        levels: How many strategies CuSum-AC has.
        reset: Whether CuSum-AC resets to its top level.
        trials: The false alarms behind each ARLFA.
        seed: Replaces the scenario's seed.
        runtime: "ray", or "local" for this process. The result is the same.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        out: A folder for the table, the plot and each design.
        progress: Show progress. By default only a notebook does.

    Example:
        >>> import testbed
        >>> both = testbed.compare("paper", arlfa=100, schemes=["cusum", "random"], runtime="local")
        >>> [(row["scheme"], row["budget"]) for row in both.rows]
        [('cusum', None), ('random', 0.1)]
        >>> few = testbed.compare(
        ...     "paper", arlfa=100, schemes="cusum", vary={"change.sensors": [2, 3]}, runtime="local"
        ... )
        >>> [(row["change.sensors"], round(row["delay"])) for row in few.rows]
        [(2, 13), (3, 7)]
    """
    loaded = as_scenario(scenario, seed)
    levels, trials = as_levels(levels), as_trials(trials)
    budgets, arlfas = as_numbers("--rate", rate), as_numbers("--arlfa", arlfa)
    for budget in budgets:
        Targets(arlfas[0], budget)
    entrants = [
        Entrant(scheme.name, budget, *((levels, reset) if takes_levels(scheme) else (2, True)), target)
        for scheme in map(find_scheme, _names(loaded, schemes))
        for budget in (budgets if has_budget(scheme) else [None])
        for target in arlfas
    ]
    grid = as_grid(vary) if vary else {}
    check_contest(loaded, entrants, grid)
    folder = None if out is None else Path(out)
    if folder:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
    with open_workers(runtime, address) as workers:
        by_point = run_entrants(loaded, entrants, grid, trials, workers, progress)
    entries = [entry for at_point in by_point for entry in at_point]
    if all(entry.problem for entry in entries):
        raise InputError(f"No scheme could be compared. {entries[0].entrant.scheme}: {entries[0].problem}")
    rows = [row for pair in zip(points_of(grid), by_point, strict=True) for row in rows_of(*pair)]
    result = Comparison(arlfas if len(arlfas) > 1 else arlfas[0], loaded.seed, rows, list(grid))
    if folder:
        from testbed.report.compare_page import write_comparison

        write_comparison(folder, loaded, result, [entry.scenario for entry in entries])
    return result


def _names(scenario: Scenario, schemes: Iterable[str] | None) -> list[str]:
    if schemes is None:
        usual = [name for name in known_names() if find_scheme(name).compared_by_default]
        schemes = [*usual, *([scenario.detector.scheme] if scenario.detector else [])]
    return list(dict.fromkeys([schemes] if isinstance(schemes, str) else schemes))
