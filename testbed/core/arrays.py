"""Names for the array types, arrays of one repeated value, and finding like sensors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]
Mask = NDArray[np.bool_]


def is_constant(values: NDArray[Any]) -> bool:
    """Whether these are numbers that all have the same bits."""
    if not values.size or values.dtype.kind not in "biuf" or values.itemsize > 8:
        return False
    bits = values.view(f"u{values.itemsize}")
    return bool(bits.flat[0] == bits.flat[-1] and (bits == bits.flat[0]).all())


def compact(values: Floats) -> Floats:
    """The same values. If they are all one, they are read-only and take no memory."""
    return np.broadcast_to(values.flat[0], values.shape) if is_constant(values) else values


def pick(values: Floats, rows: Ints | slice) -> Floats:
    """`values[rows]`, still compact if `values` is."""
    if isinstance(rows, slice) or any(values.strides) or not values.size:
        return values[rows]
    return np.broadcast_to(values[0], len(rows))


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


def to_digits(number: float, digits: int = 4) -> float:
    """`number` to so many significant decimal digits, which keeps a scenario file readable."""
    return float(f"{number:.{digits}g}")
