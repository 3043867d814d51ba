"""Choosing an axis and a position on it, from short simulations on common random numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import inf, log

import numpy as np

from testbed.analysis.simulation.threshold import mean_slots
from testbed.designs.simulated.experiments import Experiments, Stage
from testbed.designs.simulated.search_space import Axis

_RATE_SHARE, _PILOT_SHARE, _DELAY_SHARE = 1 / 100, 1 / 20, 1 / 100
_RATE_TOLERANCE = 0.03
_STRIDE = 0.3
_MOST_STRIDES = 10
_WORTHWHILE = 1.005
_PATIENCE, _LONG_PATIENCE = 1.02, 3.0
"""The search along an axis stops at a delay this many times the best so far. If some sensors are
unaffected it goes on for longer, as the delay can rise at first and then fall as fewer of them report."""
_WIDE_STEP = 0.1
"""In log-likelihood units: a step of the statistic that is a tenth of the ARLFA is worth landing on."""


@dataclass(frozen=True)
class Limit:
    """Where on an axis the packet budget is just met."""

    position: float
    slope: float = -1.0
    """Of ln send rate there."""
    binds: bool = False


@dataclass(frozen=True)
class Candidate:
    axis: Axis
    limit: Limit
    position: float
    threshold: float
    """For the target ARLFA, were there no steps."""
    below: float
    above: float
    """The values of the statistic on either side of `threshold`."""
    delay_above: float
    delay: float
    """Were there no steps."""
    send_rate: float
    lands: bool = False
    """The axis is to be set so that a step of the ARLFA falls on the target."""


def search(experiments: Experiments, axes: Sequence[Axis]) -> Candidate | None:
    """The candidate with the shortest delay; None if no axis reaches the budget."""
    candidates: list[Candidate] = []
    for axis in axes:
        if candidates:
            axis = replace(axis, start=axis.clip(candidates[-1].position))
        if axis.may_be_reversed and _sends_more(experiments, axis):
            axis = axis.reversed()
        if limit := _limit(experiments, axis):
            candidates.append(_try(experiments, axis, limit, limit.position))
    if not candidates:
        return None
    best = min(candidates, key=lambda candidate: candidate.delay)
    if not best.axis.spends_budget:
        best = _climb(experiments, best)
    if best.axis.scales_statistic and best.above - best.below > _WIDE_STEP:
        return replace(_land(experiments, best), lands=True)
    return best


def _send_rate(experiments: Experiments, axis: Axis, position: float) -> float:
    return experiments.send_rate(axis.turn(position), _RATE_SHARE)


def _sends_more(experiments: Experiments, axis: Axis) -> bool:
    lower, higher = (
        _send_rate(experiments, axis, axis.clip(axis.start + turn)) for turn in (-_STRIDE, _STRIDE)
    )
    return higher > lower


def _limit(experiments: Experiments, axis: Axis) -> Limit | None:
    if experiments.budget == inf or axis.low == axis.high:
        return Limit(axis.low)

    @cache
    def excess(position: float) -> float:
        return log(max(_send_rate(experiments, axis, position) / experiments.budget, 1e-3))

    near = far = axis.clip(axis.start)
    stride = _STRIDE if excess(near) > 0 else -_STRIDE
    while (excess(near) > 0) == (excess(far) > 0):
        if far == (axis.high if stride > 0 else axis.low):
            return None if stride > 0 else Limit(axis.low)
        near, far, stride = far, axis.clip(far + stride), 1.5 * stride
    limit = _cross(excess, min(near, far), max(near, far))
    # A limit at the axis's very end would leave the calibration no room to correct it.
    return limit if limit.position < axis.high - _STRIDE else None


def _cross(excess: Callable[[float], float], low: float, high: float) -> Limit:
    """False position. The slope comes from a bracket that is still wide enough for noise not to spoil it."""
    slope = -1.0
    for attempt in range(6):
        if not attempt or high - low > _STRIDE / 4:
            slope = (excess(high) - excess(low)) / (high - low)
        position = low + (high - low) * excess(low) / (excess(low) - excess(high))
        if abs(excess(position)) < _RATE_TOLERANCE:
            break
        low, high = (position, high) if excess(position) > 0 else (low, position)
    return Limit(position, slope, binds=True)


def _try(experiments: Experiments, axis: Axis, limit: Limit, position: float) -> Candidate:
    scenario = axis.turn(position)
    curve = experiments.curve(scenario, Stage.SEARCH, _PILOT_SHARE)
    threshold = curve.forecast(experiments.arlfa)
    rate = curve.send_rate(threshold).value
    trials = experiments.delays(scenario, threshold, _DELAY_SHARE)
    reached = trials.marks["statistic"]
    below = float(reached[reached < threshold].max(initial=0.0))
    above = float(reached[reached >= threshold].min(initial=inf))
    delay = delay_above = mean_slots(trials).value
    if axis.scales_statistic and below > 0 and above < inf:
        delay = float(np.interp(threshold, [below, above], [mean_slots(trials.at(below)).value, delay]))
    return Candidate(axis, limit, position, threshold, below, above, delay_above, delay, rate)


def _climb(experiments: Experiments, first: Candidate) -> Candidate:
    """Sending less than the budget allows can be quicker: if few sensors change, or a band is crowded."""
    axis, limit = first.axis, first.limit
    best, stride = first, _STRIDE if limit.binds else 1.5 * _STRIDE
    scenario = axis.turn(first.position)
    reaches_all = all(g.affected for g in scenario.sensors) and not (
        scenario.change and scenario.change.sensors
    )
    patience = _PATIENCE if reaches_all else _LONG_PATIENCE

    def better(position: float) -> tuple[Candidate, float]:
        tried = _try(experiments, axis, limit, position)
        wins = tried.delay * _WORTHWHILE < best.delay and tried.send_rate < experiments.budget * (
            1 + _RATE_TOLERANCE
        )
        return tried if wins else best, tried.delay

    for position in first.position + stride * np.arange(1, _MOST_STRIDES + 1):
        if position > axis.high:
            break
        best, delay = better(float(position))
        if delay > patience * best.delay:
            break
    if best is not first:
        for reach in (stride / 2, stride / 4):
            for position in (best.position - reach, best.position + reach):
                best, _ = better(axis.clip(position))
    return best


def _land(experiments: Experiments, best: Candidate) -> Candidate:
    """Set the key so that the target ARLFA is met with nothing to spare.

    The statistic moves in steps of a size that follows the key, so the ARLFA jumps as the threshold rises.
    Smaller steps bring the jump above the target down to it, and larger ones bring the jump below up.
    """
    at = partial(_try, experiments, best.axis, best.limit)
    shrunk = best.position + log(best.threshold / best.above) if best.above < inf else -inf
    if shrunk >= best.limit.position:
        options = [at(shrunk)]
    else:
        stuck = best if best.position == best.limit.position else at(best.limit.position)
        options = [replace(stuck, delay=stuck.delay_above)]
    if best.below > 0:
        options.append(at(best.axis.clip(best.position + log(best.threshold / best.below))))
    return min(options, key=lambda option: option.delay)
