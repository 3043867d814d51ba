"""What a user asks of `fit`."""

from dataclasses import dataclass
from math import isfinite
from typing import Literal, get_args

from testbed.errors import InputError, as_count, as_number, check_choice

Direction = Literal["both", "up", "down"]

DEFAULT_SHIFT = 2.0
DEFAULT_ARLFA = 10_000.0
DEFAULT_CLIP = 4.0
SHIFTS = (0.05, 100.0)
ARLFAS = (10.0, 1e15)
LEAST_RATE = 1e-4


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    shift: float
    """In standard deviations of the readings."""
    direction: Direction
    arlfa: float
    rate: float
    whiten: bool
    clip: float
    """In standard deviations of the residuals; 0 for none."""
    follow: bool
    seed: int
    learn: bool = False

    def __post_init__(self) -> None:
        for name in ("shift", "arlfa", "rate", "clip"):
            as_number(f"--{name}", getattr(self, name))
        check_choice("direction", self.direction, get_args(Direction))
        if not SHIFTS[0] <= self.shift <= SHIFTS[1]:
            raise InputError(
                f"--shift must be from {SHIFTS[0]:g} to {SHIFTS[1]:g} standard deviations, "
                f"not {self.shift:g}. For a fall, add --direction down."
            )
        if not ARLFAS[0] <= self.arlfa <= ARLFAS[1]:
            raise InputError(
                f"--arlfa must be from {ARLFAS[0]:g} to {ARLFAS[1]:g} slots, not {self.arlfa:g}."
            )
        if not LEAST_RATE <= self.rate <= 1:
            raise InputError(f"--rate must be from {LEAST_RATE:g} to 1, not {self.rate:g}.")
        if self.clip != 0 and not (isfinite(self.clip) and self.clip >= 2):
            raise InputError(
                f"--clip must be 2 standard deviations or more, or 0 for none, not {self.clip:g}."
            )
        if self.learn and not (self.direction == "both" and self.whiten and self.follow):
            raise InputError(
                "--learn watches both ways, whitens and follows the level. "
                "Drop --direction, --no-whiten and --no-follow, or drop --learn."
            )
        object.__setattr__(self, "seed", as_count("--seed", self.seed, 0, 2**63 - 1))
