"""`testbed compare`."""

import os
from collections.abc import Iterable
from pathlib import Path

from testbed.analysis.comparison import Comparison, Entrant, check_contest, run_entrants
from testbed.analysis.design.targets import as_levels, as_trials
from testbed.analysis.workers import hire
from testbed.errors import InputError
from testbed.runtime.options import Runtime
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario
from testbed.scenario.plugins import registered_names
from testbed.storage import writing

SCHEMES = (
    "cusum",
    "random",
    "censored",
    "cusum-ac",
    "local-cusum",
    "de-cusum",
    "level-triggered",
    "catch-up",
)


def compare(
    scenario: ScenarioLike,
    *,
    arlfa: float = 1000,
    rate: float | Iterable[float] = 0.1,
    schemes: Iterable[str] | None = None,
    levels: int = 2,
    reset: bool = True,
    trials: int | None = None,
    seed: int | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Comparison:
    """Design each scheme for `arlfa` and each `rate`, and simulate them all on the same readings.

    By default that is the built-in schemes, the scenario's and those you registered. `cusum` is the
    yardstick, and has no budget. `levels` and `reset` are for `cusum-ac`. `trials` is the number of false
    alarms behind each ARLFA. A scheme that cannot meet the targets gets a row with a `problem`.
    """
    loaded = as_scenario(scenario, seed)
    levels, trials = as_levels(levels), as_trials(trials)
    budgets = sorted(set(map(float, rate if isinstance(rate, Iterable) else [rate])))
    if not budgets:
        raise InputError("Give at least one rate to design for.")
    entrants = [
        Entrant(name, budget, *((levels, reset) if name == "cusum-ac" else ()))
        for name in _names(loaded, schemes)
        for budget in ([None] if name == "cusum" else budgets)
    ]
    check_contest(loaded, entrants, arlfa)
    folder = None if out is None else Path(out)
    if folder:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
    with hire(runtime, address) as workers:
        entries = run_entrants(loaded, entrants, arlfa, trials, workers, progress)
    if all(entry.problem for entry in entries):
        raise InputError(f"No scheme could be compared. {entries[0].entrant.scheme}: {entries[0].problem}")
    result = Comparison(arlfa, loaded.seed, [entry.to_row() for entry in entries])
    if folder:
        from testbed.report.compare_page import write_comparison

        write_comparison(folder, loaded, result, [entry.scenario for entry in entries])
    return result


def _names(scenario: Scenario, schemes: Iterable[str] | None) -> list[str]:
    if schemes is None:
        schemes = [*SCHEMES, *registered_names(), *([scenario.detector.scheme] if scenario.detector else [])]
    return list(dict.fromkeys([schemes] if isinstance(schemes, str) else schemes))
