"""Weighted copies of a quiet network, of which the promising ones are cloned.

A replicate is a fixed number of copies, each with a weight: the chance that it stands for. They start alike
and run through the scheme's own rules. Now and then they are ranked by their statistic and drawn anew, so
that about as many stand in the top tenth of the weight as in the top hundredth, the top thousandth and so
on. Those quantiles are the levels, so nothing need be known of the statistic's scale or its usual value.
A clone takes a part of its parent's weight, and a copy that is dropped leaves its own to a neighbour in rank.

Drawing anew leaves every copy's expected weight as it was. So the weight that has reached a threshold by a
slot is an unbiased estimate of the chance of an alarm by then, whatever the scheme. Only the variance depends
on how well the statistic foretells an alarm. All copies are in the same slot, as links and worlds require.

This form of splitting is after G. A. Huber and S. Kim, "Weighted-ensemble Brownian dynamics simulations for
protein association reactions", Biophysical Journal 70 (1996), 97-110.
"""

from dataclasses import dataclass, replace

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.compiled import compiled
from testbed.core.copies import Copies
from testbed.core.evidence import on_grid
from testbed.core.network import Network
from testbed.core.streams import Purpose, stream, uniform

_FIRST_TRIAL, _MOST_COPIES = 2**41, 2**12
"""Copies are numbered far from plain trials, and a replicate's never meet another's."""
_BULK = 2.0
"""The share of copies that go by weight alone, where each factor of e in the weight gets a share of 1."""
_UNEVEN = 2.0
"""Copies are drawn anew when the mean square of the clones that they deserve has grown from 1 to this."""
_FAR = 1e300

SUMS = ("first_quarter", "second_quarter", "second_half", "slots_lost", "late_slots_lost", "within_horizon")
"""Of the weight that reaches a threshold: that in each part of the run; the slots that it did not last, in
all and after the first quarter; and that within the horizon."""


@dataclass(frozen=True)
class Layout:
    """What all the replicates of an estimate have in common."""

    network: Network
    thresholds: Floats
    """Rising. A copy that reaches the network's own threshold ends there."""
    copies: int
    quarter: int
    """A quarter of a replicate's slots. In the first one it forgets its start."""
    rarest: float
    """No levels are set beyond this chance."""
    hold: float
    """A copy is ranked by its recent peak, which keeps this share of its lead over the statistic each slot.
    Without that, one lost report would drop a copy that is close to an alarm."""
    horizon: int = 0

    @property
    def slots(self) -> int:
        return 4 * self.quarter

    def worth(self, slot: int) -> Floats:
        """What a weight of 1 adds to each of `SUMS`, if it reaches a threshold in this slot."""
        quarter, left = self.quarter, self.slots - slot
        when = slot <= quarter, quarter < slot <= 2 * quarter, slot > 2 * quarter
        return np.array([*when, left, min(left, 3 * quarter), slot <= self.horizon], float)


def run_ensemble(layout: Layout, replicates: Ints) -> Floats:
    """`SUMS` by replicate and threshold. Each replicate gives the same beside any others."""
    places = np.arange(layout.copies)
    trials = _FIRST_TRIAL + replicates[:, None] * _MOST_COPIES + places
    # A copy that raises an alarm loses its weight, so the time of restarting it is saved.
    copies = Copies(replace(layout.network, change_slot=None, threshold=np.inf), trials.ravel())
    threshold = on_grid(layout.network.threshold)
    keys = stream(layout.network.seed, Purpose.SPLITTING, replicates)
    chances = uniform(keys, np.arange(layout.slots + 1))
    weights, peaks = np.full(trials.shape, 1 / layout.copies), np.full(trials.shape, -_FAR)
    reached = np.zeros(trials.shape, np.int64)
    thresholds = layout.thresholds.copy()  # Ray hands it over read-only, for which Numba would compile anew
    gains = np.zeros((replicates.size, layout.thresholds.size + 1, len(SUMS)))
    for slot in range(1, layout.slots + 1):
        statistic = np.clip(copies.step(slot)[2].statistic, -_FAR, _FAR, dtype=float).reshape(trials.shape)
        _count_passages(statistic, weights, reached, thresholds, layout.worth(slot), gains)
        weights[statistic >= threshold] = 0.0
        peaks = statistic + layout.hold * np.maximum(peaks - statistic, 0.0)
        ranks = np.argsort(-peaks, axis=1, kind="stable")
        parents, clones = _draw_anew(peaks, ranks, weights, chances[:, slot].copy(), layout.rarest)
        if clones.size:
            reached.flat[clones], peaks.flat[clones] = reached.flat[parents], peaks.flat[parents]
            copies.clone(parents, clones, slot * layout.copies + clones % layout.copies)
    # Summed from the top, or the lowest thresholds' rounding would swamp the highest ones' weights.
    return gains[:, :0:-1].cumsum(axis=1)[:, ::-1]


@compiled
def _count_passages(
    statistic: Floats, weights: Floats, reached: Ints, thresholds: Floats, worth: Floats, gains: Floats
) -> None:
    """A copy counts for each threshold that neither it nor its forebears had reached before.

    `gains[row, n]` is what counts for the first n thresholds.
    """
    for row in range(len(weights)):
        for copy in range(weights.shape[1]):
            before = reached[row, copy]
            if before < len(thresholds) and statistic[row, copy] >= thresholds[before]:
                reached[row, copy] = now = np.searchsorted(thresholds, statistic[row, copy], side="right")
                for column in range(len(worth)):
                    gains[row, now, column] += weights[row, copy] * worth[column]
                    gains[row, before, column] -= weights[row, copy] * worth[column]


@compiled
def _draw_anew(
    peaks: Floats, ranks: Ints, weights: Floats, chances: Floats, rarest: float
) -> tuple[Ints, Ints]:
    """Set the new weights, and give the copies to clone and those that the clones replace, as flat indexes.

    The weight, in order of rank, is cut into as many stretches as there are copies, each deserving one.
    A stretch goes whole to one of the copies in it, picked in proportion to their parts of it.
    """
    size = weights.shape[1]
    parents, clones, cloned = np.empty(weights.size, np.int64), np.empty(weights.size, np.int64), 0
    ranked, deserved, picked = np.empty(size), np.empty(size), np.empty(size, np.bool_)
    picks, stretches = np.empty(size, np.int64), np.empty(size)
    for row in range(len(weights)):
        for rank in range(size):
            ranked[rank] = weights[row, ranks[row, rank]]
        if _deserve(peaks[row], ranks[row], ranked, rarest, deserved) < _UNEVEN:
            continue
        _cut(ranked, deserved, chances[row], picks, stretches)
        picked[:], free = False, 0
        for pick in picks:
            picked[ranks[row, pick]] = True
        for stretch in range(size):
            place = ranks[row, picks[stretch]]
            if stretch and picks[stretch] == picks[stretch - 1]:
                while picked[free]:
                    free += 1
                parents[cloned], clones[cloned] = row * size + place, row * size + free
                place, free, cloned = free, free + 1, cloned + 1
            weights[row, place] = stretches[stretch]
    return parents[:cloned], clones[:cloned]


@compiled
def _deserve(peaks: Floats, ranks: Ints, weights: Floats, rarest: float, deserved: Floats) -> float:
    """Set how many copies each should become: its weight over the weight that stands at least as high.

    Give their mean square, or 0 if no weight is left. `weights` and `deserved` are by rank.
    """
    size, total = len(weights), 0.0
    for weight in weights:
        total += weight
    if not total > 0:
        return 0.0
    above, risen, first, shares = 0.0, 0.0, 0, 0.0
    for rank in range(size):
        above += weights[rank]
        if rank + 1 == size or peaks[ranks[rank + 1]] < peaks[ranks[rank]]:
            each = 1 / max(above, rarest * total) + _BULK / total
            if rank + 1 < size:
                risen = above
            elif risen > 0:
                # Where the statistic seldom leaves its floor, most copies must wait there for it to happen.
                each *= max(min((total / risen) ** 0.5 / (1 + _BULK), shares), 1.0)
            for tied in range(first, rank + 1):
                deserved[tied] = weights[tied] * each
                shares += deserved[tied]
            first = rank + 1
    squares = 0.0
    for rank in range(size):
        deserved[rank] *= size / shares
        squares += deserved[rank] * deserved[rank]
    return squares / size


@compiled
def _cut(weights: Floats, deserved: Floats, chance: float, picks: Ints, stretches: Floats) -> None:
    """Set each stretch's weight, and the rank of the copy that lies at the share `chance` of it."""
    size, rank, used = len(weights), 0, 0.0
    for stretch in range(size):
        first, used_before, wanted, weight = rank, used, 1.0, 0.0
        while rank < size:
            left = deserved[rank] * (1 - used)
            if left > wanted and stretch < size - 1:
                weight += weights[rank] * wanted / deserved[rank]
                used += wanted / deserved[rank]
                break
            weight += weights[rank] * (1 - used)
            rank, used, wanted = rank + 1, 0.0, wanted - left
        pick, passed = first, weights[first] * (1 - used_before)
        while pick < min(rank, size - 1) and passed <= chance * weight:
            pick += 1
            passed += weights[pick]
        picks[stretch], stretches[stretch] = pick, weight
