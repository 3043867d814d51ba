"""Evidence as fixed-point integers, whose sum is the same in any order and any grouping."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled

UNIT = 2.0**-32
MAX_SENSORS = 2**24


def on_grid(levels: ArrayLike) -> Floats:
    """The nearest positive multiples of `UNIT`. Against those, ties of the statistic are exact."""
    return np.asarray(np.maximum(np.rint(np.divide(levels, UNIT)), 1) * UNIT)


def largest_llr(network_size: int) -> float:
    """The most that one reading can add or take away: a whole network of such readings fits 63 bits."""
    return min(2.0**20, 2.0**30 / network_size)


def to_units(llr: Floats, network_size: int) -> Ints:
    """Round to whole multiples of `UNIT`. `llr` must hold no NaN."""
    limit = largest_llr(network_size)
    return np.rint(np.minimum(np.maximum(llr, -limit), limit) * (1 / UNIT)).astype(np.int64)


def as_heard(heard: Mask, values: Floats) -> Floats:
    """`np.where(heard, values, nan)`, which takes ten times as long on a mask with no pattern."""
    if heard.shape != values.shape:
        return np.where(heard, values, np.nan)
    return _blanked(heard.ravel(), values.ravel()).reshape(heard.shape)


@compiled
def _blanked(heard: Mask, values: Floats) -> Floats:
    kept = np.empty(len(heard))
    for n in range(len(heard)):
        value = values[n]
        kept[n] = value if heard[n] else np.nan
    return kept


@compiled
def units_of(llr: float) -> int:
    """`to_units` of a ratio within the limit. Adding 2⁵² rounds it, and leaves it in the float's own bits.

    A plain conversion would keep the loop around it from being vectorised.
    """
    size = int(np.float64(abs(llr) * (1 / UNIT) + 2.0**52).view(np.int64)) - 0x4330000000000000
    return -size if llr < 0 else size


@compiled
def sum_evidence(llr: Floats, heard: Mask, silent: Mask, silence: Ints, strategy: Ints, limit: float) -> Ints:
    """For each row, `to_units` of the ratios heard, plus `silence[strategy]` of the silent sensors.

    A NaN adds 0. `strategy` has one row or all, and one column or all. It takes one pass, not NumPy's ten.
    """
    totals = np.empty(len(llr), np.int64)
    for row in range(len(llr)):
        ratios, was_heard, was_silent, held = llr[row], heard[row], silent[row], strategy[row % len(strategy)]
        total = np.int64(0)
        for m in range(len(ratios)):
            ratio = ratios[m] if was_heard[m] & (ratios[m] == ratios[m]) else 0.0
            total += units_of(min(max(ratio, -limit), limit))
        if len(held) == 1:
            worth = silence[held[0]]
            for m in range(len(ratios)):
                total += worth[m] & -np.int64(was_silent[m])
        else:
            for m in range(len(ratios)):
                total += silence[held[m], m] * was_silent[m]
        totals[row] = total
    return totals
