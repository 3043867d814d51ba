"""The values that one slot's evidence takes with a chance of their own, kept at their exact places."""

from typing import NamedTuple

import numpy as np

from testbed.analysis.exact.sensor_classes import SensorClasses
from testbed.core.arrays import Floats, Mask

_ATOMS = 1000
_SAME_PLACE = 1e-10
_MOST_PAIRS = 200_000
_NEGLIGIBLE = 1e-18


class Atoms(NamedTuple):
    """In rising order. `chances` has a row each for no change, the change, and a change of every sensor."""

    places: Floats
    chances: Floats


class _TooManyError(Exception):
    pass


def heavy_atoms(classes: SensorClasses, level: int) -> tuple[Atoms, Mask]:
    """The sum's atoms that come from the heavier atoms of each class, and which cells those are.

    As many are taken as leave few enough sums for the `level` of refinement. The rest goes on a lattice.
    """
    cells = classes.cells
    weight = np.where(cells.width == 0, np.maximum(cells.before, cells.after), 0.0)
    for least in (1e-12, 1e-6, 1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.5):
        chosen = weight > least
        shares = np.bincount(cells.sensor[chosen], weight[chosen], len(classes.counts))
        if np.prod(np.minimum(shares, 1) ** classes.counts) < 1e-7:
            break
        try:
            return _sum_over(classes, chosen, _ATOMS << min(level, 4)), chosen
        except _TooManyError:
            continue
    return Atoms(np.zeros(0), np.zeros((3, 0))), np.zeros(len(weight), bool)


def merge(places: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The distinct places in rising order, and the weights (on the last axis) summed for each."""
    order = np.argsort(places)
    starts = np.flatnonzero(np.diff(places[order], prepend=-np.inf) > _SAME_PLACE)
    return places[order][starts], np.add.reduceat(weights[..., order], starts, axis=-1)


def _sum_over(classes: SensorClasses, chosen: Mask, most: int) -> Atoms:
    cells = classes.cells
    sensor, llr, before, after = (
        cells.sensor[chosen],
        cells.llr[chosen],
        cells.before[chosen],
        cells.after[chosen],
    )
    chances = np.array([before, np.where(classes.affected[sensor], after, before), after])
    total = Atoms(np.zeros(1), np.ones((3, 1)))
    for class_of, count in enumerate(classes.counts.tolist()):
        power = Atoms(*merge(llr[sensor == class_of], chances[:, sensor == class_of]))
        while count:
            if count & 1:
                total = _add(total, power, most)
            if count := count >> 1:
                power = _add(power, power, most)
    return total


def _add(one: Atoms, other: Atoms, most: int) -> Atoms:
    if len(one.places) * len(other.places) > _MOST_PAIRS:
        raise _TooManyError
    chances = (one.chances[:, :, None] * other.chances[:, None, :]).reshape(3, -1)
    kept = chances.max(axis=0) > _NEGLIGIBLE
    total = Atoms(*merge(np.add.outer(one.places, other.places).ravel()[kept], chances[:, kept]))
    if len(total.places) > most:
        raise _TooManyError
    return total
