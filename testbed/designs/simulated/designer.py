"""Design by simulation: search on short runs, calibrate on a long one, and confirm on fresh seeds."""

from dataclasses import dataclass, replace
from math import exp, inf, isfinite, log

from testbed.analysis.metrics import Evaluation
from testbed.analysis.simulation.threshold import DIGITS
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.arrays import to_digits
from testbed.designs.simulated.experiments import Curve, Experiments, SplitExperiments, Stage, is_rare
from testbed.designs.simulated.search import Candidate, Limit, search
from testbed.designs.simulated.search_space import axes_for
from testbed.errors import InputError, RunError
from testbed.plugins.registry import find_scheme
from testbed.progress import progress_bar
from testbed.scenario.build import build_sensors
from testbed.scenario.model import Scenario

_MARGIN = 2.0
"""The calibration aims this many standard errors inside each target."""
_REFINE_SHARE = 1 / 6
_REFINEMENTS = 3
_SETTLED = 0.04
_LONGEST_TURN = 0.3
_ATTEMPTS = 4


@dataclass(frozen=True)
class Designed:
    scenario: Scenario
    estimate: Evaluation
    """From trials that had no part in the search or the calibration."""


@dataclass(frozen=True)
class _Aim:
    arlfa: float
    rate: float


def tune(
    scenario: Scenario,
    scheme: str,
    arlfa: float,
    rate: float | None = None,
    *,
    trials: int | None = None,
    margin: bool = True,
    workers: Workers = LOCAL,
    progress: bool = False,
) -> Designed:
    """The detector with the shortest delay from a fresh start that was found to meet both targets.

    `trials` is the number of false alarms to calibrate on, and again to confirm on. Without a `margin`
    it aims at the ARLFA itself, and may end a little below.
    """
    budget = inf if rate is None or rate == 1 else rate
    kind, sensors = find_scheme(scheme), build_sensors(scenario)
    simulations = SplitExperiments if is_rare(sensors.network_size, arlfa) else Experiments
    with progress_bar("slots simulated", None, progress) as report:
        experiments = simulations(sensors, arlfa, budget, trials, report, workers)
        chosen = search(experiments, axes_for(scenario, kind, sensors, arlfa, budget))
        if chosen is None:
            raise InputError(
                f"No setting of {scheme!r} was found that sends as little as {budget:g}. Raise --rate. "
                "If feedback can be lost, link.rebroadcast also helps."
            )
        aim = _Aim(arlfa * exp(margin * _MARGIN * experiments.error()), budget * 0.995)
        return _calibrate(experiments, _refine(experiments, chosen, aim), aim, margin)


def _refine(experiments: Experiments, chosen: Candidate, aim: _Aim) -> Candidate:
    """Move the axis until only a correction is left that is too small to need simulating."""
    if not (chosen.lands or chosen.limit.binds):
        return chosen
    for _ in range(_REFINEMENTS):
        scenario = chosen.axis.turn(chosen.position)
        if chosen.lands:
            curve = experiments.curve(scenario, Stage.REFINE, _REFINE_SHARE)
        else:
            curve = experiments.rate_curve(scenario, _REFINE_SHARE)
        turn, threshold = _correction(chosen, curve, aim, spend=True)
        position = chosen.position + turn
        if chosen.position == chosen.limit.position and not chosen.lands:
            chosen = replace(chosen, limit=replace(chosen.limit, position=position))
        chosen = replace(chosen, position=position)
        if abs(turn) * (threshold / 4 if chosen.lands else 1) < _SETTLED:
            break
    return chosen


def _correction(chosen: Candidate, curve: Curve, aim: _Aim, spend: bool) -> tuple[float, float]:
    """How far to turn the axis from where `curve` was simulated, and the threshold to use there.

    Only with `spend` is it turned down to use up the budget, since that also lowers the ARLFA.
    """
    step = curve.nearest(aim.arlfa) if chosen.lands else curve.meeting(aim.arlfa)
    turn = 0.0
    if chosen.lands:
        # ln ARLFA is about the step's height, which grows in proportion to the axis's key.
        seen = isfinite(step.arlfa.value)
        turn = (log(aim.arlfa / step.arlfa.value) if seen else -1.0) / step.top
    elif spend and chosen.position == chosen.limit.position:
        turn = -inf
    rate = curve.send_rate(step.threshold)
    if aim.rate < inf and rate.value > 0:
        highest = rate.value + (0 if spend else _MARGIN * rate.error)
        turn = max(turn, log(aim.rate / highest) / min(chosen.limit.slope, -0.2))
    turn = chosen.axis.clip(chosen.position + min(max(turn, -_LONGEST_TURN), _LONGEST_TURN)) - chosen.position
    return turn, to_digits(step.threshold * exp(turn * chosen.axis.scales_statistic), DIGITS + 2)


def _calibrate(
    experiments: Experiments, chosen: Candidate, aim: _Aim, margin: bool, tried: int = 0
) -> Designed:
    """A confirmation that misses a target moves the aim by as much, and is done again on other seeds."""
    curve, budget = (
        experiments.curve(chosen.axis.turn(chosen.position), Stage.CALIBRATE, 1.0),
        experiments.budget,
    )
    aim = first_aim = replace(aim, arlfa=experiments.arlfa * exp(margin * _MARGIN * experiments.error(curve)))
    for attempt in range(tried, tried + _ATTEMPTS):
        turn, threshold = _correction(chosen, curve, aim, spend=False)
        scenario = chosen.axis.turn(chosen.position + turn)
        found = experiments.confirm(scenario, threshold, attempt)
        if found.send_rate > budget and chosen.position + turn == chosen.axis.high:
            raise InputError(
                f"Scheme {found.scheme!r} sends at a rate of {found.send_rate:.3g}, over the budget of "
                f"{budget:g}, and has no key that can lower that further. Raise --rate, or leave it out."
            )
        too_short = found.arlfa + (0 if margin else 3 * found.arlfa_error) < experiments.arlfa
        if not too_short and found.send_rate <= budget:
            return _tuned(scenario, threshold, found)
        if too_short:
            believed = aim.arlfa if chosen.lands else curve.meeting(aim.arlfa).arlfa.value
            aim = replace(aim, arlfa=believed * (experiments.arlfa + found.arlfa_error) / found.arlfa)
        if found.send_rate > budget:
            believed = min(aim.rate, curve.send_rate(threshold).value)
            aim = replace(aim, rate=believed * budget / (found.send_rate + found.send_rate_error))
    if found.send_rate > budget and turn > 0 and not tried:
        # The search's short runs misjudged how the rate follows the key. These long ones tell.
        slope = log(found.send_rate / curve.send_rate(threshold).value) / turn
        position = chosen.position + turn
        chosen = replace(chosen, position=position, limit=Limit(position, slope, binds=True))
        return _calibrate(experiments, _refine(experiments, chosen, first_aim), first_aim, margin, _ATTEMPTS)
    raise RunError(
        f"No design of {found.scheme!r} held up on fresh seeds in {attempt + 1} tries. The last had ARLFA "
        f"{found.arlfa:,.0f} and send rate {found.send_rate:.3g}. Try another --seed, or looser targets."
    )


def _tuned(scenario: Scenario, threshold: float, found: Evaluation) -> Designed:
    links = [scenario.link, *(group.link for group in scenario.sensors if group.link)]
    if any(link.dies_at or link.mean_life for link in links):
        note = "The design and its figures are for the network with every sensor alive."
        found = replace(found, notes=[*found.notes, note])
    detector = scenario.to_dict()["detector"] | {"threshold": threshold}
    return Designed(scenario.replace(detector=detector), found)
