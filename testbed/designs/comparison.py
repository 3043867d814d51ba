"""Several schemes on one network, each designed for the same targets and tried on the same readings."""

from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import ceil
from typing import Any

from testbed.analysis.metrics import Evaluation
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.simulation.threshold import ThresholdCurve
from testbed.analysis.simulation.trials import Trials, run_trials
from testbed.analysis.workers import Workers
from testbed.designs.choose import choose
from testbed.designs.simulated.experiments import MOST_READINGS_TO_AN_ALARM, default_alarms
from testbed.designs.targets import Targets, significant
from testbed.display import Shown
from testbed.errors import InputError, TestbedError, spoken
from testbed.plugins.registry import find_scheme
from testbed.progress import progress_bar
from testbed.scenario.build import build_network, build_sensors
from testbed.scenario.model import Scenario

_MOST_ENTRANTS = 500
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

    def to_row(self) -> dict[str, Any]:
        row = {
            "scheme": self.entrant.scheme,
            "budget": self.entrant.budget,
            "target_arlfa": self.entrant.arlfa,
        }
        if self.scenario is None or self.figures is None:
            return row | {"problem": spoken(self.problem)}
        return row | self.figures.to_dict() | {"detector": self.scenario.to_dict()["detector"]}


@dataclass(frozen=True)
class Comparison(Shown):
    """Attributes are the keys of `--json`; docs/evaluating.md explains each."""

    arlfa: float | list[float]
    seed: int
    rows: list[dict[str, Any]]
    """One for each scheme, budget and ARLFA: `evaluate`'s keys and the `detector`, or a `problem`."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def check_contest(scenario: Scenario, entrants: Sequence[Entrant]) -> None:
    """A slip in the request is bad input, and not one scheme's failure. It is refused before any work."""
    if not 1 <= len(entrants) <= _MOST_ENTRANTS:
        raise InputError(
            f"Give at least one scheme, and at most {_MOST_ENTRANTS} combinations of scheme, rate and ARLFA."
        )
    for entrant in entrants:
        find_scheme(entrant.scheme)
        Targets(entrant.arlfa, entrant.budget)
    arlfa = max(entrant.arlfa for entrant in entrants)
    if (size := build_sensors(scenario).network_size) * arlfa > MOST_READINGS_TO_AN_ALARM:
        raise InputError(
            f"An ARLFA of {arlfa:,.0f} on {size:,} sensors is too much to simulate: their product may be "
            f"{MOST_READINGS_TO_AN_ALARM:,} at most. Lower --arlfa, or use `testbed design`."
        )


def run_entrants(
    scenario: Scenario,
    entrants: Sequence[Entrant],
    trials: int | None,
    workers: Workers,
    progress: bool,
) -> list[Entry]:
    entries: dict[Entrant, Entry] = {}
    with progress_bar("designs", len(entrants), progress) as report:
        for entry in workers.map(partial(enter, scenario, trials), deque(entrants)):
            entries[entry.entrant] = entry
            report(len(entries))
    return [entries[entrant] for entrant in entrants]


def enter(scenario: Scenario, trials: int | None, entrant: Entrant) -> Entry:
    """Design, then simulate under the scenario's own seed, which no design has seen."""
    arlfa = entrant.arlfa
    try:
        tuned = choose(
            scenario,
            entrant.scheme,
            arlfa,
            entrant.budget,
            levels=entrant.levels,
            reset=entrant.reset,
            trials=trials,
        )
        designed, network = tuned.scenario, build_network(tuned.scenario)
        cut_at = min(ceil(_CUT_AT_ARLFAS * arlfa), _CUT_AT_SLOTS)
        count = ceil((trials or default_alarms(network.size, arlfa)) * max(arlfa / cut_at, 1))
        has_margin = tuned.estimate.method == "simulate" and not (network.link and network.link.has_deaths)
        quiet = run_trials(network, range(count), change_slot=None, max_slots=cut_at, peaks=has_margin)
        if has_margin:
            designed, quiet = _without_margin(designed, quiet, arlfa)
        found = simulate(quiet.network, quiet=quiet)
        notes = [*tuned.estimate.notes, *found.notes]
        if has_margin and found.arlfa - 3 * found.arlfa_error > 1.05 * arlfa:
            notes.append("Its ARLFA moves in steps and is well above the target, which lengthens its delay.")
        return Entry(entrant, designed, replace(found, notes=notes))
    except TestbedError as error:
        return Entry(entrant, problem=error.message)


def _without_margin(designed: Scenario, quiet: Trials, arlfa: float) -> tuple[Scenario, Trials]:
    """A design by simulation aims above its ARLFA to be safe. Here that would count against its delay."""
    detector = designed.to_dict()["detector"]
    threshold = significant(ThresholdCurve(quiet, joins_ties=False).within_reach(arlfa) or 0)
    if not threshold or any(threshold <= level["below"] for level in detector.get("levels", ())):
        return designed, quiet
    return designed.replace(detector=detector | {"threshold": threshold}), quiet.at(threshold)
