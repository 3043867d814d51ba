"""Normal scores that are correlated between sensors and in time.

A reading is its law's quantile at its score. So it keeps that law, whatever the correlations.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import sqrt

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys
from testbed.core.laws.families.continuous import NormalPair, normal_shapes

_UNCHANGED = np.zeros((1, 1), bool)
_ONE = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Noise:
    shared: float = 0.0
    """The correlation of two sensors' scores in one slot."""
    memory: float = 0.0
    """The correlation of a sensor's successive scores."""

    def __bool__(self) -> bool:
        return bool(self.shared or self.memory)

    def fresh(self, keys: Keys, shared_keys: Keys, ids: Ints) -> Floats:
        """Scores without memory: a row for each key. The shared part is the same for any `ids`."""
        own = _standard(ids.size).draw(keys, ids, _UNCHANGED)
        if self.shared:
            own *= sqrt(1 - self.shared)
            own += sqrt(self.shared) * _standard(1).draw(shared_keys, _ONE, _UNCHANGED)
        return own

    def follow(self, last: Floats, fresh: Floats) -> Floats:
        """The scores after `last`, which is NaN before the first slot: noise starts in its steady state."""
        return np.where(np.isnan(last), fresh, self.memory * last + sqrt(1 - self.memory**2) * fresh)


@lru_cache(maxsize=8)
def _standard(size: int) -> NormalPair:
    return normal_shapes(np.zeros(size), np.ones(size))
