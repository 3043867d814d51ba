"""Independent replicates of splitting, and what they say of every threshold.

Copies in a replicate share forebears, so every error here comes from the spread between replicates.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf, sqrt

import numpy as np

from testbed.analysis.metrics import Estimate, mean
from testbed.analysis.simulation.trials import batches
from testbed.analysis.splitting.ensemble import SUMS, Layout, run_ensemble
from testbed.analysis.workers import Workers
from testbed.core.arrays import Floats
from testbed.progress import Report

TRUSTED = 0.2
"""The most doubt in an ARLFA that is given as an estimate."""
ROUGH = 0.35
"""A relative error beyond which an estimate tells no more than its order of magnitude."""

_BATCH_CELLS = 2**14
_SPENT = 0.03
_NONE_SEEN = 3.0
"""Where this many events are to be expected, seeing none has a chance of 1 in 20."""


@dataclass(frozen=True)
class Replicates:
    """Arrays are by threshold."""

    layout: Layout
    sums: Floats
    """By replicate, threshold and `SUMS`."""

    def __len__(self) -> int:
        return len(self.sums)

    @property
    def arlfa(self) -> Floats:
        """Infinite where nothing came so high."""
        return self._figures[0]

    @property
    def error(self) -> Floats:
        """The ARLFA's relative standard error."""
        return self._figures[1]

    @cached_property
    def doubt(self) -> Floats:
        """The largest error at this threshold or on the way up to it.

        A kind of path that splitting does not favour, such as one jump from the usual value, is seen often
        at low thresholds and never at high ones, where the error then looks too small. Between, it shows.
        """
        rare = self.sums[:, :, :3].sum(axis=2).mean(axis=0) < 0.1
        on_the_way = np.maximum.accumulate(np.where(rare, self.error, 0.0))
        return np.maximum(on_the_way, self.error)

    def estimate(self, index: int) -> Estimate:
        return Estimate(float(self.arlfa[index]), float(self.arlfa[index] * self.error[index]))

    def reach(self, arlfa: float = inf, doubt: float = ROUGH) -> int:
        """The highest threshold with at most this ARLFA and doubt, or else the lowest."""
        return int(np.flatnonzero((self.doubt <= doubt) & (self.arlfa <= arlfa)).max(initial=0))

    def doubt_at(self, arlfa: float) -> float:
        """Of the lowest threshold that meets `arlfa`, or of the highest if none does.

        Where the ARLFA leaps far past it, what counts is only how surely a lower one would have been seen.
        """
        by_absence = sqrt(arlfa / self.worth(self.reach(arlfa)))
        return float(min(self.doubt[self._meeting(arlfa)], by_absence))

    def surely_meets(self, arlfa: float) -> bool:
        """Whether even the lower bound of that threshold does."""
        return self.at_least(self._meeting(arlfa)) >= arlfa

    def worth(self, index: int) -> float:
        """The slots of plain trials that would know this threshold as well.

        If it is not known at all, nothing was cloned to any purpose, and about half the slots count.
        """
        if self.doubt[index] > ROUGH:
            return len(self) * self.layout.copies * 3 * self.layout.quarter / 2
        return float(self.arlfa[index] / max(self.doubt[index], 1e-3) ** 2)

    def at_least(self, index: int = -1) -> float:
        """A lower bound on this threshold's ARLFA, from the highest one up to it that can be trusted."""
        known = self.reach(self.arlfa[index], TRUSTED)
        seen = (1 + 2 * min(self.error[index], 1.0)) / self.arlfa[index]
        lower = self.arlfa[known] * (1 - 2 * self.doubt[known]) if self.doubt[known] <= TRUSTED else 0.0
        return float(max(1 / (seen + _NONE_SEEN / self.worth(known)), lower))

    def _meeting(self, arlfa: float) -> int:
        return (
            int(np.flatnonzero(self.arlfa >= arlfa).min(initial=len(self.arlfa) - 1)) if arlfa < inf else -1
        )

    def early_share(self, index: int) -> float:
        """The rate of alarms in the first quarter over the later one. It is small if the start lingers."""
        first, second, last, *_ = self.sums[:, index].mean(axis=0)
        return float(3 * first / (second + last)) if second + last > 0 else float(first > 0)

    def drift(self) -> Estimate:
        """How much the highest threshold's rate of alarms rose from the second quarter to the second half."""
        first, second, last, *_ = self.sums[:, -1].T
        if not (late := (second + last).mean()) > 0 or (left := 1 - first.mean() - late) < 0.1:
            return Estimate(0.0, inf)
        # What has raised an alarm can raise no other, which alone lowers the count.
        thinning = (left + last.mean() / 2) / (1 - first.mean() - second.mean() / 2)
        return mean((last / 2 / thinning - second) * 3 / late)

    def false_alarm_chance(self) -> Estimate:
        """Within the layout's horizon, at the highest threshold."""
        layout, (_, second, last, _, late_lost, within) = self.layout, self.sums[:, -1].T
        late, exposure = second + last, 3 * layout.quarter - late_lost
        if layout.horizon <= layout.slots or not late.any():
            return mean(within)
        rate, beyond = late.mean() / exposure.mean(), layout.horizon - layout.slots
        then = -np.expm1(beyond * np.log1p(-min(rate, 1 - 1e-12)))
        error_in_rate = (late - rate * exposure) / exposure.mean()
        slope = (1 - within.mean()) * (1 - then) * beyond
        return mean(within + (1 - within) * then + slope * error_in_rate)

    @cached_property
    def _figures(self) -> tuple[Floats, Floats]:
        """As `Trials.arlfa`: the weight that is left at the end goes on at the late rate of alarms."""
        first, second, last, lost, late_lost, _ = np.moveaxis(self.sums, 2, 0)
        late, exposure = second + last, 3 * self.layout.quarter - late_lost
        left, slots = 1 - first - late, self.layout.slots - lost
        # If next to nothing is left, the late rate rests on a copy or two, and the whole run's is better.
        spent = left.mean(axis=0) < _SPENT
        alarms, exposure = np.where(spent, first + late, late), np.where(spent, slots, exposure)
        seen = alarms.mean(axis=0) > 0
        mean_alarms = np.where(seen, alarms.mean(axis=0), inf)
        wait = exposure.mean(axis=0) / mean_alarms
        lengths = slots + left * wait + left.mean(axis=0) * (exposure - wait * alarms) / mean_alarms
        arlfa = lengths.mean(axis=0)
        error = lengths.std(axis=0, ddof=1) / sqrt(len(self)) / arlfa
        return np.where(seen, arlfa, inf), np.where(seen, error, inf)


def run_replicates(layout: Layout, numbers: range, workers: Workers, report: Report) -> Replicates:
    """The seed and its number fix a replicate. `report` is told the slots of each batch that ends."""
    together = _BATCH_CELLS // (layout.copies * layout.network.size)
    sums = np.empty((len(numbers), layout.thresholds.size, len(SUMS)))
    for batch, found in workers.map(
        partial(_run, layout), deque(batches(numbers, together, together // 4, workers))
    ):
        sums[batch.start - numbers.start :: batch.step] = found
        report(len(batch) * layout.copies * layout.slots)
    return Replicates(layout, sums)


def _run(layout: Layout, batch: range) -> tuple[range, Floats]:
    return batch, run_ensemble(layout, np.array(batch))
