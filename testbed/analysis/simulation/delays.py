"""The figures under a change: from trials with a change in slot 1, and trials with a late one."""

from math import ceil

import numpy as np

from testbed.analysis.metrics import QUANTILES, Estimate, Findings, chance, mean
from testbed.analysis.simulation.trials import Trials
from testbed.core.arrays import Ints
from testbed.core.network import Network

_SETTLING_DELAYS = 4
_SETTLING_SLOTS, _LONGEST_SETTLING = 50, 20_000
_NAMES = {"delay": "delay", "steady_state_delay": "steady-state delay"}


def settling_slots(fresh: Trials) -> float:
    """By when the start is forgotten."""
    climb = 0 if is_cut(fresh) else _SETTLING_DELAYS * fresh.delay().value
    return float(max(_SETTLING_SLOTS, climb, memory_slots(fresh.network)))


def memory_slots(network: Network) -> float:
    """As the scheme declares. Otherwise a sensor's own sum builds up in about 1 / its divergence."""
    if network.scheme.settling_slots or not network.sensors_remember:
        return network.scheme.settling_slots
    return float(min(3 / np.median(network.sensors.laws.divergences()[0]), _LONGEST_SETTLING))


def is_cut(trials: Trials) -> bool:
    """Whether some trials ended with no alarm while the change was still there."""
    span = trials.network.change_span
    return bool(trials.cut_short) and (span is None or trials.delays.max() < span)


def delay_findings(fresh: Trials, late: Trials) -> Findings:
    network, span = fresh.network, fresh.network.change_span
    sets = {"delay": fresh, "steady_state_delay": late}
    cut = {key: trials for key, trials in sets.items() if is_cut(trials)}
    bounds = list(cut)
    notes = [trials.cut_note(f"the {_NAMES[key]} is only a lower bound") for key, trials in cut.items()]
    estimates = {"delay": mean(_counted(fresh)) if _counted(fresh).size > 1 else fresh.delay()}
    if _counted(late).size > 1:
        estimates["steady_state_delay"] = mean(_counted(late))
    else:
        did = "caught" if span else "reached"
        notes.append(f"Too few trials {did} the late change for a steady-state delay. Raise --trials.")
    if span:
        estimates["catch_chance"] = chance(fresh.alarmed)
        if is_cut(fresh):
            bounds.append("catch_chance")
        elif _counted(fresh).size > 1:
            notes.append(
                f"The change passes in {span:,} slots. Delays are those of the trials that caught it."
            )
        else:
            estimates["delay"] = Estimate(estimates["delay"].value, 0.0)
            bounds.append("delay")
            notes.append(f"The change passes in {span:,} slots, and too few trials caught it for a delay.")
    if network.link and network.link.has_deaths:
        notes.append(
            f"Sensors die, so nothing is steady: that delay is for a change at slot "
            f"{late.network.change_slot:,}. A trial in which all have died can never end."
        )
    return Findings(
        estimates=estimates,
        details={
            "scheme": network.scheme.name,
            "threshold": network.threshold,
            "delay_is_worst_case": _fresh_start_is_worst(network),
            "delay_quantiles": _quantiles(fresh),
            "delay_trials": fresh.slots.size,
        },
        stopping_times={"change": fresh.stopping_times(), "late_change": late.stopping_times()},
        cut_short=sum(trials.cut_short for trials in cut.values()),
        lower_bounds=bounds,
        notes=notes,
    )


def _counted(trials: Trials) -> Ints:
    """The delays, rising. Trials that missed a passing change have none, and would be the last."""
    delays = np.sort(trials.delays)
    return delays if is_cut(trials) else delays[: delays.size - trials.cut_short]


def _quantiles(fresh: Trials) -> dict[str, int | None]:
    delays, known = _counted(fresh), np.count_nonzero(fresh.alarmed)
    ranks = {share: ceil(round(float(share) * delays.size, 6)) for share in QUANTILES}
    return {share: int(delays[rank - 1]) if 0 < rank <= known else None for share, rank in ranks.items()}


def _fresh_start_is_worst(network: Network) -> bool:
    """Known to hold for plain CuSum on any censored readings, and for the paper's rule."""
    scheme, link, world = network.scheme, network.link, network.world
    if not scheme.plain_ladder or (link and link.beyond_independent_loss):
        return False
    if world and (world.noise.memory or world.change.stagger or world.change.lasts):
        return False
    return scheme.strategies == 1 or bool(
        scheme.strategies == 2 and network.ladder.resets and network.affected.all() and not world
    )
