"""Which sensors a simulated change reaches in each trial, when, for how long and in which direction."""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.scheme import Memory
from testbed.core.streams import branch, uniform

_SENSORS, _DIRECTION = 0, 1


@dataclass(frozen=True)
class Change:
    """By default it reaches every affected sensor at once, and stays."""

    sensors: int | None = None
    """It reaches only this many of them, drawn afresh in each trial."""
    norm: float | None = None
    """In place of f1, readings shift along a random direction by this many standard deviations in all."""
    lasts: int | None = None
    """Slots, at each sensor."""
    stagger: float = 0.0
    """Slots from one sensor's change to the next one's, in the order of their numbers."""

    def reach(self, affected: Mask) -> int:
        return self.sensors or int(np.count_nonzero(affected))

    def span(self, affected: Mask) -> int | None:
        """Slots from the first changed reading to the last, counting both. None if the change stays."""
        return self.lasts and self.lasts + int(self._lags(np.array(max(self.reach(affected) - 1, 0))))

    def start(self, keys: Keys, affected: Mask, ids: Ints) -> Memory:
        """The change at the sensors `ids` in each key's trial. `affected` covers the whole network.

        `lag` is how many slots after the first sensor each one changes, and is infinite if it never does.
        `shift` is its part of the norm.
        """
        reached = self._reached(keys, np.flatnonzero(affected))
        trials, ranks = np.arange(len(keys))[:, None], np.arange(reached.shape[1])

        def placed(values: Floats, otherwise: float) -> Floats:
            everywhere = np.full((len(keys), affected.size), otherwise)
            everywhere[trials, reached] = values
            return everywhere.take(ids, axis=1)

        memory = {"lag": placed(self._lags(ranks), np.inf)}
        if self.norm is not None:
            from scipy.special import ndtri

            direction = ndtri(uniform(branch(keys, _DIRECTION), ranks))
            memory["shift"] = placed(self.norm * direction / np.linalg.norm(direction, axis=1)[:, None], 0.0)
        return memory

    def felt(self, memory: Memory, elapsed: Ints) -> Mask:
        """Which readings are changed, `elapsed` slots after the change's own slot."""
        age = elapsed[:, None] - memory["lag"]
        felt: Mask = (age >= 0) & (age < self.lasts) if self.lasts else age >= 0
        return felt

    def _reached(self, keys: Keys, candidates: Ints) -> Ints:
        """Those with the lowest lots, so that a wider change reaches all that a narrower one does."""
        if self.sensors in (None, candidates.size):
            return candidates[None]
        lots = uniform(branch(keys, _SENSORS), candidates)
        return candidates[np.sort(np.argpartition(lots, self.sensors, axis=1)[:, : self.sensors], axis=1)]

    def _lags(self, ranks: Ints) -> Floats:
        return np.floor(ranks * self.stagger + 1e-9)  # 0.29 · 100 falls just short of 29
