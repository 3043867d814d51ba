"""Successive slots of a recording."""

from dataclasses import dataclass

from testbed.core.arrays import Floats, Mask


@dataclass(frozen=True)
class Chunk:
    first_slot: int
    """Slots count from 1, as data rows do."""
    readings: Floats
    """Shaped (slots, sensors), with NaN for a missing reading. Never infinite."""
    times: list[str] | None
    """Each slot's time as the file spells it, or None if the file has no time column."""
    labels: Mask | None
    """Whether each slot is labelled as changed, or None if no label column was asked for."""
