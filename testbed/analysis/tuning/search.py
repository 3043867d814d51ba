"""Choosing a dial and a position on it, from short simulations on common random numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import inf, log

import numpy as np

from testbed.analysis.tuning.curve import mean_slots
from testbed.analysis.tuning.dials import Dial
from testbed.analysis.tuning.rig import Rig, Stage

_RATE_SHARE, _PILOT_SHARE, _DELAY_SHARE = 1 / 100, 1 / 20, 1 / 100
_RATE_TOLERANCE = 0.03
_STRIDE = 0.3
_MOST_STRIDES = 10
_WORTHWHILE = 1.005
_PATIENCE, _LONG_PATIENCE = 1.02, 3.0
"""How much worse than the best ends a climb. If some sensors are unaffected, a hill can hide a valley."""
_WIDE_STEP = 0.1
"""In log-likelihood units: a step of the statistic that is a tenth of the ARLFA is worth landing on."""


@dataclass(frozen=True)
class Limit:
    """Where on a dial the packet budget is just met."""

    position: float
    slope: float = -1.0
    """Of ln send rate there."""
    binds: bool = False


@dataclass(frozen=True)
class Candidate:
    dial: Dial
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
    """The dial is to be set so that a step of the ARLFA falls on the target."""


def search(rig: Rig, dials: Sequence[Dial]) -> Candidate | None:
    """The candidate with the shortest delay; None if no dial reaches the budget."""
    candidates: list[Candidate] = []
    for dial in dials:
        if candidates:
            dial = replace(dial, start=dial.clip(candidates[-1].position))
        if dial.may_be_reversed and _sends_more(rig, dial):
            dial = dial.reversed()
        if limit := _limit(rig, dial):
            candidates.append(_try(rig, dial, limit, limit.position))
    if not candidates:
        return None
    best = _climb(rig, min(candidates, key=lambda candidate: candidate.delay))
    if best.dial.scales_statistic and best.above - best.below > _WIDE_STEP:
        return replace(_land(rig, best), lands=True)
    return best


def _send_rate(rig: Rig, dial: Dial, position: float) -> float:
    curve = rig.curve(dial.turn(position), Stage.SEARCH, _RATE_SHARE)
    return curve.send_rate(curve.forecast(rig.arlfa)).value


def _sends_more(rig: Rig, dial: Dial) -> bool:
    lower, higher = (_send_rate(rig, dial, dial.clip(dial.start + turn)) for turn in (-_STRIDE, _STRIDE))
    return higher > lower


def _limit(rig: Rig, dial: Dial) -> Limit | None:
    if rig.budget == inf or dial.low == dial.high:
        return Limit(dial.low)

    @cache
    def excess(position: float) -> float:
        return log(max(_send_rate(rig, dial, position) / rig.budget, 1e-3))

    near = far = dial.clip(dial.start)
    stride = _STRIDE if excess(near) > 0 else -_STRIDE
    while (excess(near) > 0) == (excess(far) > 0):
        if far == (dial.high if stride > 0 else dial.low):
            return None if stride > 0 else Limit(dial.low)
        near, far, stride = far, dial.clip(far + stride), 1.5 * stride
    limit = _cross(excess, min(near, far), max(near, far))
    # A limit at the dial's very end would leave the calibration no room to correct it.
    return limit if limit.position < dial.high - _STRIDE else None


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


def _try(rig: Rig, dial: Dial, limit: Limit, position: float) -> Candidate:
    scenario = dial.turn(position)
    curve = rig.curve(scenario, Stage.SEARCH, _PILOT_SHARE)
    threshold = curve.forecast(rig.arlfa)
    rate = curve.send_rate(threshold).value
    trials = rig.delays(scenario, threshold, _DELAY_SHARE)
    reached = trials.marks["statistic"]
    below = float(reached[reached < threshold].max(initial=0.0))
    above = float(reached[reached >= threshold].min(initial=inf))
    delay = delay_above = mean_slots(trials).value
    if dial.scales_statistic and below > 0 and above < inf:
        delay = float(np.interp(threshold, [below, above], [mean_slots(trials.at(below)).value, delay]))
    return Candidate(dial, limit, position, threshold, below, above, delay_above, delay, rate)


def _climb(rig: Rig, first: Candidate) -> Candidate:
    """Sending less than the budget allows can be quicker: if few sensors change, or a band is crowded."""
    dial, limit = first.dial, first.limit
    best, stride = first, _STRIDE if limit.binds else 1.5 * _STRIDE
    patience = _PATIENCE if all(g.affected for g in dial.turn(first.position).sensors) else _LONG_PATIENCE

    def better(position: float) -> tuple[Candidate, float]:
        tried = _try(rig, dial, limit, position)
        wins = tried.delay * _WORTHWHILE < best.delay and tried.send_rate < rig.budget * (1 + _RATE_TOLERANCE)
        return tried if wins else best, tried.delay

    for position in first.position + stride * np.arange(1, _MOST_STRIDES + 1):
        if position > dial.high:
            break
        best, delay = better(float(position))
        if delay > patience * best.delay:
            break
    if best is not first:
        for reach in (stride / 2, stride / 4):
            for position in (best.position - reach, best.position + reach):
                best, _ = better(dial.clip(position))
    return best


def _land(rig: Rig, best: Candidate) -> Candidate:
    """Shrink the quanta until the step above is at the target, or grow them until the step below is."""
    at = partial(_try, rig, best.dial, best.limit)
    shrunk = best.position + log(best.threshold / best.above) if best.above < inf else -inf
    if shrunk >= best.limit.position:
        options = [at(shrunk)]
    else:
        stuck = best if best.position == best.limit.position else at(best.limit.position)
        options = [replace(stuck, delay=stuck.delay_above)]
    if best.below > 0:
        options.append(at(best.dial.clip(best.position + log(best.threshold / best.below))))
    return min(options, key=lambda option: option.delay)
