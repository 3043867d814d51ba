"""A histogram of times, of fixed size."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from testbed.core.arrays import Floats, Ints

# From a microsecond to 1,000 seconds in steps of 2%, so a quantile is good to 1%.
EDGES_MS = np.geomspace(1e-3, 1e6, 1048)
_MIDDLES_MS = np.sqrt(EDGES_MS[1:] * EDGES_MS[:-1])
_INNER_EDGES_MS = EDGES_MS[1:-1]
_PLAIN_EDGES_MS = _INNER_EDGES_MS.tolist()


@dataclass
class Histogram:
    """Times beyond either end are counted in the bin at that end."""

    counts: Ints = field(default_factory=lambda: np.zeros(_MIDDLES_MS.size, np.int64))

    def add(self, milliseconds: float, count: int = 1) -> None:
        self.counts[bisect_left(_PLAIN_EDGES_MS, milliseconds)] += count

    def add_each(self, milliseconds: Floats) -> None:
        self.counts += np.bincount(_INNER_EDGES_MS.searchsorted(milliseconds), minlength=self.counts.size)

    def quantile(self, share: float) -> float:
        return float(_MIDDLES_MS[self.counts.cumsum().searchsorted(share * self.counts.sum())])
