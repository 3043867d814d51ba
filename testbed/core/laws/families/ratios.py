"""Compiled log-likelihood ratios of the common laws.

`table` has a column for each sensor: f0's loc and the inverse of its scale, then the coefficients.
"""

import math

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.compiled import compiled
from testbed.core.laws.censoring.cells import LARGEST_LLR


@compiled
def _standard(reading: float, loc: float, inverse_scale: float) -> float:
    return min(max((reading - loc) * inverse_scale, -1e150), 1e150)


@compiled
def _finished(llr: float, possible: bool) -> float:
    return min(max(llr, -LARGEST_LLR), LARGEST_LLR) if possible else np.nan


@compiled
def of_shift(z: float, shift: float) -> float:
    return shift * (z - shift / 2)


@compiled
def of_normal(z: float, shift: float, precision: float, log_ratio: float) -> float:
    return precision * of_shift(z, shift) + ((1 - precision) * z * z / 2 - log_ratio)


@compiled
def normal_shift(readings: Floats, table: Floats, out: Floats) -> None:
    """`normal` where no variance changes. It reads less memory, and gives the same bits."""
    loc, inverse_scale, shift = table[0], table[1], table[2]
    for row in range(len(readings)):
        x, llr = readings[row], out[row]
        for m in range(len(x)):
            z = _standard(x[m], loc[m], inverse_scale[m])
            llr[m] = _finished(of_shift(z, shift[m]), abs(x[m]) < np.inf)


@compiled
def normal(readings: Floats, table: Floats, out: Floats) -> None:
    loc, inverse_scale, shift, precision, log_ratio = table[0], table[1], table[2], table[3], table[4]
    for row in range(len(readings)):
        x, llr = readings[row], out[row]
        for m in range(len(x)):
            z = _standard(x[m], loc[m], inverse_scale[m])
            llr[m] = _finished(of_normal(z, shift[m], precision[m], log_ratio[m]), abs(x[m]) < np.inf)


@compiled
def laplace(readings: Floats, table: Floats, out: Floats) -> None:
    for row in range(len(readings)):
        for m in range(readings.shape[1]):
            x, shift, steepness = readings[row, m], table[2, m], table[3, m]
            z = _standard(x, table[0, m], table[1, m])
            if steepness == 1:  # the ratio is flat beyond the two centres, and rounding must not tilt it
                z = min(max(z, min(shift, 0.0)), max(shift, 0.0))
            out[row, m] = _finished(abs(z) - abs(z - shift) * steepness - table[4, m], abs(x) < np.inf)


@compiled
def student(readings: Floats, table: Floats, out: Floats) -> None:
    for row in range(len(readings)):
        for m in range(readings.shape[1]):
            x, old, new = readings[row, m], table[4, m], table[5, m]
            z = _standard(x, table[0, m], table[1, m])
            moved = _standard(z, table[2, m], table[3, m])
            if old == new:  # one logarithm, which keeps its digits for a tiny shift
                gain = abs(z * z - moved * moved) / (old + min(z * z, moved * moved))
                llr = (old + 1) * math.copysign(math.log1p(gain), abs(z) - abs(moved))
            else:
                llr = (old + 1) * math.log1p(z * z / old) - (new + 1) * math.log1p(moved * moved / new)
            out[row, m] = _finished(llr / 2 + table[6, m], abs(x) < np.inf)


@compiled
def _fits_gamma(reading: float, z: float, least_shape: float) -> bool:
    return (abs(reading) < np.inf) & ((z > 0) | ((z == 0) & (least_shape <= 1)))


@compiled
def gamma_scale(readings: Floats, table: Floats, out: Floats) -> None:
    """`gamma` where no shape changes. It takes no logarithm, and gives the same bits."""
    for row in range(len(readings)):
        for m in range(readings.shape[1]):
            z = _standard(readings[row, m], table[0, m], table[1, m])
            out[row, m] = _finished(
                table[2, m] + table[3, m] * z, _fits_gamma(readings[row, m], z, table[5, m])
            )


@compiled
def gamma(readings: Floats, table: Floats, out: Floats) -> None:
    for row in range(len(readings)):
        for m in range(readings.shape[1]):
            z = _standard(readings[row, m], table[0, m], table[1, m])
            llr = table[2, m] + table[3, m] * z + table[4, m] * math.log(max(z, 1e-300))
            out[row, m] = _finished(llr, _fits_gamma(readings[row, m], z, table[5, m]))


@compiled
def counts(readings: Floats, table: Floats, out: Floats) -> None:
    for row in range(len(readings)):
        for m in range(readings.shape[1]):
            count = readings[row, m] - table[0, m]
            possible = 0 <= count <= table[4, m] and count == np.floor(count)
            out[row, m] = _finished(table[2, m] + table[3, m] * count, possible)
