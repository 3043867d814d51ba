"""A network's sensors as a few classes of like ones, so that the work does not grow with its size."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask, distinct
from testbed.core.laws import Cells
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.scheme import Sensors

_CLASSES = 24
_MEMBERS = 192
_FINEST_LEVEL_OF_MANY = 4
_CELLS_OF_FEW = 8
"""With at most this many members, each gets twice the cells."""


class SensorClasses(NamedTuple):
    """`cells.sensor` numbers the classes. A class's cells are one member's evidence, silence included."""

    cells: Cells
    counts: Ints
    affected: Mask


@dataclass(frozen=True)
class Population:
    """The sensors under one strategy.

    If few differ, a class holds identical sensors and nothing is approximated. Otherwise it holds similar
    ones, which are replaced by independent draws from their mixture. That is still a likelihood ratio,
    and wrong only in the square of their spread, which shrinks with each refinement.
    """

    sensors: Sensors
    affected: Mask
    strategy: Strategy

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """A sensor of each kind, and how many there are like it."""
        rows, kind = distinct(self._likeness(), len(self.affected))
        return rows, np.bincount(kind)

    def _likeness(self) -> list[Floats | Ints | Mask]:
        """What is the same in sensors of one kind."""
        return [self.sensors.laws.kinds(), self.affected, self.sensors.loss, self.strategy.quiet_before]

    @cached_property
    def _traits(self) -> Floats:
        """What must be close within a class, for each kind. The first is the strength of a reading."""
        rows = self._kinds[0]
        rule, loss = self.strategy.take(rows), self.sensors.loss[rows]
        strength = np.add(*self.sensors.laws.divergences())[rows]
        heard = np.log(np.maximum((1 - rule.quiet_before) * (1 - loss), 1e-300))
        return np.array([np.log(strength), heard / 2, np.arcsinh(rule.silence_llr(loss) / np.sqrt(strength))])

    def classes(self, level: int) -> SensorClasses:
        members, class_of, weights, detail = self._members(level)
        sizes = np.rint(np.bincount(class_of, weights)).astype(np.int64)
        affected = np.zeros(len(sizes), bool)
        affected[class_of] = self.affected[members]
        return SensorClasses(
            self._cells(members, class_of, weights / sizes[class_of], detail), sizes, affected
        )

    def _members(self, level: int) -> tuple[Ints, Ints, Floats, int]:
        """The sensors that stand for all, each one's class, how many it stands for, and their detail."""
        rows = self._kinds[0]
        if len(rows) > _CLASSES:
            level = min(level, _FINEST_LEVEL_OF_MANY)
        class_of = self._sort_into_classes(_CLASSES << min(level, 2))
        members, weights = self._sample(class_of, _MEMBERS << level)
        detail = (2 << level) if len(members) <= _CELLS_OF_FEW else 1 << (level // 2)
        return rows[members], class_of[members], weights, detail

    def _sort_into_classes(self, most: int) -> Ints:
        rows = self._kinds[0]
        if len(rows) <= most:
            return np.arange(len(rows))
        traits = self._traits - self._traits.min(axis=1, keepdims=True)
        probe = traits[:, :: max(len(rows) // 4096, 1)]
        width = traits.max() / most + 1e-9
        while len(distinct(np.floor(probe / width), probe.shape[1])[0]) > most:
            width *= 1.2
        bins = (traits / width).astype(np.int64)
        key = np.ravel_multi_index((self.affected[rows].astype(int), *bins), (2, *(bins.max(axis=1) + 1)))
        return distinct([key], len(rows))[1]

    def _sample(self, class_of: Ints, most: int) -> tuple[Ints, Floats]:
        """Kinds evenly spaced through each class, and how many sensors each stands for."""
        counts = self._kinds[1]
        if len(counts) <= most:
            return np.arange(len(counts)), counts.astype(float)
        strength = self._traits[0] - self._traits[0].min()
        order = np.argsort(class_of + strength / (strength.max() + 1))
        sizes = np.bincount(class_of, counts)
        picks = max(most // len(sizes), 1)
        ranks = (np.cumsum(sizes) - sizes)[:, None] + sizes[:, None] * (np.arange(picks) + 0.5) / picks
        chosen = order[np.searchsorted(np.cumsum(counts[order]), ranks.ravel())]
        members, times = np.unique(chosen, return_counts=True)
        return members, times * sizes[class_of[members]] / picks

    def _cells(self, members: Ints, class_of: Ints, shares: Floats, detail: int) -> Cells:
        rule, loss = self.strategy.take(members), self.sensors.loss[members]
        sent = self.sensors.laws.take(members).sent(rule, detail)
        arrives = (shares * (1 - loss))[sent.sensor]
        before, after = (np.bincount(class_of, shares * chance) for chance in rule.unheard(loss))
        hushed = np.flatnonzero(before)
        before, after = before[hushed], after[hushed]
        silence = np.log(np.maximum(after / before, np.finfo(float).tiny))
        return Cells(
            np.append(class_of[sent.sensor], hushed),
            np.append(sent.llr, silence),
            np.append(sent.width, np.zeros(len(hushed))),
            np.append(sent.before * arrives, before),
            np.append(sent.after * arrives, after),
        )
