"""The values of the statistic at which the chain is solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.exact.atoms import merge
from testbed.analysis.exact.evidence import Slot
from testbed.core.arrays import Floats, Ints

_MOST_COARSE_NODES = 600
_JUMPS = 16
_HEAVIEST_ATOMS = 48


@dataclass(frozen=True)
class LadderLevels:
    """The numbers of a ladder that the fusion center uses."""

    threshold: float
    levels: Floats
    resets: bool

    def index(self, statistic: Floats) -> Ints:
        return np.searchsorted(-self.levels, -statistic)

    @property
    def gap(self) -> float:
        """A figure may jump as the statistic passes a point. Nodes stand this far to either side of it."""
        return 1e-8 * min(self.threshold, 1.0)


@dataclass(frozen=True)
class Mesh:
    """Nodes from 0 up to the threshold. Figures are smooth between the nodes of one piece."""

    nodes: Floats
    piece: Ints

    @cached_property
    def curvature(self) -> Floats:
        """For each element, half a second derivative, as weights on the four nodes around it."""
        width = np.diff(self.nodes)
        left, right = width[:-1], width[1:]
        usable = self.piece[:-2] == self.piece[2:]
        around = usable * np.array([1 / left, -1 / left - 1 / right, 1 / right]) / (left + right)
        weights, stencils = np.zeros((len(width), 4)), np.zeros(len(width))
        weights[1:, :3] += around.T
        weights[:-1, 1:] += around.T
        stencils[1:] += usable
        stencils[:-1] += usable
        return weights / np.maximum(stencils, 1)[:, None]


def fit_mesh(ladder: LadderLevels, slots: Sequence[Slot], level: int) -> Mesh:
    """Pieces between the jumps, divided most finely within a slot's reach of 0, a level or the threshold."""
    gap, bounds = ladder.gap, np.array([0.0, *ladder.levels[::-1], ladder.threshold])
    cuts = np.sort(np.append(bounds, _jumps(ladder, slots, level)))
    cuts = cuts[np.diff(cuts, append=np.inf) > 3 * gap]
    starts, stops = np.append(0.0, cuts[1:-1] + gap), cuts[1:] - gap
    places, ranks = _grading(bounds, np.array([slot.before.spread for slot in slots[::-1]]))
    first, last = np.interp(starts, places, ranks), np.interp(stops, places, ranks)
    elements = np.ceil((last - first) * 2**level).astype(np.int64)
    piece = np.repeat(np.arange(len(starts)), elements + 1)
    along = (np.arange(len(piece)) - np.searchsorted(piece, piece)) / elements[piece]
    return Mesh(np.interp(first[piece] + along * (last - first)[piece], ranks, places), piece)


def _grading(bounds: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    """A rising function of the statistic, as a table. The coarsest mesh has a node at each unit of it.

    `spreads` holds the size of a slot's evidence between each of the `bounds` and the next.
    """
    threshold = bounds[-1]
    spreads = np.maximum(spreads, 1e-6 * threshold)
    near = spreads.min() * np.expm1(np.linspace(0, np.log1p(threshold / spreads.min()), 24))
    places = np.unique(np.clip(np.add.outer(bounds, np.append(-near, near)), 0, threshold))
    middles = (places[1:] + places[:-1]) / 2
    reach = spreads[np.minimum(np.searchsorted(bounds, middles), len(spreads)) - 1]
    density = max(12 / threshold, 2.5) + 3 / (reach + np.abs(middles[:, None] - bounds).min(axis=1))
    ranks = np.append(0.0, np.cumsum(density * np.diff(places)))
    return places, ranks * min(_MOST_COARSE_NODES / ranks[-1], 1)


def _jumps(ladder: LadderLevels, slots: Sequence[Slot], level: int) -> Floats:
    """The values from which a run of atoms most probably lands exactly on a level or the threshold."""
    steps = [_heaviest(slot) for slot in slots]
    most, least = _JUMPS << level, 0.02 / 5**level
    bounds = np.append(ladder.levels, ladder.threshold)
    found = [_lead_to(np.zeros(1), np.ones(1), steps, ladder)]  # the floor at 0 makes only a kink
    front = bounds, np.ones(len(bounds))
    for _ in range(most // 2):
        front = _strongest(*_lead_to(*front, steps, ladder), most, least)
        if not len(front[0]):
            break
        found.append(front)
    places, weights = merge(*map(np.concatenate, zip(*found, strict=True)))
    clear = np.abs(places[:, None] - np.append(bounds, 0)).min(axis=1) > 4 * ladder.gap
    return _strongest(places[clear], weights[clear], most, least)[0]


def _heaviest(slot: Slot) -> tuple[Floats, Floats]:
    """The atoms that move the statistic, with their chances given that it moves."""
    before, after = slot.before, slot.after
    places, chances = merge(
        np.append(before.places, after.places), np.append(before.chances, after.chances) / 2
    )
    moves = np.abs(places) > 1e-9
    return _strongest(
        places[moves], chances[moves] / max(1 - chances[~moves].sum(), 1e-12), _HEAVIEST_ATOMS, 0
    )


def _lead_to(
    targets: Floats, weights: Floats, steps: Sequence[tuple[Floats, Floats]], ladder: LadderLevels
) -> tuple[Floats, Floats]:
    origins, strengths = [], []
    for index, (places, chances) in enumerate(steps):
        origin = targets[:, None] - places
        valid = (origin > 0) & (origin < ladder.threshold) & (ladder.index(origin) == index)
        if ladder.resets and index:
            valid &= targets[:, None] <= ladder.levels[0]
        origins.append(origin[valid])
        strengths.append((weights[:, None] * chances)[valid])
    return merge(np.concatenate(origins), np.concatenate(strengths))


def _strongest(places: Floats, weights: Floats, most: int, least: float) -> tuple[Floats, Floats]:
    kept = np.argsort(-weights, kind="stable")[:most]
    kept = kept[weights[kept] > least]
    return places[kept], weights[kept]
