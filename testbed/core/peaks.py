"""How rare a height is, judged by the highest peaks that a sensor has met.

The peaks are taken to thin out exponentially. On logarithms that is a power law, and the gap is Hill's
estimate (Annals of Statistics 3, 1975). There are two changes: a few imagined peaks steady it while the
history is short, and no gap between peaks counts for much, so a fault among them does not deafen the sensor.
"""

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.compiled import compiled

KEPT = 9
_IMAGINED = 2.0
_WIDEST_GAP = 4.0
"""As a multiple of the median gap."""


@compiled
def note(peaks: Floats, height: float) -> None:
    """Put a new peak among the highest, which are in falling order."""
    for at in range(peaks.size):
        if height > peaks[at]:
            peaks[at], height = height, peaks[at]


@compiled
def fit_tail(peaks: Floats, slots: float, lowest: float, imagined_gap: float) -> tuple[float, float, float]:
    """(foot, rarity, gap): a peak higher than h comes once in exp(rarity + (h - foot) / gap) slots.

    `peaks` are the highest of `slots` slots, in falling order. Any under `lowest` is no part of the tail.
    """
    count = 0
    while count < KEPT - 1 and peaks[count] > lowest:
        count += 1
    # In an exponential tail these gaps are independent and exponential, with one mean (Rényi).
    gaps, median = np.zeros(count), 0.0
    for at in range(count):
        note(gaps, (at + 1) * (peaks[at] - max(peaks[at + 1], lowest)))
        median = (gaps[at // 2] + gaps[(at + 1) // 2]) / 2
    total = _IMAGINED * imagined_gap
    widest = _WIDEST_GAP * (count * median + total) / (count + _IMAGINED)
    for gap in gaps:
        total += min(gap, widest)
    return max(peaks[count], lowest), np.log(max(slots, 1.0) / max(count, 1)), total / (count + _IMAGINED)
