"""Designs for the schemes that have exact figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import log
from typing import Any

import numpy as np

from testbed.analysis.exact.solver import rough_figures, solve
from testbed.analysis.metrics import Evaluation
from testbed.core.network import Network
from testbed.core.scheme import Sensors
from testbed.core.schemes import DEFAULT, FULL_RATE
from testbed.designs.exact.search import Search
from testbed.designs.exact.sharing import Sharing
from testbed.designs.exact.surrogate import Outlook, Plan, Surrogate
from testbed.designs.exact.threshold import ArlfaCurve, calibrate
from testbed.designs.simulated.designer import Designed
from testbed.designs.targets import Targets, significant
from testbed.errors import InputError
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario

_MARGIN = 2e-4
_CLOSE_ENOUGH = 1.02
_ROUGH_ROUNDS = 5
_EXACT_ROUNDS = 12


@dataclass(frozen=True)
class Designer:
    """Designs as if the link did nothing but lose packets independently."""

    scenario: Scenario
    scheme: str
    sensors: Sensors
    targets: Targets
    even: bool

    def single(self, takes_rate: bool) -> Designed:
        """For fixed strategies: the budget sets the rate, if there is one, and the ARLFA the threshold."""
        keys: dict[str, Any] = {"scheme": self.scheme} | ({"rate": self.targets.rate} if takes_rate else {})
        table = self._network(self._scenario(keys | {"threshold": 1.0}, None, [])).ladder.table
        # Rates are shared by what a censored reading is worth, which says nothing of sending at random.
        shares_rate = takes_rate and not all(strategy.ignores_readings for strategy in table)
        designs = []
        for sharing in self._sharings if shares_rate else [None]:
            # Uneven rates are rounded, and must stay within the budget even so.
            means = [(self.targets.rate or 1) * (1 - 1e-5)]
            draft = self._scenario(keys | {"threshold": 1.0}, sharing, means)
            found = calibrate(self._network(draft), self.targets.arlfa)
            designs.append(
                Designed(self._scenario(keys | {"threshold": found.threshold}, sharing, means), found)
            )
        best = min(designs, key=lambda design: design.estimate.delay)
        if (sent := best.estimate.send_rate) - best.estimate.send_rate_error > (
            self.targets.rate or 1
        ) * 1.001:
            how = "every reading" if sent == 1 else f"at a rate of {sent:.3g}"
            raise InputError(
                f"{self.scheme} sends {how}, so it cannot keep to a rate of {self.targets.rate:g}. "
                f"Leave out --rate, or use --scheme {DEFAULT}."
            )
        return best

    def adaptive(self, strategies: int, resets: bool) -> Iterator[Designed]:
        """The best CuSum-AC found with at most 2, 3, ... strategies. Each grows out of the one before."""
        plain = self._network(self._scenario({"scheme": FULL_RATE, "threshold": 1.0}, None, []))
        highest = self._highest_threshold(plain)
        searches = [
            Search(Surrogate(plain, sharing, highest, resets), self.targets) for sharing in self._sharings
        ]
        search, plan = min(((s, s.first_plan()) for s in searches), key=lambda found: found[0].cost(found[1]))
        best = None
        for count in range(2, strategies + 1):
            plan = plan if count == 2 else search.add_level(plan)
            designs = [design for design in (best, self._confirm(search, plan)) if design]
            if not designs:
                raise InputError(
                    f"No {self.scheme} detector was found that meets all the targets: every alarm needs a "
                    "spell of full-rate sending and two broadcasts. Loosen them, or use --scheme censored."
                )
            best = min(designs, key=lambda design: design.estimate.delay)
            yield best

    @cached_property
    def _sharings(self) -> list[Sharing | None]:
        if self.even or (self.targets.rate or 1) == 1:
            return [None]
        uneven = Sharing.by_price(self.scenario.sensors, self.sensors, self.targets.rate or 1)
        return [None, uneven] if uneven else [None]

    def _highest_threshold(self, plain: Network) -> float:
        """No design needs more. A tight cap on packets or broadcasts may need rarer false alarms."""
        targets = self.targets
        rarest = max(targets.arlfa, 10 / (targets.rate or 1), 10 / (targets.feedback_rate or 1))
        one_step = float(np.sqrt(np.add(*self.sensors.laws.divergences()).sum()))
        return min(1.1 * ArlfaCurve(plain, rarest).threshold(log(rarest)) + 1.5 * one_step, log(rarest) + 0.5)

    def _confirm(self, search: Search, plan: Plan) -> Designed | None:
        """Correct the surrogate by what the exact solver says of its plan, until that meets every target."""
        for _ in range(_ROUGH_ROUNDS):
            arlfa, delay, _, send, feedback = rough_figures(self._network(self._written(search, plan)))[:5]
            earlier, truth = search.bias, Outlook.of(delay, arlfa, send, feedback)
            search, plan = _corrected(search, plan, truth, _MARGIN)
            if np.allclose(earlier[:2], search.bias[:2], rtol=0, atol=2 * _MARGIN):
                break
        met: list[Designed] = []
        for attempt in range(_EXACT_ROUNDS):
            scenario = self._written(search, plan)
            found = solve(self._network(scenario))
            if self.targets.met_by(found):
                met.append(Designed(scenario, found))
            if met and (attempt >= 2 or met[-1].estimate.arlfa < _CLOSE_ENOUGH * self.targets.arlfa):
                break
            search, plan = _corrected(search, plan, _at_worst(found), _MARGIN * 2**attempt)
        return min(met, key=lambda design: design.estimate.delay, default=None)

    def _written(self, search: Search, plan: Plan) -> Scenario:
        levels = [
            {"below": significant(below), "rate": significant(rate)}
            for below, rate in zip(plan.levels, plan.rates, strict=True)
        ]
        keys = {"threshold": significant(plan.threshold), "levels": levels, "reset": search.surrogate.resets}
        return self._scenario({"scheme": self.scheme} | keys, search.surrogate.sharing, plan.rates.tolist())

    def _scenario(
        self, detector: dict[str, Any], sharing: Sharing | None, means: Sequence[float]
    ) -> Scenario:
        groups = self.scenario.sensors
        specs = sharing.specs(means) if sharing else [None] * len(groups)
        groups = tuple(g.model_copy(update={"rates": rates}) for g, rates in zip(groups, specs, strict=True))
        return self.scenario.replace(sensors=groups, detector=detector)

    def _network(self, scenario: Scenario) -> Network:
        return replace(build_network(scenario, self.sensors), link=None, world=None)


def _at_worst(found: Evaluation) -> Outlook:
    return Outlook.of(
        found.delay,
        max(found.arlfa - found.arlfa_error, found.arlfa / 2),
        found.send_rate + found.send_rate_error,
        found.feedback_rate + found.feedback_rate_error,
    )


def _corrected(search: Search, plan: Plan, truth: Outlook, margin: float) -> tuple[Search, Plan]:
    bias = search.spare(truth) - search.spare(search.surrogate.outlook(plan)) - margin
    search = replace(search, bias=tuple(bias))
    return search, search.improve(plan)
