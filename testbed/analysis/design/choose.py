"""The one way in to design, for every scheme and link."""

from dataclasses import replace

from testbed.analysis.design.ladders import Designer
from testbed.analysis.design.targets import Targets, as_levels, as_trials
from testbed.analysis.exact import obstacle
from testbed.analysis.tuning.tuner import Tuned, tune
from testbed.errors import InputError
from testbed.progress import progress_bar
from testbed.scenario.build import build_network, build_sensors
from testbed.scenario.model import Scenario
from testbed.scenario.plugins import find_scheme

_EXACT_SCHEMES = ("cusum", "random", "censored", "cusum-ac")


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
    progress: bool = False,
) -> Tuned:
    """The scenario with the quickest detector found that meets the targets, and its figures.

    The search is exact where the figures are, and otherwise by simulation, with `trials` false alarms.
    """
    find_scheme(scheme)
    targets = Targets(arlfa, rate, feedback_rate)
    levels, trials = as_levels(levels), as_trials(trials)
    _check_options(scheme, targets, levels, reset)
    if not any(group.affected for group in scenario.sensors):
        raise InputError(
            "The change reaches no sensor, so there is no delay to shorten. Let one be affected."
        )
    if scheme not in _EXACT_SCHEMES:
        return tune(scenario, scheme, arlfa, rate, trials=trials, progress=progress)
    sensors = build_sensors(scenario)
    if (sensors.loss >= 1).all():
        raise InputError("Every packet is lost, so no detector can raise an alarm. Lower the link's loss.")
    designer = Designer(scenario, sensors, targets, even)
    design = _adaptive(designer, levels, reset, progress) if scheme == "cusum-ac" else designer.single(scheme)
    if reason := obstacle(build_network(design.scenario, sensors)):
        if feedback_rate is not None and scheme == "cusum-ac":
            raise InputError(f"--feedback-rate needs exact figures, but {reason}. Leave it out.")
        tuned = tune(design.scenario, scheme, arlfa, rate, trials=trials, progress=progress)
        return _noted(tuned, f"The design was finished by simulation, because {reason}.")
    if design.estimate.arlfa > 1.05 * arlfa:
        return _noted(
            design,
            "The ARLFA is above its target. Either discrete readings make it rise in steps, or no lower "
            "threshold is possible within the other targets.",
        )
    return design


def _adaptive(designer: Designer, strategies: int, reset: bool, progress: bool) -> Tuned:
    with progress_bar("strategies", strategies, progress) as report:
        for count, best in enumerate(designer.adaptive(strategies, reset), 2):  # noqa: B007
            report(count)
    assert best.scenario.detector is not None
    if (used := len(best.scenario.detector.levels or ()) + 1) < strategies:
        return _noted(best, f"It uses {used} strategies: {strategies} gave no shorter delay.")
    return best


def _noted(design: Tuned, note: str) -> Tuned:
    return replace(design, estimate=replace(design.estimate, notes=[*design.estimate.notes, note]))


def _check_options(scheme: str, targets: Targets, levels: int, reset: bool) -> None:
    if scheme == "cusum" and (targets.rate or 1) < 1:
        raise InputError(
            f"cusum sends every reading, so it cannot keep to a rate of {targets.rate:g}. "
            "Leave out --rate, or use --scheme cusum-ac."
        )
    if scheme in _EXACT_SCHEMES and scheme != "cusum" and targets.rate is None:
        raise InputError(
            f"{scheme} needs a packet budget. Add --rate, or use --scheme cusum to send everything."
        )
    if scheme != "cusum-ac" and (levels != 2 or not reset):
        raise InputError(f"--levels and --no-reset are for cusum-ac, not {scheme}. Leave them out.")
    if scheme not in _EXACT_SCHEMES and targets.feedback_rate is not None:
        raise InputError(f"--feedback-rate needs exact figures, which {scheme} does not have. Leave it out.")
    if scheme == "cusum-ac" and targets.feedback_rate == 0:
        raise InputError(
            "cusum-ac cannot change strategy without broadcasts. For none, use --scheme censored."
        )
