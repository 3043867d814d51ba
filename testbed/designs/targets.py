"""What a design is asked for, and the reasons why some requests cannot be met."""

from dataclasses import dataclass
from math import inf

from testbed.analysis.metrics import Evaluation
from testbed.core.arrays import to_digits
from testbed.designs.simulated.experiments import FEWEST_ALARMS
from testbed.errors import InputError, as_count, as_number, count_or_none

MOST_STRATEGIES = 16
MOST_TRIALS = 100_000
LONGEST_ARLFA = 1e30
LOWEST_RATE = 1e-6
LOWEST_FEEDBACK_RATE = 1e-9


@dataclass(frozen=True)
class Targets:
    arlfa: float
    rate: float | None = None
    feedback_rate: float | None = None

    def __post_init__(self) -> None:
        as_number("--arlfa", self.arlfa)
        for flag, rate in (("--rate", self.rate), ("--feedback-rate", self.feedback_rate)):
            as_number(flag, 0 if rate is None else rate)
        if not 1 < self.arlfa <= LONGEST_ARLFA:
            raise InputError(
                f"--arlfa must be above 1 and at most {LONGEST_ARLFA:g}, not {self.arlfa:g}: it is the mean "
                "number of slots to a false alarm, and no alarm comes before slot 1."
            )
        if self.rate is not None and not LOWEST_RATE <= self.rate <= 1:
            raise InputError(
                f"--rate must be from {LOWEST_RATE:g} to 1, not {self.rate:g}: it is the share of readings "
                "sent. A sensor sends at most one packet a slot, and nothing can be detected without any."
            )
        if self.feedback_rate and not LOWEST_FEEDBACK_RATE <= self.feedback_rate < inf:
            raise InputError(
                f"--feedback-rate must be at least {LOWEST_FEEDBACK_RATE:g} broadcasts a slot, not "
                f"{self.feedback_rate:g}. For no broadcasts, use --scheme censored."
            )

    def met_by(self, found: Evaluation) -> bool:
        """Even if each figure is off by its whole error."""
        return (
            found.arlfa - found.arlfa_error >= self.arlfa
            and min(found.send_rate + found.send_rate_error, 1) <= (self.rate or 1)
            and found.feedback_rate + found.feedback_rate_error <= (self.feedback_rate or inf)
        )


def as_levels(levels: int) -> int:
    cure = "It counts strategies: for a single one, use --scheme censored."
    return as_count("--levels", levels, 2, MOST_STRATEGIES, cure)


def as_trials(trials: int | None) -> int | None:
    """The false alarms that a design by simulation is to rest on."""
    return count_or_none("--trials", trials, FEWEST_ALARMS, MOST_TRIALS)


def significant(value: float) -> float:
    """Short enough to read in a scenario file, and long enough to change no figure by more than 1e-4."""
    return to_digits(value, 6)
