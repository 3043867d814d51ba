"""The [detector] keys that belong to one scheme alone: their checks, and where a design looks for them."""

from math import sqrt
from typing import Any

import numpy as np

from testbed.core.scheme import SearchSpace, Sensors
from testbed.errors import ScenarioError

LARGEST = 1e6


def positive(key: str, value: object, or_zero: bool = False, most: float = LARGEST) -> float:
    number = _number(key, value)
    if not (0 < number <= most or (or_zero and number == 0)):
        least = "at least 0" if or_zero else "above 0"
        raise _wrong(key, f"{least} and at most {most:,.0f}", value)
    return float(number)


def count(key: str, value: object, most: int) -> int:
    number = _number(key, value)
    if not 1 <= number <= most or number % 1:
        raise _wrong(key, f"a whole number from 1 to {most:,}", value)
    return int(number)


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise _wrong(key, "a number, without quotes", value)
    return value.item() if isinstance(value, np.generic) else value


def _wrong(key: str, wanted: str, value: object) -> ScenarioError:
    return ScenarioError(f"detector.{key}: must be {wanted}, not {value!r:.60}. Correct it.")


def llr_spread(sensors: Sensors) -> float:
    """About the standard deviation of one reading's log-likelihood ratio."""
    return sqrt(np.median(np.add(*sensors.laws.divergences())))


def local_level_space(sensors: Sensors, **more: Any) -> SearchSpace:
    """For a key that is a level with which each sensor compares its own sum of log-likelihood ratios."""
    spread = llr_spread(sensors)
    return SearchSpace(start=2, low=min(spread, 1) / 2, high=100 * max(spread, 1), **more)
