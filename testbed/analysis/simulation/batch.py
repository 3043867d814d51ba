"""Trials that advance together, slot by slot, until each has raised its alarm."""

import time
from collections.abc import Callable

import numpy as np

from testbed.analysis.simulation.tally import Tally
from testbed.core.arrays import Floats, Ints
from testbed.core.copies import Copies
from testbed.core.network import Network
from testbed.core.scheme import Memory

_IDLE_SHARE = 1 / 8
"""Finished copies run on unheeded until they are this share of the batch, as dropping them takes time."""


Rows = Callable[[int], Floats]
"""Gives the next slot's readings for this many copies."""


class Batch(Copies):
    """A trial leaves a mark, which holds its slot, statistic and counts, when it ends.

    With `peaks` it also leaves one at every new height of its statistic. That is where it would have
    ended under a lower threshold.
    """

    def __init__(
        self, network: Network, trials: Ints, max_slots: int, peaks: bool, readings: Rows | None = None
    ) -> None:
        super().__init__(network, trials)
        self.readings = readings
        self.tally = Tally(network, trials.size)
        self.trials, self.max_slots, self.slot = trials, max_slots, 0
        self.running = trials.size
        # The statistic at which a copy leaves its next mark; NaN once it has ended.
        self._bar: Floats = np.full(trials.size, -np.inf if peaks else self.center.threshold)

    def advance(self, seconds: float) -> list[Memory]:
        """Go on for about this long, and give the marks left meanwhile."""
        marks = []
        deadline = time.monotonic() + seconds
        while self.running:
            self.slot = slot = self.slot + 1
            sent, _, outcome = self.step(slot, self.readings(self.trials.size) if self.readings else None)
            self.tally.record(slot, sent.packets, outcome.feedback)
            due = outcome.statistic >= self._bar if slot < self.max_slots else ~np.isnan(self._bar)
            if (copies := due.nonzero()[0]).size:
                marks.append(self._mark(copies, outcome.statistic[copies]))
            if time.monotonic() >= deadline:
                break
        return marks

    def _mark(self, copies: Ints, statistic: Floats) -> Memory:
        ended = (statistic >= self.center.threshold) | (self.slot == self.max_slots)
        mark = {"trial": self.trials[copies], "slot": np.full(copies.size, self.slot), "statistic": statistic}
        mark |= self.tally.read(copies, self.bank, self.slot)
        self._bar[copies] = np.where(ended, np.nan, np.nextafter(statistic, np.inf))
        self.running -= int(np.count_nonzero(ended))
        if self.running < (1 - _IDLE_SHARE) * self.trials.size:
            self._drop_finished()
        return mark

    def _drop_finished(self) -> None:
        going = np.flatnonzero(~np.isnan(self._bar))
        self.trials, self._bar = self.trials[going], self._bar[going]
        for part in (self.bank, self.center, self.tally):
            part.keep(going)
