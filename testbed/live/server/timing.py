"""When slots close."""

from dataclasses import dataclass
from math import isfinite

from testbed.errors import InputError, as_number, count_or_none
from testbed.tables.slots import Grid, spell_duration

SHORTEST_SLOT_MS = 1.0
USUAL_LATENESS = 10.0
"""Seconds; or two periods, if those are longer."""


@dataclass(frozen=True, kw_only=True)
class Timing:
    """With neither `slot_ms` nor `grid`, it is lockstep."""

    slot_ms: float | None = None
    """The length of a slot on the wall clock."""
    grid: Grid | None = None
    """The slots of the event clock."""
    lateness: float | None = None
    """Seconds after its end for which a slot of the event clock still takes readings."""
    heartbeat: float = 10.0
    """Seconds between a quiet source's heartbeats, at most."""
    patience: float = 10.0
    """Seconds for which a source whose stream broke is waited for."""
    quorum: int | None = None
    """How many sensors must have a source before the first slot closes. None is all."""

    def __post_init__(self) -> None:
        for flag, value, least in (
            ("--slot-ms", self.slot_ms, SHORTEST_SLOT_MS),
            ("--heartbeat", self.heartbeat, 0.01),
            ("--patience", self.patience, 0),
        ):
            if value is not None and not (isfinite(as_number(flag, value)) and value >= least):
                raise InputError(f"{flag} must be a finite number of at least {least:g}, not {value}.")
        object.__setattr__(self, "quorum", count_or_none("--quorum", self.quorum, least=1))
        if self.slot_ms and self.quorum:
            raise InputError(
                "--quorum is for lockstep: the wall clock waits for nobody. Drop one of the two."
            )
        if self.slot_ms and self.grid:
            raise InputError("--slot-ms is the wall clock, and --period the event clock. Choose one.")
        if self.lateness is not None and not self.grid:
            raise InputError("--lateness is for the event clock. Give --period too.")
        if self.grid and self.grid.period * 1000 < SHORTEST_SLOT_MS:
            raise InputError(f"--period must be at least {SHORTEST_SLOT_MS:g}ms for a server. Raise it.")

    @property
    def allowance(self) -> float:
        """The lateness in force."""
        if self.lateness is None and self.grid:
            return max(USUAL_LATENESS, 2 * self.grid.period)
        return self.lateness or 0.0

    def __str__(self) -> str:
        if self.grid:
            period, lateness = spell_duration(self.grid.period), spell_duration(self.allowance)
            return f"on the event clock, in slots of {period} with a lateness of {lateness}"
        return f"in slots of {self.slot_ms:g} ms" if self.slot_ms else "in lockstep"
