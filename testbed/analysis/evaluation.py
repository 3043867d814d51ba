"""Choosing between the exact solver and Monte Carlo."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from testbed.analysis.metrics import Evaluation
from testbed.analysis.simulation.effort import Effort
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.network import Network
from testbed.errors import ScenarioError, check_choice, count_or_none

Method = Literal["exact", "simulate"]


@dataclass(frozen=True, kw_only=True)
class Request:
    """How figures are to be found. With no method they are exact if they can be."""

    method: Method | None = None
    trials: int | None = None
    max_slots: int | None = None
    horizon: int | None = None

    def __post_init__(self) -> None:
        if self.method is not None:
            check_choice("method", self.method, get_args(Method))
        effort = Effort(self.trials, self.max_slots)
        object.__setattr__(self, "trials", effort.trials)
        object.__setattr__(self, "max_slots", effort.max_slots)
        object.__setattr__(self, "horizon", count_or_none("--horizon", self.horizon, least=1))


def evaluate_network(
    network: Network,
    request: Request,
    workers: Workers = LOCAL,
    progress: bool = False,
    known: Evaluation | None = None,
) -> Evaluation:
    """`known` is for the same detector under another change. Its false alarms are not simulated again."""
    notes = []
    if request.method != "simulate":
        from testbed.analysis.exact import obstacle, solve

        if (reason := obstacle(network)) is None:
            return solve(network, horizon=request.horizon)
        if request.method == "exact":
            raise ScenarioError(f"there are no exact figures: {reason}. Use --method simulate.")
        notes.append(f"Simulated, as there are no exact figures: {reason}.")
    found = simulate(
        network,
        request.trials,
        max_slots=request.max_slots,
        horizon=request.horizon,
        known=known,
        workers=workers,
        progress=progress,
    )
    return replace(found, notes=[*notes, *found.notes])
