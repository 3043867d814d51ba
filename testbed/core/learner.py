"""What one sensor of the scheme `learning` does with each residual: judge it, then learn from it.

**Four signs** are watched, each both ways, which makes eight tests. The reading's distance from its
long-run level and the residual's size show spikes. CuSums show a shift and a change of spread.

**Surprise** is ln of the slots that usually pass before a test stands as high. It is the lesser of what
normal noise would give and what the sensor's own highest peaks give (`core/peaks.py`), so every test of
every sensor is on one scale, however rough its readings.

**An excursion** begins when a surprise reaches the threshold, and nothing is learnt while it lasts. It ends
when the alarms stop, or after `accept_after` slots. If the readings have moved by then, their new level and
spread are accepted. If not it was brief, and joins the peaks only if it might belong among them.

**Two kinds of excursion raise no alarm:** the way back from a change that was accepted lately, and one like
two brief ones that came lately.
"""

from math import log
from typing import Any, NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled
from testbed.core.peaks import KEPT, fit_tail, note
from testbed.core.scheme import ACCEPTED

LEVEL, JUMP, SHIFT, SPREAD = range(4)
SIGNS, TESTS = 4, 8
"""Test 2s watches sign s rise, and test 2s + 1 watches it fall."""
MOST_LAGS = 12
MOST_SURPRISE = 999.0
ACCEPT_AFTER, FORGET_AFTER = 30, 700

_SHARES = (0.2, 0.1, 0.3, 0.2)
"""Of the false alarms, for each of a sign's two tests. They add up to more than 1 because tests alarm
together, and because the lesser of two surprises errs low."""
_CAUTION, _SHORT_HISTORY = 3.5, 1000
"""A short history flatters some sensors, and the more there are, the more it flatters the luckiest."""
_LOWEST_PEAK = 1.5
_IMAGINED_GAPS = (0.1, 0.1, 3.0, 3.0)
"""While few peaks are known: as in normal noise for the spikes, and three times that for the CuSums."""
_CLIP, _CLIPPED_SQUARE, _CLIPPED_SIZE, _CLIPPED_SIZE_SPREAD = 3.0, 0.9950, 0.7971, 0.5997
"""The CuSums see residuals held within ± 3. Of normal noise, that leaves these moments."""
_SPIKE_CLIP = 10.0
"""A spike moves what is usual as if it were at most this high."""
LEAST_SCALE = 0.1
"""Of the fitted one. A sensor that has stood still for long would otherwise alarm at its last digit."""

# Over about how many slots each running mean is taken.
DRIFT_SLOTS, _SCALE_SLOTS, _LONG_SLOTS, _RECENT_SLOTS = 250, 500, 3000, 16
FIRST_SLOTS = 30
"""What is known at the start counts as at least this many readings."""
_ERA = 3
"""Peaks are kept for one to two eras, each this many times the ARLFA."""
_REHEARSED_ARLFA = 10_000
_REFIT_SLOTS, _PEAKS_APART = 64, 20

_CALM_SLOTS = 15
"""Without an alarm, which end an excursion. Fewer than part two episodes, so that it makes only one."""
_JUDGED, _BRIEFS = 20, 8
_MOVED_ERRORS, _MOVED_LEVELS, _WIDENED = 2.5, 1.5, 1.6
_WITNESS = 5.0
"""A CuSum this high has seen more than one spike."""
_ALIKE = 1.3

LEARNER = np.dtype(
    [
        ("slots", float),  # readings judged; 0 before the first
        # The readings, rebuilt from their residuals.
        ("lags", float),
        ("weights", float, MOST_LAGS),
        ("past", float, MOST_LAGS),
        # What is normal, and how many readings say so.
        ("level", float),
        ("drift", float),  # the residuals' mean
        ("scale", float),
        ("usual", float, SIGNS),  # each sign's standard deviation; of sums, for the CuSums
        ("recent", float, SIGNS),
        ("seen", float),
        ("drift_seen", float),
        ("scale_seen", float),
        ("gate", float),
        # The tests.
        ("heights", float, TESTS),
        ("ages", float, TESTS),
        ("rising", float, TESTS),  # the peak in the making
        ("since_peak", float, TESTS),
        ("peaks", float, (2, TESTS, KEPT)),  # of the last era and of this one
        ("era_slots", float, 2),
        ("foot", float, TESTS),  # the tails, as `fit_tail` gives them
        ("rarity", float, TESTS),
        ("gap", float, TESTS),
        # The excursion, if `length` is not 0.
        ("length", float),
        ("calm", float),
        ("has_alarmed", float),
        ("tops", float, TESTS),
        ("last_levels", float, _JUDGED),
        ("last_residuals", float, _JUDGED),
        # What raises no alarm.
        ("way_back", float, TESTS),
        ("accepted_at", float),
        ("briefs", float, (_BRIEFS, TESTS)),
        ("briefs_at", float, _BRIEFS),
    ]
)
"""One sensor's whole memory, in standard deviations of f0. It is stored as a row of plain numbers."""
Learner = Any
"""A record of that type."""
Learners = Any
"""An array of them."""


class Settings(NamedTuple):
    threshold: float
    network_size: int
    accept_after: int = ACCEPT_AFTER
    forget_after: int = FORGET_AFTER
    plausible: float = 6.0
    """A brief excursion is a fault, and no peak, if its surprise is this far past the threshold."""


def as_learners(rows: Floats) -> Learners:
    """A view of rows of numbers, with the fields of `LEARNER` in place of the last axis."""
    return rows.view(LEARNER)[..., 0]


def blank(sensors: int) -> Floats:
    """The memories of sensors that know only f0."""
    rows = np.zeros((sensors, LEARNER.itemsize // 8))
    learners = as_learners(rows)
    learners["scale"] = learners["usual"] = 1
    return rows


def rehearse(learners: Learners, residuals: Floats) -> Floats:
    """Learn from quiet residuals, shaped (slots, sensors). It gives the peaks, by sensor and test."""
    slots, rates = np.ascontiguousarray(residuals[:, None]), np.ones(learners.size)
    watch(learners[None], slots, rates, Settings(np.inf, learners.size))
    # That pass found what is usual. A second measures the peaks by it, and leaves out any lasting change.
    for name in ("slots", "past", "level", "drift", "drift_seen", "recent", "heights", "rising"):
        learners[name] = 0
    for name in ("peaks", "era_slots"):
        learners[name] = learners[name][:, ::-1].copy()
    threshold = log(max(len(slots), _REHEARSED_ARLFA))
    watch(learners[None], slots, rates, Settings(threshold, learners.size, plausible=np.inf))
    peaks = np.array(learners["peaks"][:, 1])
    for sensor, test in np.ndindex(learners.size, TESTS):
        note(peaks[sensor, test], _as_peak(test, learners["rising"][sensor, test]))
    return peaks


@compiled
def watch(
    learners: Learners, residuals: Floats, rates: Floats, settings: Settings
) -> tuple[Mask, Floats, Ints, Ints]:
    """Residuals shaped (slots, copies, sensors). For each: whether to send, its surprise, way and age."""
    send, surprises = np.zeros(residuals.shape, np.bool_), np.zeros(residuals.shape)
    ways, ages = np.zeros(residuals.shape, np.int64), np.zeros(residuals.shape, np.int64)
    for slot in range(len(residuals)):
        for copy in range(len(learners)):
            for sensor in range(len(rates)):
                residual, at = residuals[slot, copy, sensor], (slot, copy, sensor)
                if not np.isnan(residual):
                    send[at], surprises[at], ways[at], ages[at] = _step(
                        learners[copy, sensor], min(max(residual, -1e15), 1e15), rates[sensor], settings
                    )
    return send, surprises, ways, ages


@compiled
def accept(learners: Learners, chosen: Mask) -> None:
    """End these sensors' excursions, and take what they now read as normal."""
    for at in np.ndindex(chosen.shape):
        if chosen[at] and learners[at].length:
            _settle(learners[at], True)
            _clear(learners[at])


@compiled
def _step(own: Learner, residual: float, rate: float, settings: Settings) -> tuple[bool, float, int, int]:
    if not own.slots:
        own.gate = 3 - log(rate)
    if own.slots % _REFIT_SLOTS == 0:
        _refit(own, settings)
    own.slots += 1
    reading = _rebuild(own, residual)
    if own.slots <= own.lags:  # the filter is still forecasting from a past that it made up
        return rate >= 1, 0.0, 0, 1
    signs = _raise_tests(own, reading, residual)

    surprise, lead, plain, is_out = -np.inf, 0, 0.0, False
    for test in range(TESTS):
        height = own.heights[test]
        # A CuSum stays high long after its cause has gone, so it counts only while it climbs.
        if not height or (test // 2 >= SHIFT and own.length and height < own.tops[test]):
            continue
        normal = _under_normal_noise(test, height)
        own_surprise = min(normal, _by_peaks(own, test, height)) + _allowance(own, test, settings)
        if own_surprise >= settings.threshold:
            is_out = True
            if height < _ALIKE * _excused(own, test, settings):
                own_surprise = settings.threshold - 1
        plain = max(plain, normal)
        if own_surprise > surprise:
            surprise, lead = own_surprise, test
    is_alarm, way, age = surprise >= settings.threshold, _way(own, lead), int(own.ages[lead])
    send = is_alarm or plain >= own.gate or rate >= 1

    if is_out or own.length:
        _follow_excursion(own, reading, residual, is_out, is_alarm)
        patience = settings.accept_after if own.has_alarmed else min(settings.accept_after, ACCEPT_AFTER)
        if (is_out and own.length >= patience) or own.calm >= _CALM_SLOTS:
            before = own.drift
            if not _settle(own, False):
                _note_brief(own, settings)
            elif own.has_alarmed:
                way = ACCEPTED if own.drift >= before else -ACCEPTED
                send, surprise = True, max(surprise, settings.threshold + 1)
            _clear(own)
    else:
        _learn(own, signs)
        # The gate rises with each packet and sinks between them, so it settles where `rate` pass it.
        own.gate += 0.03 * (send - rate) / np.sqrt(rate)
    return send, min(max(surprise, 0.0), MOST_SURPRISE), way, age


@compiled
def _rebuild(own: Learner, residual: float) -> float:
    """Undo the autoregression, which hides how far a slow-moving reading has strayed."""
    reading = residual
    for lag in range(int(own.lags) - 1, -1, -1):
        reading += own.weights[lag] * own.past[lag]
        if lag:
            own.past[lag] = own.past[lag - 1]
    own.past[0] = reading = min(max(reading, -1e18), 1e18)
    return reading


@compiled
def _raise_tests(own: Learner, reading: float, residual: float) -> tuple[float, float, float, float]:
    """Move each test's height on, and give the four signs."""
    clipped = min(max((residual - own.drift) / own.scale, -_CLIP), _CLIP)
    size = (abs(clipped) - _CLIPPED_SIZE) / _CLIPPED_SIZE_SPREAD
    signs = reading - own.level, residual - own.drift, clipped, size
    for test in range(TESTS):
        sign = test // 2
        score = signs[sign] * (1 - 2 * (test % 2))
        if sign < SHIFT:
            own.heights[test], own.ages[test] = max(score / own.usual[sign], 0.0), 1
        else:  # the log-likelihood ratio of a shift by one standard deviation
            own.heights[test] = max(own.heights[test] + score / max(own.usual[sign], 1.0) - 0.5, 0.0)
            own.ages[test] = (own.ages[test] + 1) * (own.heights[test] > 0)
    if own.scale <= LEAST_SCALE:  # it stands still, and can narrow no further
        own.heights[2 * SPREAD + 1] = 0
    return signs


@compiled
def _under_normal_noise(test: int, height: float) -> float:
    """By the normal tail near 4 standard deviations, and by Siegmund's approximation for a CuSum."""
    return height**2 / 2 + 2.3 if test // 2 < SHIFT else height + 1.86


@compiled
def _by_peaks(own: Learner, test: int, height: float) -> float:
    return float(own.rarity[test] + (_as_peak(test, height) - own.foot[test]) / own.gap[test])


@compiled
def _as_peak(test: int, height: float) -> float:
    """Spikes may have a power law's tail, so they are kept as logarithms. A CuSum's tail is exponential."""
    return np.log(max(height, 1e-9)) if test // 2 < SHIFT else height


@compiled
def _allowance(own: Learner, test: int, settings: Settings) -> float:
    """What turns one test's surprise into the network's."""
    youth = _SHORT_HISTORY / (_SHORT_HISTORY + own.era_slots[0] + own.era_slots[1])
    luckiest = np.sqrt(2 * log(settings.network_size))
    return float(log(_SHARES[test // 2] / settings.network_size) - _CAUTION * luckiest * youth)


@compiled
def _way(own: Learner, test: int) -> int:
    """+1 for up, -1 for down, and 0 for a change of spread alone. A large shift may show first as one."""
    if test // 2 != SPREAD:
        return 1 - 2 * (test % 2)
    lean = own.heights[2 * SHIFT] - own.heights[2 * SHIFT + 1]
    return int(np.sign(lean)) if test == 2 * SPREAD and abs(lean) > own.heights[test] / 2 else 0


@compiled
def _excused(own: Learner, test: int, settings: Settings) -> float:
    """The height of the way back, or the second highest of the brief excursions of late."""
    since, highest, second = own.slots - settings.forget_after, 0.0, 0.0
    for brief in range(_BRIEFS):
        if own.briefs_at[brief] > since:
            height = own.briefs[brief, test]
            highest, second = max(highest, height), max(second, min(highest, height))
    return float(max(second, own.way_back[test] if own.accepted_at > since else 0.0))


@compiled
def _learn(own: Learner, signs: tuple[float, float, float, float]) -> None:
    """Each running mean is a plain one until it has seen as many readings as it remembers."""
    own.seen, own.drift_seen, own.scale_seen = own.seen + 1, own.drift_seen + 1, own.scale_seen + 1
    slowly = 1 / min(own.seen + FIRST_SLOTS, _LONG_SLOTS)
    reach = _SPIKE_CLIP * own.usual[LEVEL]
    own.level += slowly * min(max(signs[LEVEL], -reach), reach)
    own.drift += own.scale * signs[SHIFT] / min(own.drift_seen + FIRST_SLOTS, DRIFT_SLOTS)
    growth = (signs[SHIFT] ** 2 / _CLIPPED_SQUARE - 1) / min(own.scale_seen + FIRST_SLOTS, _SCALE_SLOTS)
    own.scale = max(own.scale * np.sqrt(1 + growth), LEAST_SCALE)
    for sign in range(SIGNS):
        value = signs[sign]
        if sign >= SHIFT:  # what memory is left in a sign widens its sums, and a CuSum is a sum
            own.recent[sign] += (value - own.recent[sign]) / _RECENT_SLOTS
            value = own.recent[sign] * np.sqrt(2 * _RECENT_SLOTS - 1)
        growth = min(abs(value) / own.usual[sign], _SPIKE_CLIP) ** 2 - 1
        own.usual[sign] = max(own.usual[sign] * np.sqrt(1 + slowly * growth), LEAST_SCALE)

    own.era_slots[1] += 1
    for test in range(TESTS):
        own.since_peak[test] += 1
        if own.heights[test] > own.rising[test]:
            own.rising[test], own.since_peak[test] = own.heights[test], 0
        elif own.since_peak[test] >= _PEAKS_APART and own.heights[test] < own.rising[test] / 2:
            note(own.peaks[1, test], _as_peak(test, own.rising[test]))
            own.rising[test] = 0


@compiled
def _refit(own: Learner, settings: Settings) -> None:
    has_ended = own.era_slots[1] >= max(_ERA * np.exp(settings.threshold), _LONG_SLOTS)
    if has_ended:
        own.era_slots[0], own.era_slots[1] = own.era_slots[1], 0
    for test in range(TESTS):
        highest = np.zeros(KEPT)
        for at in range(KEPT):
            if has_ended:
                own.peaks[0, test, at], own.peaks[1, test, at] = own.peaks[1, test, at], 0
            note(highest, own.peaks[0, test, at])
            note(highest, own.peaks[1, test, at])
        slots, lowest = own.era_slots[0] + own.era_slots[1], _as_peak(test, _LOWEST_PEAK)
        tail = fit_tail(highest, slots, lowest, _IMAGINED_GAPS[test // 2])
        own.foot[test], own.rarity[test], own.gap[test] = tail
        if test // 2 < SHIFT:
            own.gap[test] = _gap_far_out(own.gap[test], np.exp(own.foot[test]))
    # So few peaks fix a gap poorly, and the four tests for spikes see much the same noise.
    shared = (own.gap[0] + own.gap[1] + own.gap[2] + own.gap[3]) / 4
    for test in range(2 * SHIFT):
        own.gap[test] = (own.gap[test] + shared) / 2


@compiled
def _gap_far_out(gap: float, height: float) -> float:
    """Among low peaks even normal noise has wide gaps, of 1 / (1 + height²). They narrow further out."""
    normal = _IMAGINED_GAPS[LEVEL]
    return max(gap - max(1 / (1 + height**2) - normal, 0.0), min(gap, normal))


@compiled
def _follow_excursion(own: Learner, reading: float, residual: float, is_out: bool, is_alarm: bool) -> None:
    place = int(own.length) % _JUDGED
    own.last_levels[place], own.last_residuals[place] = reading, residual
    own.length += 1
    own.calm = 0 if is_out else own.calm + 1
    own.has_alarmed = max(own.has_alarmed, is_alarm)
    for test in range(TESTS):
        own.tops[test] = max(own.tops[test], own.heights[test])


@compiled
def _settle(own: Learner, is_told_to: bool) -> bool:
    """Accept the level and spread of the excursion's last readings if they have changed, and say if so."""
    count = min(int(own.length) - int(own.length) // 3, _CALM_SLOTS if own.calm else _JUDGED)
    level = _median(_latest(own.last_levels, int(own.length), count))
    residuals = _latest(own.last_residuals, int(own.length), count)
    middle = _median(residuals)
    typical = 1.48 * _median(np.abs(residuals - middle))  # the standard deviation, were they normal
    reach, total, squares = _CLIP * max(typical, own.scale), 0.0, 0.0
    for residual in residuals:
        held = min(max(residual - middle, -reach), reach)
        total, squares = total + held, squares + held**2
    mean, spread = middle + total / count, np.sqrt(max(squares / count - (total / count) ** 2, 0.0))

    # So few readings may seem changed by chance, so each change needs a second witness.
    errors = (mean - own.drift) * np.sqrt(count) / max(spread, own.scale)
    levels = (level - own.level) / own.usual[LEVEL]
    has_moved = (abs(errors) > _MOVED_ERRORS and own.tops[2 * SHIFT + (errors < 0)] > _WITNESS) or (
        abs(levels) > _MOVED_LEVELS and (errors * levels > 0 or not own.calm)
    )
    has_widened = typical > _WIDENED * own.scale and own.tops[2 * SPREAD] > 2 * _WITNESS
    has_narrowed = spread * _WIDENED < own.scale and own.tops[2 * SPREAD + 1] > _WITNESS
    if not (is_told_to or has_moved or has_widened or has_narrowed):
        return False
    own.drift, own.drift_seen = mean, min(count - FIRST_SLOTS, 0)
    if has_moved or is_told_to:
        own.level = level
    if has_widened or has_narrowed:
        growth = max(spread, LEAST_SCALE) / own.scale
        own.scale, own.scale_seen = max(spread, LEAST_SCALE), own.drift_seen
        for sign in (LEVEL, JUMP):
            own.usual[sign] = max(own.usual[sign] * growth, LEAST_SCALE)
    own.accepted_at = own.slots
    for test in range(TESTS):  # readings that come back to a level may seem wide on the way
        back = max(own.tops[test ^ 1], own.tops[test] if test // 2 == SPREAD else 0.0)
        own.way_back[test] = back if own.has_alarmed else 0.0
    return True


@compiled
def _note_brief(own: Learner, settings: Settings) -> None:
    oldest = own.briefs_at.argmin()
    own.briefs_at[oldest] = own.slots
    for test in range(TESTS):
        top = own.briefs[oldest, test] = own.tops[test]
        if (
            _by_peaks(own, test, top) + _allowance(own, test, settings)
            < settings.threshold + settings.plausible
        ):
            note(own.peaks[1, test], _as_peak(test, top))


@compiled
def _clear(own: Learner) -> None:
    own.length = own.has_alarmed = own.recent[SHIFT] = own.recent[SPREAD] = 0
    for test in range(TESTS):
        own.heights[test] = own.ages[test] = own.rising[test] = own.tops[test] = 0


@compiled
def _latest(ring: Floats, length: int, count: int) -> Floats:
    latest = np.empty(count)
    for back in range(count):
        latest[back] = ring[(length - 1 - back) % ring.size]
    return latest


@compiled
def _median(values: Floats) -> float:
    """NumPy's takes seconds to compile."""
    ordered = np.full(values.size, -np.inf)
    for value in values:
        note(ordered, value)
    return float(ordered[(values.size - 1) // 2] + ordered[values.size // 2]) / 2
