"""Names for the array types, and arrays of one repeated value."""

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
