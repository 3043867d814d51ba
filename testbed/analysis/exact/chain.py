"""Mean times and rates of a finite chain that starts in state 0 and ends with an alarm."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from testbed.core.arrays import Floats, Ints

LONGEST = 1e300
"""Mean times are capped here, short of overflow."""


@dataclass(frozen=True)
class Chain:
    """Solved by excursions from state 0.

    A mean time is an excursion's mean length over its chance of ending in an alarm. Both are sums of
    positive terms, where solving for the time itself would lose a digit for every factor of ten in it.
    """

    moves: Floats
    alarms: Floats

    @cached_property
    def _factors(self) -> Any:
        excursion = -self.moves
        excursion[:, 0] = 0
        excursion.flat[:: len(excursion) + 1] += 1
        # The transpose needs no row swaps, which would mix tiny chances with large ones.
        return lu_factor(excursion.T, overwrite_a=True, check_finite=False)

    def _visits(self, start: Floats) -> Floats:
        return np.asarray(lu_solve(self._factors, start, check_finite=False))

    @cached_property
    def visits(self) -> Floats:
        """The mean number of slots that one excursion spends in each state."""
        return self._visits(np.eye(1, len(self.alarms))[0])

    @cached_property
    def mean_time(self) -> float:
        """From state 0 to the alarm."""
        length = float(self.visits.sum())
        return length / max(float(self.visits @ self.alarms), abs(length) / LONGEST)

    def mean_times(self) -> Floats:
        """From each state to the alarm."""
        goals = np.column_stack([np.ones(len(self.alarms)), self.moves[:, 0]])
        length, returns = lu_solve(self._factors, goals, trans=1, check_finite=False).T
        return np.asarray(length + returns * self.mean_time)

    def mean(self, values: Floats) -> float:
        """The long-run mean of a value for each state, restarting after each alarm."""
        return float(self.visits @ values / self.visits.sum())

    def broadcast_rate(self, index: Ints) -> float:
        """Changes of the states' strategy `index` per slot, the return after an alarm included."""
        changes = (self.moves * (index[:, None] != index)).sum(axis=1)
        return self.mean(changes + self.alarms * (index != index[0]))

    @cached_property
    def settled(self) -> Floats:
        """The law of the state after a long time without an alarm, by inverse iteration."""
        law = restarts = self.visits / self.visits.sum()
        for _ in range(500):
            visits = self._visits(law)
            previous, law = law, visits / self.mean_time + (visits @ self.moves[:, 0]) * restarts
            law /= law.sum()
            if np.abs(law - previous).sum() < 1e-11:
                break
        return law

    def alarm_chance(self, horizon: int) -> float:
        """The chance of an alarm within `horizon` slots, in strides that double until the chain has settled."""
        hazard = min(float(self.settled @ self.alarms), 1 - 1e-16)
        state, chance = np.eye(1, len(self.alarms))[0], 0.0
        stride, moves, alarms = 1, self.moves, self.alarms
        while horizon:
            has_settled = (
                abs(moves[0] @ self.alarms - hazard * moves[0].sum()) <= 1e-9 * hazard * moves[0].sum()
            )
            if horizon & stride or has_settled:
                state, chance, horizon = state @ moves, chance + float(state @ alarms), horizon - stride
            if has_settled or not horizon:
                break
            stride, moves, alarms = 2 * stride, moves @ moves, alarms + moves @ alarms
        return min(max(chance - (1 - chance) * math.expm1(horizon * math.log1p(-hazard)), 0.0), 1.0)
