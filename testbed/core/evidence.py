"""Evidence as fixed-point integers, whose sum is the same in any order and any grouping."""

import numpy as np

from testbed.core.arrays import Floats, Ints

UNIT = 2.0**-32
MAX_SENSORS = 2**24


def largest_llr(network_size: int) -> float:
    """The most that one reading can add or take away: a whole network of such readings fits 63 bits."""
    return min(2.0**20, 2.0**30 / network_size)


def to_units(llr: Floats, network_size: int) -> Ints:
    """Round to whole multiples of `UNIT`. `llr` must hold no NaN."""
    limit = largest_llr(network_size)
    return np.rint(np.minimum(np.maximum(llr, -limit), limit) * (1 / UNIT)).astype(np.int64)
