"""The figures of merit that an evaluation finds, and estimates of them with their standard errors."""

from dataclasses import asdict, dataclass, field
from math import inf, sqrt
from typing import Any, Literal, NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A detector's figures of merit. Each `..._error` is an error estimate if exact, or a standard error."""

    method: Literal["exact", "simulate"]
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
    """Simulated trials with no change."""
    delay_trials: int | None = None
    cut_short: int = 0
    """Trials that ended before an alarm."""
    lower_bounds: list[str] = field(default_factory=list)
    """The figures that are only lower bounds."""
    converged: bool = True
    """False if the exact solver ran out of refinements. The errors and `notes` then say how far it got."""
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)


class Estimate(NamedTuple):
    value: float
    error: float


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
