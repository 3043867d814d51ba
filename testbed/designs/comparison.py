"""Several schemes on one network, each designed for the same targets and tried on the same readings.

A detector cannot know the change that will really come, so it is designed for the one that it assumes. Its
design and its false alarms then hold under every change, and only the delays are simulated for each.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from math import ceil, inf, prod
from typing import Any

from testbed.analysis.metrics import Evaluation, Findings, without_change
from testbed.analysis.simulation.effort import Effort, plan_delays
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.simulation.false_alarms import rates
from testbed.analysis.simulation.threshold import ThresholdCurve
from testbed.analysis.simulation.trials import Trials, run_trials
from testbed.analysis.splitting.effort import Splitter
from testbed.analysis.splitting.findings import long_run, split_findings
from testbed.analysis.sweep.grid import Grid, Point, points_of, scenario_at, sharing_false_alarms
from testbed.analysis.sweep.study import workers_within
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.network import Network
from testbed.designs.choose import choose
from testbed.designs.simulated.experiments import MOST_READINGS_TO_AN_ALARM, default_alarms, is_rare
from testbed.designs.targets import Targets, significant
from testbed.display import Shown
from testbed.errors import InputError, TestbedError, spoken
from testbed.plugins.registry import find_scheme
from testbed.progress import progress_bar
from testbed.scenario.build import build_network, build_sensors
from testbed.scenario.model import Scenario, blaming, source_of, with_assumed_change
from testbed.scenario.world import build_world

_MOST_DESIGNS, _MOST_ROWS = 500, 5000
_DELAYS_AN_ALARM = 10
"""A grid has many delays to find. With this many trials, they are as well known as the threshold is."""
_SETTLING_SLOTS = 100
_CUT_AT_ARLFAS = 3
_CUT_AT_SLOTS = 30_000
"""False-alarm trials end at the earlier of these, and `simulate` continues the few still running."""


@dataclass(frozen=True)
class Entrant:
    scheme: str
    budget: float | None
    """The send rate that it is designed for. None is no limit."""
    levels: int = 2
    reset: bool = True
    arlfa: float = 1000


@dataclass(frozen=True)
class Entry:
    """An entrant's design and figures, or else why it has none."""

    entrant: Entrant
    scenario: Scenario | None = None
    figures: Evaluation | None = None
    problem: str = ""
    design_notes: Sequence[str] = ()

    def to_row(self) -> dict[str, Any]:
        row = {
            "scheme": self.entrant.scheme,
            "budget": self.entrant.budget,
            "target_arlfa": self.entrant.arlfa,
        }
        if self.scenario is None or self.figures is None:
            return row | {"problem": spoken(self.problem)}
        figures = replace(self.figures, notes=[*self.design_notes, *self.figures.notes])
        return row | figures.to_dict() | {"detector": self.scenario.to_dict()["detector"]}


@dataclass(frozen=True)
class Comparison(Shown):
    """Attributes are the keys of `--json`; docs/comparing.md explains each."""

    arlfa: float | list[float]
    seed: int
    rows: list[dict[str, Any]]
    """One for each point, scheme, budget and ARLFA: `evaluate`'s keys and the `detector`, or a `problem`."""
    keys: list[str] = field(default_factory=list)
    """The scenario's keys that were varied. Each row has their values."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def check_contest(scenario: Scenario, entrants: Sequence[Entrant], grid: Grid) -> None:
    """A slip in the request is bad input, and not one scheme's failure. It is refused before any work."""
    if any(key.partition(".")[0] == "detector" for key in grid):
        raise InputError(
            "compare designs each detector, so --vary cannot set its keys. Use `testbed sweep` for that."
        )
    settings = sharing_false_alarms(scenario, grid)
    if not 1 <= len(entrants) * len(settings) <= _MOST_DESIGNS:
        raise InputError(
            f"Give at least one scheme, and at most {_MOST_DESIGNS} combinations of scheme, rate, ARLFA and "
            "the keys that act before the change."
        )
    if (rows := len(entrants) * prod(map(len, grid.values()))) > _MOST_ROWS:
        raise InputError(f"That makes {rows:,} rows, over the limit of {_MOST_ROWS:,}. Vary fewer values.")
    for entrant in entrants:
        find_scheme(entrant.scheme)
        Targets(entrant.arlfa, entrant.budget)
    for point in points_of(grid):
        varied = scenario_at(scenario, point)
        with blaming(source_of(varied)):
            build_world(varied.sensors, varied.change, varied.noise)
    for setting, _ in settings:
        build_sensors(scenario_at(scenario, setting))


@dataclass(frozen=True)
class _Job:
    """To design an entrant for some points, or to try its design at one of them."""

    entry: Entry
    setting: Point
    numbers: list[int]
    workers: Workers


def run_entrants(
    scenario: Scenario,
    entrants: Sequence[Entrant],
    grid: Grid,
    trials: int | None,
    workers: Workers,
    progress: bool,
) -> list[list[Entry]]:
    """For each point of the grid, each entrant's entry."""
    points, settings = points_of(grid), sharing_false_alarms(scenario, grid)
    for_a_design, for_a_point = (workers_within(workers, len(entrants) * len(n)) for n in (settings, points))
    # The longest jobs go first, so that short ones fill the gaps at the end.
    jobs = deque(
        _Job(Entry(entrant), setting, numbers, for_a_design)
        for entrant in sorted(entrants, key=lambda entrant: -entrant.arlfa)
        for setting, numbers in settings
    )
    entries: dict[tuple[int, Entrant], Entry] = {}
    with progress_bar("rows", len(entrants) * len(points), progress) as report:
        for numbers, entry, is_final in workers.map(partial(_work, scenario, trials, bool(grid)), jobs):
            if is_final:
                entries |= {(number, entry.entrant): entry for number in numbers}
            else:
                jobs.extend(_Job(entry, points[number], [number], for_a_point) for number in numbers)
            report(len(entries))
    return [[entries[number, entrant] for entrant in entrants] for number in range(len(points))]


def _work(scenario: Scenario, trials: int | None, in_grid: bool, job: _Job) -> tuple[list[int], Entry, bool]:
    varied, entrant = scenario_at(scenario, job.setting), job.entry.entrant
    alarms = trials or default_alarms(_size(varied), entrant.arlfa)
    most = _DELAYS_AN_ALARM * alarms if in_grid else None
    if job.entry.figures:
        return job.numbers, _under_its_change(varied, job.entry, job.workers, most), True
    entry = enter(with_assumed_change(varied), trials, entrant, job.workers, most)
    return job.numbers, entry, bool(entry.problem)


def enter(
    scenario: Scenario,
    trials: int | None,
    entrant: Entrant,
    workers: Workers = LOCAL,
    most_delays: int | None = None,
) -> Entry:
    """Design, then simulate under the scenario's own seed, which no design has seen."""
    arlfa, size = entrant.arlfa, _size(scenario)
    try:
        tuned = choose(
            scenario,
            entrant.scheme,
            arlfa,
            entrant.budget,
            levels=entrant.levels,
            reset=entrant.reset,
            trials=trials,
            margin=not is_rare(size, arlfa),
            workers=workers,
        )
        designed, network, notes = tuned.scenario, build_network(tuned.scenario), list(tuned.estimate.notes)
        has_deaths = bool(network.link and network.link.has_deaths)
        # Splitting needs a steady rate of false alarms, which a dying network does not have.
        if is_rare(size, arlfa) and not has_deaths:
            known = _rare_false_alarms(network, tuned.estimate, trials, workers)
            found = _simulate(network, workers, most_delays, known=known)
            return Entry(entrant, designed, found, design_notes=notes)
        if size * arlfa > MOST_READINGS_TO_AN_ALARM:
            raise InputError("Sensors die, so an ARLFA this long cannot be simulated. Lower --arlfa.")
        cut_at = min(ceil(_CUT_AT_ARLFAS * arlfa), _CUT_AT_SLOTS)
        count = ceil((trials or default_alarms(size, arlfa)) * max(arlfa / cut_at, 1))
        has_margin = tuned.estimate.method == "simulate" and not has_deaths
        quiet = run_trials(
            network, range(count), change_slot=None, max_slots=cut_at, peaks=has_margin, workers=workers
        )
        if has_margin:
            designed, quiet = _without_margin(designed, quiet, arlfa)
        found = _simulate(quiet.network, workers, most_delays, quiet=quiet)
        if has_margin and found.arlfa - 3 * found.arlfa_error > 1.05 * arlfa:
            notes.append("Its ARLFA moves in steps and is well above the target, which lengthens its delay.")
        return Entry(entrant, designed, found, design_notes=notes)
    except TestbedError as error:
        return Entry(entrant, problem=error.message)


def _rare_false_alarms(
    network: Network, design: Evaluation, trials: int | None, workers: Workers
) -> Findings:
    """Exact ones are kept, since splitting cannot favour a statistic that reaches its threshold in a jump."""
    if design.method != "exact":
        return split_findings(network, Splitter(workers, trials=trials))
    exact = without_change(design)
    costs = rates(long_run(network, _SETTLING_SLOTS, design.arlfa, workers))
    return replace(exact, estimates=costs | exact.estimates, notes=["The ARLFA and the send rate are exact."])


def _size(scenario: Scenario) -> int:
    return sum(group.count for group in scenario.sensors)


def _under_its_change(varied: Scenario, entry: Entry, workers: Workers, most_delays: int | None) -> Entry:
    """The entry's detector in the world of `varied`, which differs from its own in the change at most."""
    assert entry.scenario
    groups = [
        group.model_copy(update={"rates": designed.rates})
        for group, designed in zip(varied.sensors, entry.scenario.sensors, strict=True)
    ]
    scenario = varied.replace(sensors=groups, detector=entry.scenario.detector)
    if scenario == entry.scenario:
        return entry
    try:
        found = _simulate(build_network(scenario), workers, most_delays, known=entry.figures)
    except TestbedError as error:
        return Entry(entry.entrant, problem=error.message)
    return replace(entry, scenario=scenario, figures=found)


def _simulate(network: Network, workers: Workers, most_delays: int | None, **false_alarms: Any) -> Evaluation:
    limits: dict[str, Any] = {}
    if most_delays:
        usual = plan_delays(network, Effort())
        limits = {"delay_trials": min(usual.trials, most_delays), "max_slots": usual.max_slots}
    return replace(simulate(network, workers=workers, **limits, **false_alarms), stopping_times={})


def _without_margin(designed: Scenario, quiet: Trials, arlfa: float) -> tuple[Scenario, Trials]:
    """A design by simulation aims above its ARLFA to be safe. Here that would count against its delay."""
    detector = designed.to_dict()["detector"]
    threshold = significant(ThresholdCurve(quiet, joins_ties=False).within_reach(arlfa) or 0)
    if not threshold or any(threshold <= level["below"] for level in detector.get("levels", ())):
        return designed, quiet
    return designed.replace(detector=detector | {"threshold": threshold}), quiet.at(threshold)


def rows_of(point: Point, entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """Each row's `delay_ratio` is to the quickest that has the same ARLFA and no larger a budget.

    A passing change gives none: a detector that catches it only when it is plain to see would look quick.
    """
    rows = [point | entry.to_row() for entry in entries]
    timed = [row for row in rows if "problem" not in row and row["catch_chance"] is None]
    for row in rows:
        rivals = [
            other["delay"]
            for other in timed
            if other["target_arlfa"] == row["target_arlfa"]
            and (other["budget"] or inf) <= (row["budget"] or inf)
            and "delay" not in other["lower_bounds"]
        ]
        if "problem" not in row:
            row["delay_ratio"] = row["delay"] / min(rivals) if rivals else None
    return rows
