"""The law of one slot's summed evidence under one strategy."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.analysis.exact.atoms import heavy_atoms
from testbed.analysis.exact.lattice import Lattice
from testbed.analysis.exact.sensor_classes import Population, SensorClasses
from testbed.core.arrays import Floats
from testbed.core.evidence import largest_llr

_DECISIVE = 40.0
"""Evidence this far beyond the threshold is outweighed by the other sensors' with a chance of e^-40."""


@dataclass(frozen=True)
class Evidence:
    """Exact atoms, plus a density that is constant within each bin of a lattice."""

    places: Floats
    chances: Floats
    lattice: Lattice
    masses: Floats

    @cached_property
    def tails(self) -> Floats:
        """At the bins' edges: the density's chance of lying above, and two integrals of that from the top."""
        step, tails = self.lattice.step, np.zeros((3, self.lattice.size + 1))
        above, once, twice = tails[:, ::-1]
        np.cumsum(self.masses[::-1], out=above[1:])
        np.cumsum(step * (above[1:] + above[:-1]) / 2, out=once[1:])
        np.cumsum(step * once[:-1] + step**2 * (2 * above[:-1] + above[1:]) / 6, out=twice[1:])
        return tails

    @cached_property
    def spread(self) -> float:
        """The root mean square."""
        return math.sqrt(abs(self.masses @ self.lattice.points**2 + self.chances @ self.places**2))


class Slot(NamedTuple):
    """What one strategy does in one slot."""

    before: Evidence
    after: Evidence
    send_rate: float


def one_slot(population: Population, threshold: float, level: int) -> Slot:
    """Good for any threshold up to `threshold`. Each `level` of refinement halves every step."""
    everyone = bool(population.affected.all())
    reach = threshold + _DECISIVE if everyone else largest_llr(len(population.affected))
    classes = clipped(population.classes(level), reach)
    atoms, apart = heavy_atoms(classes, level)
    lattice = Lattice.around(classes, level)
    before, after = lattice.before(classes, apart)
    if not population.affected.any():
        after = before
    elif not everyone:
        after, _ = lattice.sum(classes, classes.affected[classes.cells.sensor].astype(float), apart)
    return Slot(
        Evidence(atoms.places, atoms.chances[0].copy(), lattice, before),
        Evidence(atoms.places, atoms.chances[1].copy(), lattice, after),
        float(1 - population.strategy.quiet_before.mean()),
    )


def clipped(classes: SensorClasses, reach: float) -> SensorClasses:
    cells = classes.cells
    llr = np.clip(cells.llr, -reach, reach)
    width = np.minimum(cells.width, 2 * (reach - np.abs(llr)))
    return classes._replace(cells=cells._replace(llr=llr, width=width))
