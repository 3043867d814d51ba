"""A quick, smooth model of CuSum-AC, for a gradient search to work on.

The statistic lives on one fixed grid, and a node near a level or the threshold belongs partly to each side.
Transitions are worked out for a menu of rates and interpolated between them. So every figure is a smooth
function of the design, even for discrete laws, and costs two small linear solves.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil, floor, log
from typing import NamedTuple

import numpy as np

from testbed.analysis.exact.chain import Chain
from testbed.analysis.exact.evidence import one_slot
from testbed.analysis.exact.mesh import Mesh
from testbed.analysis.exact.sensor_classes import Population
from testbed.analysis.exact.transitions import transitions
from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.designs.exact.sharing import Sharing

_NODES = 112
_MENU_STEP = 0.4
"""Between the logarithms of neighbouring rates on the menu."""


@dataclass(frozen=True)
class Plan:
    """A CuSum-AC detector: a, then each a_n and the mean ε_n, falling."""

    threshold: float
    levels: Floats
    rates: Floats


class Outlook(NamedTuple):
    """The logarithms of a plan's figures."""

    delay: float
    arlfa: float
    send_rate: float
    feedback_rate: float

    @classmethod
    def of(cls, delay: float, arlfa: float, send_rate: float, feedback_rate: float) -> "Outlook":
        return cls(*(log(max(abs(value), 1e-300)) for value in (delay, arlfa, send_rate, feedback_rate)))


class Surrogate:
    def __init__(self, network: Network, sharing: Sharing | None, highest: float, resets: bool) -> None:
        """`network` gives the sensors. No plan's threshold may exceed `highest`."""
        self._network, self.sharing, self.highest, self.resets = network, sharing, highest, resets
        self._step = highest / (_NODES - 3)
        self._nodes = self._step * np.arange(_NODES, dtype=float)
        self._menu = cache(self._transitions)
        self._at_rate = cache(self._interpolated)

    def outlook(self, plan: Plan) -> Outlook:
        above = self._above(np.append(plan.threshold, plan.levels))
        shares = np.diff(above, axis=0, append=np.ones((1, _NODES)))
        # A state is a node and an index. The first is the start: node 0 under the last index.
        present = shares > 0
        present[0] |= self.resets & (np.abs(self._nodes - plan.levels[0]) < 1.5 * self._step)
        flipped, node = np.nonzero(present[::-1])
        index, rates = len(shares) - 1 - flipped, np.append(1.0, plan.rates)
        rows = np.concatenate(
            [self._at_rate(rates[n])[:, present[n]] for n in range(len(rates))][::-1], axis=1
        )
        moves, alarms = rows[..., node] * shares[index, node], rows @ np.append(above[0], 1)
        if self.resets:
            low = np.count_nonzero(index)
            climbs = moves[:, :low, low:].sum(axis=2) + alarms[:, :low]
            moves[:, :low, low:] = climbs[..., None] * self._spline(self._nodes[node[low:]] - plan.levels[0])
            alarms[:, :low] = 0
        if self._at_rate.cache_info().currsize > 64:
            self._at_rate.cache_clear()
        before, after = map(Chain, moves, alarms)
        return Outlook.of(
            after.mean_times().max(),
            before.mean_time,
            before.mean(rates[index]),
            before.broadcast_rate(index),
        )

    def _above(self, bounds: Floats) -> Floats:
        """The share of each node's hat function that lies above each bound. The start is below them all."""
        beyond = np.clip((self._nodes - bounds[:, None]) / self._step, -1, 1)
        share = 0.5 + beyond - beyond * np.abs(beyond) / 2
        share[:, 0] = 0
        return share

    def _spline(self, distances: Floats) -> Floats:
        """Weights that put a point on the three nearest nodes, and change smoothly as it moves."""
        steps = np.abs(distances) / self._step
        weights = np.where(steps < 0.5, 0.75 - steps**2, np.maximum(1.5 - steps, 0) ** 2 / 2)
        return np.asarray(weights / weights.sum())

    def _interpolated(self, rate: float) -> Floats:
        place = -log(rate) / _MENU_STEP
        if ceil(place) == 0:
            return self._menu(0)
        items = max(floor(place) - 1, 0) + np.arange(4)
        weights = [
            np.prod([(place - other) / (item - other) for other in items if other != item]) for item in items
        ]
        return np.asarray(sum(w * self._menu(int(item)) for w, item in zip(weights, items, strict=True)))

    def _transitions(self, item: int) -> Floats:
        """Before and after the change, from each node to each node and beyond the last."""
        sensors, mean = self._network.sensors, float(np.exp(-item * _MENU_STEP))
        rates = self.sharing.each(mean) if self.sharing else np.full(len(sensors.ids), mean)
        slot = one_slot(
            Population(sensors, self._network.affected, sensors.laws.censor(rates)), self.highest, 0
        )
        mesh, ceiling = Mesh(self._nodes, np.zeros(_NODES, np.int64)), self._nodes[-1] * (1 + 1e-9)
        return np.array([transitions(evidence, self._nodes, mesh, ceiling) for evidence in slot[:2]])
