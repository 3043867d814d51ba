"""The plan with the shortest delay in a surrogate, by sequential quadratic programming."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import log
from typing import Any

import numpy as np
from scipy.optimize import minimize

from testbed.core.arrays import Floats
from testbed.designs.exact.surrogate import Outlook, Plan, Surrogate
from testbed.designs.targets import Targets

_LOWEST_SHARE_OF_BUDGET = 0.002
_LEVEL_RATIOS = (0.005, 0.995)
_PRICE_OF_A_MISS = 10.0
"""In comparing plans, missing a target by 1% counts as this many percent of delay."""
_RATE_SCALE = 4.0
"""Brings the steps in log-rate to the scale of the other variables."""


@dataclass(frozen=True)
class Search:
    surrogate: Surrogate
    targets: Targets
    bias: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Added to the surrogate's `spare`, so that it predicts the exact solver's."""

    def spare(self, outlook: Outlook) -> Floats:
        """By how much, in logarithms, the ARLFA and the two rates are within their targets."""
        arlfa, rate, feedback = self.targets.arlfa, self.targets.rate or 1, self.targets.feedback_rate or 2
        return np.array(
            [outlook.arlfa - log(arlfa), log(rate) - outlook.send_rate, log(feedback) - outlook.feedback_rate]
        )

    def cost(self, plan: Plan) -> float:
        outlook = self.surrogate.outlook(plan)
        return outlook.delay - _PRICE_OF_A_MISS * float(np.minimum(self.spare(outlook) + self.bias, 0).sum())

    def first_plan(self) -> Plan:
        """The best with one level, from a low, a middling and a high start."""
        threshold, rate = self.surrogate.highest * 0.75, self.targets.rate or 1
        starts = [
            Plan(threshold, np.array([part * threshold]), np.array([rate * 0.7])) for part in (0.1, 0.35, 0.8)
        ]
        return min(map(self.improve, starts), key=self.cost)

    def add_level(self, plan: Plan) -> Plan:
        """Split each band in turn, see which split a few steps gain most from, and follow that one."""
        return self.improve(min((self.improve(split, steps=8) for split in _splits(plan)), key=self.cost))

    def improve(self, plan: Plan, steps: int = 120) -> Plan:
        @lru_cache(maxsize=128)
        def outlook(*point: float) -> Outlook:
            return self.surrogate.outlook(self._plan(np.array(point)))

        count, deepest = len(plan.levels), -log(self._lowest_rate) / _RATE_SCALE
        bounds = np.array([(0.02, 1.0), *[_LEVEL_RATIOS] * count, *[(0.0, deepest)] * count])
        within_targets: Any = {"type": "ineq", "fun": lambda point: self.spare(outlook(*point)) + self.bias}

        def delay(point: Floats) -> float:
            return outlook(*point).delay

        result = minimize(
            delay,
            np.clip(self._point(plan), *bounds.T),
            method="SLSQP",
            bounds=bounds.tolist(),
            constraints=within_targets,
            options={"maxiter": steps, "ftol": 2e-7, "eps": 1e-6},
        )
        found = self._plan(np.clip(np.nan_to_num(result.x), *bounds.T))
        return min(found, plan, key=self.cost)

    @property
    def _lowest_rate(self) -> float:
        return _LOWEST_SHARE_OF_BUDGET * (self.targets.rate or 1)

    def _point(self, plan: Plan) -> Floats:
        """Ratios of neighbouring levels and rates, so that simple bounds keep them in order."""
        heights = np.concatenate([[self.surrogate.highest, plan.threshold], plan.levels])
        return np.append(heights[1:] / heights[:-1], -np.diff(np.log(plan.rates), prepend=0) / _RATE_SCALE)

    def _plan(self, point: Floats) -> Plan:
        count = len(point) // 2
        heights = self.surrogate.highest * np.cumprod(point[: count + 1])
        rates = np.exp(-_RATE_SCALE * np.cumsum(point[count + 1 :]))
        return Plan(float(heights[0]), heights[1:], np.clip(rates, self._lowest_rate, 1))


def _splits(plan: Plan) -> Iterator[Plan]:
    """The same detector with one more level, for the top band, the bottom one and the widest between."""
    heights, rates = np.array([plan.threshold, *plan.levels, 0.0]), np.append(1.0, plan.rates)
    widest = 1 + int(np.argmax(-np.diff(heights)[1:]))
    for band in sorted({0, widest, len(plan.levels)}):
        levels = np.insert(plan.levels, band, (heights[band] + heights[band + 1]) / 2)
        yield Plan(plan.threshold, levels, np.insert(rates, band, rates[band])[1:])
