"""The figures without a change: the ARLFA, and what the network spends meanwhile."""

from testbed.analysis.metrics import Estimate, Findings, chance
from testbed.analysis.simulation.delays import is_cut, settling_slots
from testbed.analysis.simulation.trials import Trials


def plain_findings(quiet: Trials, fresh: Trials, horizon: int | None, cut_by_caller: bool) -> Findings:
    """`fresh` tells how soon the start is forgotten."""
    continued = _can_continue(quiet, fresh)
    estimates = {"arlfa": quiet.arlfa() if continued else quiet.run_length(), **rates(quiet)}
    cut_short = 0 if continued and cut_by_caller else quiet.cut_short
    bounds = ["arlfa"] if cut_short and not continued else []
    verdict = "is only a lower bound" if bounds else "continues them at the late rate of alarms"
    if horizon:
        estimates["false_alarm_chance"] = chance(quiet.alarmed & (quiet.slots <= horizon))
        if quiet.cut_short and quiet.slots.max() < horizon:
            bounds.append("false_alarm_chance")
    return Findings(
        estimates=estimates,
        details={"method": "simulate", "horizon": horizon, "trials": quiet.slots.size},
        stopping_times={"no_change": quiet.stopping_times()},
        cut_short=cut_short,
        lower_bounds=bounds,
        notes=[quiet.cut_note(f"the ARLFA {verdict}")] if cut_short else [],
    )


def rates(quiet: Trials) -> dict[str, Estimate]:
    return {
        "send_rate": quiet.send_rate(),
        "feedback_rate": quiet.feedback_rate(),
        "bytes_per_slot": quiet.rate("bytes_up", "bytes_down"),
        "joules_per_slot": quiet.joules(),
        "reading_rate": quiet.rate("readings_taken"),
        "carried_rate": quiet.rate("readings_carried"),
    }


def _can_continue(quiet: Trials, fresh: Trials) -> bool:
    """Whether false alarms had settled to a rate, and shown it, before their trials were cut short."""
    link = quiet.network.link
    if not quiet.cut_short or is_cut(fresh) or (link and link.has_deaths):
        return False
    settled = quiet.slots.max() >= 3 * settling_slots(fresh)
    arlfa = quiet.arlfa()
    return bool(settled or quiet.alarmed.mean() > 0.9) and arlfa.error < arlfa.value / 3
