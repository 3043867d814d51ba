"""One slot of the statistic, as weights on the nodes of a mesh."""

import numpy as np

from testbed.analysis.exact.evidence import Evidence
from testbed.analysis.exact.mesh import Mesh
from testbed.core.arrays import Floats
from testbed.core.compiled import compiled


def transitions(evidence: Evidence, starts: Floats, mesh: Mesh, ceiling: float) -> Floats:
    """A row for each start, and a column for each node. One more column is the chance of reaching `ceiling`.

    A row times a figure's values at the nodes is that figure's mean after the slot. The figure is
    interpolated, by cubics within a piece of the mesh, and the evidence is integrated exactly.
    """
    rows, lattice = np.zeros((len(starts), len(mesh.nodes) + 1)), evidence.lattice
    lowest = lattice.step * (lattice.first - 0.5)
    edges = np.append(mesh.nodes, ceiling)
    _fill(
        rows,
        starts,
        edges,
        mesh.curvature,
        evidence.tails,
        lowest,
        lattice.step,
        evidence.places,
        evidence.chances,
    )
    return rows


@compiled
def _tails_at(tails: Floats, place: float, step: float) -> tuple[float, float, float]:
    """`Evidence.tails` between the edges of the bins. `place` is in bins from the lowest edge."""
    if place >= tails.shape[1] - 1:
        return 0.0, 0.0, 0.0
    edge = int(place) + 1 if place >= 0 else 0
    above, once, twice, back = tails[0, edge], tails[1, edge], tails[2, edge], (edge - place) * step
    gained = (tails[0, edge - 1] - above) * (edge - place) if edge else 0.0
    return (
        above + gained,
        once + back * (above + gained / 2),
        twice + back * (once + back * (above / 2 + gained / 6)),
    )


@compiled
def _fill(
    rows: Floats,
    starts: Floats,
    edges: Floats,
    curvature: Floats,
    tails: Floats,
    lowest: float,
    step: float,
    places: Floats,
    chances: Floats,
) -> None:
    last = len(edges) - 2
    for number, start in enumerate(starts):
        row, atom = rows[number], 0
        above, once, twice = _tails_at(tails, (-start - lowest) / step, step)
        passed = tails[0, 0]
        while atom < len(places) and start + places[atom] <= 0:
            row[0] += chances[atom]
            atom += 1
        for node in range(last + 1):
            left, right = edges[node], edges[node + 1]
            width = right - left
            next_above, next_once, next_twice = _tails_at(tails, (right - start - lowest) / step, step)
            # `passing` is the mean chance of passing a point of the element, and `bulge` the mean of
            # (x - left)(right - x) over it, which is what a straight line misses of a parabola.
            if node == last:
                passing, bulge = next_above, 0.0
            elif width < step / 8 or above == next_above:
                passing, bulge = (above + next_above) / 2, (above - next_above) * width**2 / 6
            else:
                passing = (once - next_once) / width
                bulge = width * (once + next_once) - 2 * (twice - next_twice)
            row[node] += passed - passing
            passed, above, once, twice = passing, next_above, next_once, next_twice
            while atom < len(places) and start + places[atom] < right:
                inside = start + places[atom] - left if node < last else 0.0
                row[node] += chances[atom] * (1 - inside / width)
                row[node + 1] += chances[atom] * inside / width
                bulge += chances[atom] * inside * (width - inside)
                atom += 1
            if node < last:
                for near in range(max(1 - node, 0), min(last + 2 - node, 4)):
                    row[node - 1 + near] -= bulge * curvature[node, near]
        row[last + 1] += passed
        for beyond in range(atom, len(places)):
            row[last + 1] += chances[beyond]
