"""A detector's figures, from three sets of trials: no change, a change at once, and a late change."""

from math import ceil, inf

from testbed.analysis.metrics import Evaluation, Findings, joined, without_change
from testbed.analysis.simulation.delays import delay_findings, settling_slots
from testbed.analysis.simulation.effort import Effort, Plan, plan, plan_delays, thinned
from testbed.analysis.simulation.false_alarms import plain_findings
from testbed.analysis.simulation.trials import Trials, run_trials
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.network import Network
from testbed.progress import progress_bar


def simulate(
    network: Network,
    trials: int | None = None,
    *,
    max_slots: int | None = None,
    delay_trials: int | None = None,
    horizon: int | None = None,
    quiet: Trials | None = None,
    known: Evaluation | Findings | None = None,
    quiet_plan: Plan | None = None,
    workers: Workers = LOCAL,
    progress: bool = False,
) -> Evaluation:
    """`trials` is the number in each set, unless `delay_trials` says otherwise for the two with a change.

    `quiet` holds trials without a change that the caller has run, and may have meant to be cut short.
    `quiet_plan` is theirs, if the caller has made it. Only the delays are simulated if the rest is `known`,
    as from an evaluation of the same detector under another change.
    """

    def run(what: str, chosen: Plan, change_slot: int | None) -> Trials:
        with progress_bar(f"trials {what}", chosen.trials, progress) as report:
            return run_trials(
                network,
                range(chosen.trials),
                change_slot=change_slot,
                max_slots=chosen.max_slots + (change_slot or 1) - 1,
                workers=workers,
                report=report,
            )

    with_change = plan_delays(network, Effort(delay_trials or trials, max_slots))
    fresh = run("with a change", with_change, 1)
    if known:
        false_alarms = known if isinstance(known, Findings) else without_change(known)
        arlfa = inf if "arlfa" in false_alarms.lower_bounds else false_alarms.estimates["arlfa"].value
    else:
        planned = quiet is not None
        if quiet is None:
            quiet = run(
                "without a change", quiet_plan or plan(network, None, Effort(trials, max_slots)), None
            )
        false_alarms, arlfa = plain_findings(quiet, fresh, horizon, planned), quiet.arlfa().value
    # A change later than the ARLFA would be reached by too few trials.
    late_slot = ceil(min(settling_slots(fresh), arlfa))
    late = run(
        "with a late change", with_change if trials else thinned(with_change, network, late_slot), late_slot
    )
    return joined(false_alarms, delay_findings(fresh, late))
