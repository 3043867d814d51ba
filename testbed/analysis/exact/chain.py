"""Mean times and rates of a finite chain that starts in state 0 and ends with an alarm."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from testbed.core.arrays import Floats, Ints

LONGEST = 1e300
"""Mean times are capped here, short of overflow."""
_MOST_DOUBLINGS = 24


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
        return np.asarray(law)

    def alarm_chance(self, horizon: int) -> float:
        """The chance of an alarm within `horizon` slots of state 0.

        It walks until the law of the state has settled, after which every slot has the same hazard. The
        stride doubles whenever walking has cost as much as squaring the matrix would.
        """
        hazard = self._hazard
        state, chance = np.eye(1, len(self.alarms))[0], 0.0
        stride, steps, moves, alarms = 1, 0, self.moves, self.alarms
        while horizon and not self._has_settled(state, hazard):
            if steps > len(state) // 8 and not horizon & stride:
                stride, steps, moves, alarms = 2 * stride, 0, moves @ moves, alarms + moves @ alarms
            state, chance = state @ moves, chance + float(state @ alarms)
            horizon, steps = horizon - stride, steps + 1
        return min(max(chance - (1 - chance) * math.expm1(horizon * math.log1p(-hazard)), 0.0), 1.0)

    def time_quantiles(self, start: int, shares: Iterable[float]) -> Iterator[int]:
        """For each of the rising `shares`, the fewest slots from state `start` with that chance of an alarm.

        It strides as `alarm_chance` does, and closes in on each with ever shorter strides.
        """
        state, slots, steps = np.eye(1, len(self.alarms), start)[0], 0, 0
        powers = [self.moves]
        for share in shares:
            left, power = 1 - share + 1e-9, len(powers) - 1
            while power >= 0:
                if steps > len(state) // 8 + 32 and power == len(powers) - 1:
                    if self._has_settled(state, self._hazard) or len(powers) > _MOST_DOUBLINGS:
                        break
                    powers.append(powers[-1] @ powers[-1])
                    power, steps = power + 1, 0
                if (later := state @ powers[power]).sum() > left:
                    state, slots, steps = later, slots + 2**power, steps + 1
                else:
                    power -= 1
            more = (
                1 if power < 0 else math.log(left / state.sum()) / math.log1p(-max(self._hazard, 1 / LONGEST))
            )
            yield slots + math.ceil(more)

    @cached_property
    def _hazard(self) -> float:
        """The chance of an alarm in a slot, once the law of the state has settled."""
        return min(float(self.settled @ self.alarms), 1 - 1e-16)

    def _has_settled(self, state: Floats, hazard: float) -> bool:
        alive = state.sum()
        if abs(state @ self.alarms - hazard * alive) > 1e-7 * hazard * alive:
            return False
        return bool(np.abs(state - alive * self.settled).sum() <= 1e-7 * alive)
