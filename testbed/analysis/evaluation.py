"""Choosing between the exact solver, plain trials and splitting."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from testbed.analysis.metrics import Evaluation, Findings
from testbed.analysis.simulation.effort import Effort, plan
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.splitting.effort import LONG_WORK, Splitter, obstacle_to_splitting
from testbed.analysis.splitting.findings import split_findings
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.network import Network
from testbed.errors import ScenarioError, check_choice, count_or_none
from testbed.progress import progress_bar

Method = Literal["exact", "simulate", "split"]


@dataclass(frozen=True, kw_only=True)
class Request:
    """How figures are to be found. By default they are exact if they can be, and rare alarms are split."""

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
    if request.method in (None, "exact"):
        from testbed.analysis.exact import obstacle, solve

        if (reason := obstacle(network)) is None:
            return solve(network, horizon=request.horizon)
        if request.method == "exact":
            raise ScenarioError(f"there are no exact figures: {reason}. Use --method simulate.")
        notes.append(f"Simulated, as there are no exact figures: {reason}.")
    quiet_plan, splits = None, request.method == "split"
    if not known and request.method is None and request.max_slots is None:
        quiet_plan = plan(network, None, Effort(request.trials))
        splits = quiet_plan.gives_up and not obstacle_to_splitting(network, LONG_WORK)
        if quiet_plan.gives_up and not splits and not obstacle_to_splitting(network):
            notes.append("--method split may reach this ARLFA, but takes many minutes on such a network.")
    found = simulate(
        network,
        request.trials,
        max_slots=request.max_slots,
        horizon=request.horizon,
        known=known or (_split(network, request, workers, progress) if splits else None),
        quiet_plan=quiet_plan,
        workers=workers,
        progress=progress,
    )
    return replace(found, notes=[*notes, *found.notes])


def _split(network: Network, request: Request, workers: Workers, progress: bool) -> Findings:
    if reason := obstacle_to_splitting(network):
        raise ScenarioError(f"splitting does not apply: {reason}. Use --method simulate.")
    with progress_bar("slots simulated", None, progress) as report:
        done = 0.0

        def count(slots: float) -> None:
            nonlocal done
            report(done := done + slots)

        return split_findings(network, Splitter(workers, count, request.trials), request.horizon)
