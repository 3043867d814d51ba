"""Successive slots of a recording."""

from dataclasses import dataclass
from typing import NamedTuple

from testbed.core.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Chunk:
    first_slot: int
    """Slots count from 1, as data rows do."""
    readings: Floats
    """Shaped (slots, sensors), with NaN for a missing reading. Never infinite."""
    times: list[str] | None
    """Each slot's time as the file spells it, empty if it has no row; or None without a time column."""
    labels: Mask | None
    """Whether each slot is labelled as changed, or None if no label column was asked for."""
    moments: Floats | None = None
    """The times in seconds, with NaN for one that cannot be read. With a period, the slots' starts."""


class Timed(NamedTuple):
    """Readings one by one, each with its time in seconds and its sensor's position among those asked for."""

    moments: Floats
    sensors: Ints
    values: Floats
    """NaN is no reading, but shows that the time has come."""
