"""What an evaluation finds, whether it was solved exactly or simulated."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal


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
