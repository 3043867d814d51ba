"""The one way in to design, for every scheme and link."""

from dataclasses import replace
from functools import partial

from testbed.analysis.evaluation import Request, evaluate_network
from testbed.analysis.exact import obstacle
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.scheme import Scheme, has_budget, keys_of
from testbed.core.schemes import DEFAULT, FULL_RATE
from testbed.designs.exact.designer import Designer
from testbed.designs.simulated.designer import Designed, tune
from testbed.designs.targets import Targets, as_levels, as_trials
from testbed.errors import InputError
from testbed.plugins.registry import find_scheme
from testbed.progress import progress_bar
from testbed.scenario.build import build_network, build_sensors
from testbed.scenario.model import Scenario


def choose(
    scenario: Scenario,
    scheme: str,
    arlfa: float,
    rate: float | None = None,
    *,
    levels: int = 2,
    reset: bool = True,
    feedback_rate: float | None = None,
    even: bool = False,
    trials: int | None = None,
    margin: bool = True,
    workers: Workers = LOCAL,
    progress: bool = False,
) -> Designed:
    """The scenario with the quickest detector found that meets the targets, and its figures.

    The search is exact where the figures are, and otherwise by simulation, with `trials` false alarms.
    That aims a `margin` of two standard errors above the ARLFA, unless told not to.
    """
    kind = find_scheme(scheme)
    targets = Targets(arlfa, rate, feedback_rate)
    levels, trials = as_levels(levels), as_trials(trials)
    _check_options(kind, targets, levels, reset)
    if not any(group.affected for group in scenario.sensors):
        raise InputError(
            "The change reaches no sensor, so there is no delay to shorten. Let one be affected."
        )
    by_simulation = partial(tune, trials=trials, margin=margin, workers=workers, progress=progress)
    if not _has_exact_design(kind):
        return by_simulation(scenario, scheme, arlfa, rate)
    sensors = build_sensors(scenario)
    if (sensors.loss >= 1).all():
        raise InputError("Every packet is lost, so no detector can raise an alarm. Lower the link's loss.")
    designer = Designer(scenario, scheme, sensors, targets, even)
    design = (
        _adaptive(designer, levels, reset, progress)
        if takes_levels(kind)
        else designer.single(has_budget(kind))
    )
    network = build_network(design.scenario, sensors)
    reason = obstacle(replace(network, world=None))
    if network.world and network.world.before:
        reason = reason or "readings do not follow f0 independently"
    if reason:
        if feedback_rate is not None and takes_levels(kind):
            raise InputError(f"--feedback-rate needs exact figures, but {reason}. Leave it out.")
        tuned = by_simulation(design.scenario, scheme, arlfa, rate)
        return _noted(tuned, f"The design was finished by simulation, because {reason}.")
    if network.world:
        found = evaluate_network(network, Request(), workers, progress, known=design.estimate)
        design = _noted(
            replace(design, estimate=found), "It is designed for f1. Delays are the true change's."
        )
    if design.estimate.arlfa > 1.05 * arlfa:
        return _noted(
            design,
            "The ARLFA is above its target. Either discrete readings make it rise in steps, or no lower "
            "threshold is possible within the other targets.",
        )
    return design


def _adaptive(designer: Designer, strategies: int, reset: bool, progress: bool) -> Designed:
    with progress_bar("strategies", strategies, progress) as report:
        for count, best in enumerate(designer.adaptive(strategies, reset), 2):  # noqa: B007
            report(count)
    assert best.scenario.detector is not None
    if (used := len(best.scenario.detector.levels or ()) + 1) < strategies:
        return _noted(best, f"It uses {used} strategies: {strategies} gave no shorter delay.")
    return best


def _noted(design: Designed, note: str) -> Designed:
    return replace(design, estimate=replace(design.estimate, notes=[*design.estimate.notes, note]))


def _has_exact_design(scheme: type[Scheme]) -> bool:
    """A plain ladder that is set by the keys of `cusum`, `censored` or `cusum-ac`, and by no others."""
    return scheme.plain_ladder and keys_of(scheme).keys() in (set(), {"rate"}, {"levels", "reset"})


def takes_levels(scheme: type[Scheme]) -> bool:
    """Whether a design chooses how many strategies it has, and whether it resets."""
    return _has_exact_design(scheme) and "levels" in keys_of(scheme)


def _check_options(scheme: type[Scheme], targets: Targets, levels: int, reset: bool) -> None:
    name, exact = scheme.name, _has_exact_design(scheme)
    if exact and has_budget(scheme) and targets.rate is None:
        raise InputError(
            f"{name} needs a packet budget. Add --rate, or use --scheme {FULL_RATE} to send everything."
        )
    if not takes_levels(scheme) and (levels != 2 or not reset):
        raise InputError(f"--levels and --no-reset are for {DEFAULT}, not {name}. Leave them out.")
    if not exact and targets.feedback_rate is not None:
        raise InputError(f"--feedback-rate needs exact figures, which {name} does not have. Leave it out.")
    if takes_levels(scheme) and targets.feedback_rate == 0:
        raise InputError(
            f"{name} cannot change strategy without broadcasts. For none, use --scheme censored."
        )
