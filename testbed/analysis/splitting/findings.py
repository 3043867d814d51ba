"""The figures without a change, for a detector whose false alarms are too rare to wait for."""

from math import inf

import numpy as np

from testbed.analysis.metrics import Estimate, Findings
from testbed.analysis.simulation.false_alarms import rates
from testbed.analysis.simulation.trials import Trials, run_trials, workers_for
from testbed.analysis.splitting.effort import Splitter, is_drifting
from testbed.analysis.splitting.replicates import TRUSTED, Replicates
from testbed.analysis.workers import Workers
from testbed.core.evidence import on_grid
from testbed.core.network import Network

_THRESHOLDS = 96
"""Lower thresholds are watched too: they tell whether the detector's own can be trusted."""
_ENDLESS = 1e33
_RATE_READINGS = 10_000_000
_RATE_TRIALS = (16, 20_000)


def split_findings(
    network: Network, splitter: Splitter, horizon: int | None = None, enough: float = inf
) -> Findings:
    """An ARLFA beyond `enough` may be left as a lower bound."""
    threshold = float(on_grid(network.threshold))
    lower = np.arange(1.0, min(threshold, _THRESHOLDS))
    survey = splitter.survey(network, np.union1d(lower, np.linspace(0, threshold, _THRESHOLDS + 1)[1:]))
    found = splitter.measure(survey, enough, 0.1 if _is_endless(survey) else 1.0, horizon=horizon or 0)
    doubts = _doubts(found)
    is_bound = found.doubt[-1] > TRUSTED
    estimates = {"arlfa": Estimate(found.at_least(), 0.0) if is_bound else found.estimate(-1)}
    quiet = long_run(network, found.layout.quarter, estimates["arlfa"].value, splitter.workers)
    if horizon:
        value, error = found.false_alarm_chance()
        estimates["false_alarm_chance"] = Estimate(max(value - 2 * error * is_bound, 0.0), error)
    return Findings(
        estimates=estimates | rates(quiet),
        details={"method": "split", "horizon": horizon, "trials": len(found), "converged": not doubts},
        lower_bounds=[*estimates] if is_bound else [],
        notes=doubts,
    )


def long_run(network: Network, quarter: int, arlfa: float, workers: Workers, share: float = 1.0) -> Trials:
    """Plain trials of four quarters, whose counts go on at their late rates until they last `arlfa`."""
    count = int(np.clip(share * _RATE_READINGS / (4 * quarter * network.size), *_RATE_TRIALS))
    workers = workers_for(count * 4 * quarter * network.size, workers)
    early, whole = (
        run_trials(network, range(count), change_slot=None, max_slots=slots, workers=workers).ends
        for slots in (quarter, 4 * quarter)
    )
    late = {name: whole[name] - early[name] for name in whole.keys() - {"trial", "statistic"}}
    times = (arlfa * count - whole["slot"].sum()) / late["slot"].sum() if late["slot"].any() else 0.0
    # In sixteenths, which add without rounding: a scheme that sends everything keeps a rate of exactly 1.
    times = round(16 * min(max(times, 0.0), 2.0**16)) / 16
    return Trials(network, whole | {name: whole[name] + times * more for name, more in late.items()})


def _is_endless(found: Replicates) -> bool:
    """Whether copies climbed to the last level, and found the threshold higher still."""
    return bool(found.arlfa[-1] == inf and found.arlfa[found.arlfa < inf].max(initial=0) > _ENDLESS)


def _doubts(found: Replicates) -> list[str]:
    if _is_endless(found):
        return [f"The ARLFA is only a lower bound: splitting stops at about {_ENDLESS:g} slots."]
    if found.doubt[-1] > TRUSTED:
        arlfa, known = found.arlfa[-1], found.reach(doubt=TRUSTED)
        seen = f"suggest about {arlfa:.1g}, but disagree" if arlfa < inf else "saw no false alarm"
        why = "The statistic may reach its threshold in a jump, which splitting cannot favour."
        if found.doubt[known] <= TRUSTED:
            why = f"They agree up to a threshold of {found.layout.thresholds[known]:.3g}. {why}"
        return [
            f"Splitting cannot be trusted here, so the ARLFA is only a lower bound: {len(found):,} "
            f"replicates {seen}. {why} A larger --trials allows more work."
        ]
    if is_drifting(found):
        return [
            f"Splitting cannot be trusted here: the rate of false alarms was still "
            f"{'rising' if found.drift().value > 0 else 'falling'} after {found.layout.slots:,} slots, and "
            "the ARLFA takes it to be steady by then. Use --method simulate with a large --max-slots."
        ]
    return []
