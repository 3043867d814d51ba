"""One slot's evidence when readings follow laws other than those that they are weighed by.

The evidence is then no likelihood ratio, so its law before the change says nothing of its law after it.
Each is worked out by itself, from the true law's quantiles.
"""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
from scipy.special import ndtr, ndtri

from testbed.analysis.exact.atoms import heavy_atoms
from testbed.analysis.exact.evidence import Evidence, Slot, clipped, one_slot
from testbed.analysis.exact.lattice import Lattice
from testbed.analysis.exact.sensor_classes import Population, SensorClasses
from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws import Cells
from testbed.core.laws.censoring.cells import TIE, joined
from testbed.core.network import Network
from testbed.core.world import TrueLaws

_REACH = 9.0
"""Readings are followed out to this normal score, which leaves out 1e-19 at each end."""
_CELLS = 288
_HALVINGS = 24
_MOST_OPEN_CELLS = 2**18
_RARE_JUMP = 1e-4
_LARGEST_JUMP = 500
"""In spreads of a slot's evidence. A lattice that holds larger ones is too coarse for the rest."""


def true_laws(network: Network) -> tuple[TrueLaws | None, TrueLaws | None]:
    """What each sensor draws before the change and after it. None where all of that is the model's."""
    world = network.world
    if not world:
        return None, None
    f0, f1 = TrueLaws.of_model(network.sensors.laws)
    return world.before, (world.after or f1).where(network.affected, world.before or f0)


def tails_are_too_heavy(network: Network) -> bool:
    """Whether one sensor's wild reading may be outweighed by another's, far outside any lattice."""
    laws = network.sensors.laws
    scores = np.outer([-1, 1], np.full(network.size, ndtri(_RARE_JUMP / network.size)))
    jumps = [np.nan_to_num(laws.llr(true.at(scores))) for true in true_laws(network) if true]
    spread = sqrt(np.add(*laws.divergences()).sum())
    return network.size > 1 and bool(jumps) and np.abs(np.diff(jumps, axis=1)).max() > _LARGEST_JUMP * spread


@dataclass(frozen=True)
class TruePopulation(Population):
    """The sensors under one strategy, drawing from `drawn`. Its cells' `before` and `after` are one law."""

    drawn: TrueLaws

    def evidence(self, threshold: float, level: int) -> Evidence:
        classes = self.classes(level)
        classes = clipped(classes, threshold + _others_outweigh(classes))
        atoms, apart = heavy_atoms(classes, level)
        lattice = Lattice.around(classes, level)
        return Evidence(atoms.places, atoms.chances[0].copy(), lattice, lattice.law(classes, apart))

    def send_rate(self, level: int) -> float:
        members, _, weights, detail = self._members(level)
        cells, sends = self._readings(members, detail)
        return float((weights[cells.sensor] * cells.before) @ np.nan_to_num(sends) / weights.sum())

    def _likeness(self) -> list[Floats | Ints | Mask]:
        """Laws that differ only in their units look alike here."""
        return [*super()._likeness(), self.drawn.shapes(), *np.round(self._typical_ratios, 9)]

    @cached_property
    def _typical_ratios(self) -> Floats:
        scores = np.outer([0.0, -1.0, 1.0, -2.0, 2.0, -4.0, 4.0], np.ones(self.drawn.size))
        return np.nan_to_num(self.sensors.laws.llr(self.drawn.at(scores)))

    @cached_property
    def _traits(self) -> Floats:
        traits = super()._traits
        ratios = self._typical_ratios[:3, self._kinds[0]] / np.exp(traits[0] / 2)
        return np.concatenate([traits, np.arcsinh(ratios)])

    def _cells(self, members: Ints, class_of: Ints, shares: Floats, detail: int) -> Cells:
        (member, llr, width, chance, _), sends = self._readings(members, detail)
        loss = self.sensors.loss[members]
        missing, chance = np.isnan(sends), chance * shares[member]
        heard = np.where(missing, chance, chance * sends * (1 - loss[member]))
        silent = np.bincount(member, chance - heard, members.size).astype(float)
        silence = self.strategy.take(members).silence_llr(loss)
        cells = joined(
            [
                Cells(class_of[member], llr, width, heard, heard),
                Cells(class_of, silence, np.zeros(members.size), silent, silent),
            ]
        )
        return Cells(*(field[cells.before > 0] for field in cells))  # type: ignore[arg-type]

    def _readings(self, members: Ints, detail: int) -> tuple[Cells, Floats]:
        """Each member's readings in cells, and the chance that each cell is sent: NaN if it fits no law.

        A cell is a stretch of normal scores. It is halved until it is all sent or all kept and the ratio
        runs nearly straight through it, which closes in on every jump, of whatever cause.
        """

        def judged(member: Ints, scores: Floats) -> Floats:
            sensors = members[member]
            llr = self.sensors.laws.take(sensors).llr(self.drawn.take(sensors).at(scores[None]))[0]
            sends = np.where(np.isnan(llr), -1.0, self.strategy.take(sensors).send_chance(llr))
            return np.array([scores, np.nan_to_num(llr), sends])

        count = _CELLS * detail
        edges = np.linspace(-_REACH, _REACH, count + 1)
        ends = judged(np.repeat(np.arange(members.size), count + 1), np.tile(edges, members.size))
        ends = ends.reshape(3, members.size, -1)
        member = np.repeat(np.arange(members.size), count)
        left, right = ends[..., :-1].reshape(3, -1), ends[..., 1:].reshape(3, -1)
        in_steps, done = self.drawn.take(members).discrete(), []
        for halvings in range(_HALVINGS + 1):
            middle = judged(member, (left[0] + right[0]) / 2)
            rise, bend = np.abs(right[1] - left[1]), np.abs((left[1] + right[1]) / 2 - middle[1])
            smooth = np.where(in_steps[member], rise <= TIE, bend <= TIE + rise / (8 * detail))
            split = ~smooth | (left[2] != middle[2]) | (right[2] != middle[2])
            split &= (halvings < _HALVINGS) & (np.count_nonzero(split) < _MOST_OPEN_CELLS)
            wide = (rise > TIE) & (halvings < _HALVINGS)
            done.append(
                _closed(member[~split], left[:, ~split], middle[:, ~split], right[:, ~split], wide[~split])
            )
            if not split.any():
                break
            member = np.tile(member[split], 2)
            left, right = (
                np.hstack([a[:, split], b[:, split]]) for a, b in ((left, middle), (middle, right))
            )
        cells, sends = zip(*done, strict=True)
        return joined(cells), np.concatenate(sends)


def _closed(member: Ints, left: Floats, middle: Floats, right: Floats, wide: Mask) -> tuple[Cells, Floats]:
    """Cells from their scores, ratios and chances of being sent, at both ends and in the middle."""
    chance = np.where(middle[0] < 0, ndtr(right[0]) - ndtr(left[0]), ndtr(-left[0]) - ndtr(-right[0]))
    weights = np.array([[1], [4], [1]]) * np.exp(-(np.array([left[0], middle[0], right[0]]) ** 2) / 2)
    mean = np.average([left[1], middle[1], right[1]], axis=0, weights=weights) if member.size else chance
    cells = Cells(member, np.where(wide, mean, middle[1]), wide * np.abs(right[1] - left[1]), chance, chance)
    return cells, np.where(middle[2] < 0, np.nan, middle[2])


def _others_outweigh(classes: SensorClasses) -> float:
    """What the rest of the network all but never adds up to, either way. It bounds heavy tails."""
    sensor, llr, width, chance, _ = classes.cells
    if classes.counts.sum() == 1:
        return 1.0
    chance = chance * classes.counts[sensor]
    order = np.argsort(-np.abs(llr))
    rare = np.searchsorted(np.cumsum(chance[order]), _RARE_JUMP / 10)
    jump = (np.abs(llr) + width)[order[rare]]
    usual = np.clip(llr, -jump, jump)
    return float(jump + abs(chance @ usual) + 6 * sqrt(chance @ usual**2))


def true_slot(
    model: Population, laws: tuple[TrueLaws | None, TrueLaws | None], threshold: float, level: int
) -> Slot:
    """`one_slot` in a world of these `true_laws`."""
    before, after = (
        true and TruePopulation(model.sensors, model.affected, model.strategy, true) for true in laws
    )
    if before and after:
        return Slot(
            before.evidence(threshold, level), after.evidence(threshold, level), before.send_rate(level)
        )
    slot = one_slot(model, threshold, level)
    return slot._replace(after=after.evidence(threshold, level)) if after else slot
