"""Finding like sensors, so that one solution serves them all."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Floats, Ints


def distinct(columns: Iterable[NDArray[Any]], size: int) -> tuple[Ints, Ints]:
    """One row for each distinct row of the table, and for every row its place among those."""
    varying = [column for column in columns if size and (column != column[0]).any()]
    if not varying:
        return np.zeros(min(size, 1), np.int64), np.zeros(size, np.int64)
    order = np.argsort(varying[0]) if len(varying) == 1 else np.lexsort(varying[::-1])
    starts = np.zeros(size, bool)
    starts[0] = True
    for column in varying:
        ordered = column[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    kind = np.empty(size, np.int64)
    kind[order] = np.cumsum(starts) - 1
    return order[starts], kind


def rounded(values: Floats, bits: Ints | int) -> Floats:
    """`values` to `bits` significant binary digits."""
    mantissa, exponent = np.frexp(values)
    result: Floats = np.ldexp(np.round(mantissa * 2.0**bits), exponent - bits)
    return result
