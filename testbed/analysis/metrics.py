"""The figures of merit that an evaluation finds, and estimates of them with their standard errors."""

from copy import deepcopy
from dataclasses import dataclass, field, fields
from math import inf, sqrt
from typing import Any, Literal, NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.display import Shown

QUANTILES = ("0.5", "0.9", "0.99")


class Estimate(NamedTuple):
    value: float
    error: float


class StoppingTimes(NamedTuple):
    """One set of trials. Arrays are by trial, and trial 0 is `testbed run` with that change slot."""

    change_slot: int | None
    slots: Ints
    """The slot of each trial's alarm, or else its last."""
    alarmed: Mask


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A part of an evaluation: what was found without a change, or what was found with one."""

    estimates: dict[str, Estimate]
    details: dict[str, Any] = field(default_factory=dict)
    """Other fields of `Evaluation`."""
    stopping_times: dict[str, StoppingTimes] = field(default_factory=dict)
    cut_short: int = 0
    lower_bounds: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Evaluation(Shown):
    """A detector's figures of merit. Each `..._error` is an error estimate if exact, or a standard error."""

    method: Literal["exact", "simulate", "split"]
    scheme: str
    threshold: float

    arlfa: float
    """Mean slots to an alarm when nothing changes."""
    arlfa_error: float
    delay: float
    """Mean slots from the change to the alarm, counting both."""
    delay_error: float
    delay_is_worst_case: bool
    """True if `delay` is from the worst state of the statistic (Lorden's), False if from a fresh start."""
    steady_state_delay: float | None
    """The delay for a late change, given no alarm before it."""
    steady_state_delay_error: float | None
    send_rate: float
    """Packets for each sensor and slot while nothing changes."""
    send_rate_error: float
    feedback_rate: float
    """Broadcasts a slot while nothing changes."""
    feedback_rate_error: float

    delay_quantiles: dict[str, int | None] | None = None
    """The slots within which these shares of the changes are noticed; None if trials were cut before."""
    catch_chance: float | None = None
    """Of an alarm before a passing change is over. The delays are then those of the changes caught."""
    catch_chance_error: float | None = None

    horizon: int | None = None
    false_alarm_chance: float | None = None
    """The chance of a false alarm within `horizon` slots of a fresh start."""
    false_alarm_chance_error: float | None = None

    bytes_per_slot: float | None = None
    """This and the next three are for each sensor and slot while nothing changes, and only simulated."""
    bytes_per_slot_error: float | None = None
    joules_per_slot: float | None = None
    joules_per_slot_error: float | None = None
    reading_rate: float | None = None
    """Readings taken."""
    reading_rate_error: float | None = None
    carried_rate: float | None = None
    """Readings carried by packets."""
    carried_rate_error: float | None = None

    trials: int | None = None
    """Simulated trials with no change, or replicates of splitting."""
    delay_trials: int | None = None
    cut_short: int = 0
    """Trials that ended before an alarm."""
    lower_bounds: list[str] = field(default_factory=list)
    """The figures that are only lower bounds."""
    converged: bool = True
    """False if the exact solver ran out of refinements, or splitting cannot be trusted. See `notes`."""
    notes: list[str] = field(default_factory=list)

    stopping_times: dict[str, StoppingTimes] = field(default_factory=dict, repr=False, compare=False)
    """The simulated trials, under "no_change", "change" and "late_change". They are not in `to_dict`."""
    _quiet: Findings | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {key.name: deepcopy(getattr(self, key.name)) for key in fields(Evaluation) if key.repr}


def joined(quiet: Findings, changed: Findings) -> Evaluation:
    figures: dict[str, Any] = dict.fromkeys(("steady_state_delay", "steady_state_delay_error"))
    for name, (value, error) in (quiet.estimates | changed.estimates).items():
        figures |= {name: value, f"{name}_error": error}
    bounds = [*quiet.lower_bounds, *changed.lower_bounds]
    return Evaluation(
        **figures | quiet.details | changed.details,
        cut_short=quiet.cut_short + changed.cut_short,
        lower_bounds=sorted(bounds, key=lambda key: key == "false_alarm_chance"),
        notes=[*quiet.notes, *changed.notes],
        stopping_times=quiet.stopping_times | changed.stopping_times,
        _quiet=quiet,
    )


def without_change(found: Evaluation) -> Findings:
    """The part that holds for the same detector under any other change."""
    if found._quiet:
        return found._quiet
    names = ("arlfa", "send_rate", "feedback_rate", *(["false_alarm_chance"] if found.horizon else []))
    return Findings(
        estimates={name: Estimate(getattr(found, name), getattr(found, f"{name}_error")) for name in names},
        details={"method": "simulate", "horizon": found.horizon, "converged": found.converged},
        lower_bounds=[name for name in found.lower_bounds if name in names],
        notes=["The ARLFA and the rates are exact. Only the delays were simulated."],
    )


def mean(values: Floats | Ints) -> Estimate:
    """Needs at least one value. One alone has an infinite error."""
    error = float(values.std(ddof=1)) / sqrt(values.size) if values.size > 1 else inf
    return Estimate(float(values.mean()), error)


def ratio(amounts: Floats | Ints, exposures: Floats | Ints) -> Estimate:
    """Total over total. The mean of each trial's own ratio would give short trials too much weight."""
    value = float(amounts.sum() / exposures.sum())
    return Estimate(value, mean(amounts - value * exposures).error / float(exposures.mean()))


def chance(happened: Mask) -> Estimate:
    """The error is Agresti and Coull's, which is not 0 when the event was never seen."""
    tempered = (np.count_nonzero(happened) + 2) / (happened.size + 4)
    return Estimate(float(happened.mean()), sqrt(tempered * (1 - tempered) / (happened.size + 4)))
