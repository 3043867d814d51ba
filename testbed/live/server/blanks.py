"""Telling a sensor that has stopped reading from one that reads less often than every slot."""

import numpy as np

from testbed.core.arrays import Ints, Mask

_LONGER = 3
"""A blank stretch is overdue once it is this many times the sensor's usual one."""
_STEADY_SLOTS = 10
"""After this many readings in a row, no blank stretch is usual."""


class Blanks:
    """For each sensor, since when it has given neither a reading nor a silence that counts."""

    def __init__(self, size: int) -> None:
        self.any = False
        self._blank = np.zeros(size, bool)
        self._since, self._usual = np.zeros(size, np.int64), np.zeros(size, np.int64)

    def see(self, slot: int, blank: Mask | None) -> None:
        """It need not be called while nobody is blank."""
        turned = np.flatnonzero(self._blank if blank is None else self._blank != blank)
        if turned.size:
            lasted, usual, was_blank = slot - self._since[turned], self._usual[turned], self._blank[turned]
            self._usual[turned] = np.where(
                was_blank, np.maximum(lasted, usual // 2), usual * (lasted < _STEADY_SLOTS)
            )
            self._blank[turned], self._since[turned] = ~was_blank, slot
            self.any = bool(self._blank.any())

    def overdue(self, slot: int, fewest: int) -> Ints:
        """The sensors that have been blank for at least `fewest` slots, and far longer than usual."""
        ids = np.flatnonzero(self._blank)
        return ids[slot + 1 - self._since[ids] >= np.maximum(_LONGER * self._usual[ids], fewest)]

    def since(self, ids: Ints) -> int:
        return int(self._since[ids].max())
