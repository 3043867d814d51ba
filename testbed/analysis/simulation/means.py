"""Estimates from independent trials, with their standard errors."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask


class Estimate(NamedTuple):
    value: float
    error: float


def mean(values: Floats | Ints) -> Estimate:
    """Needs at least one value. One alone has an infinite error."""
    error = float(values.std(ddof=1)) / sqrt(values.size) if values.size > 1 else inf
    return Estimate(float(values.mean()), error)


def ratio(amounts: Floats | Ints, exposures: Floats | Ints) -> Estimate:
    """Total over total. The mean of each trial's own ratio would give short trials too much weight."""
    value = float(amounts.sum() / exposures.sum())
    return Estimate(value, mean(amounts - value * exposures).error / float(exposures.mean()))


def chance(happened: Mask) -> Estimate:
    """The error is Agresti and Coull's, which is not 0 when the event was never seen."""
    tempered = (np.count_nonzero(happened) + 2) / (happened.size + 4)
    return Estimate(float(happened.mean()), sqrt(tempered * (1 - tempered) / (happened.size + 4)))
