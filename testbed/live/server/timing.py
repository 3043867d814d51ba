"""When slots close."""

from dataclasses import dataclass
from math import isfinite

from testbed.errors import InputError, as_number, count_or_none

SHORTEST_SLOT_MS = 1.0


@dataclass(frozen=True, kw_only=True)
class Timing:
    slot_ms: float | None = None
    """The length of a slot on the wall clock. None is lockstep."""
    heartbeat: float = 10.0
    """Seconds between a quiet source's heartbeats, on the wall clock."""
    patience: float = 10.0
    """Seconds for which a source whose stream broke is waited for."""
    quorum: int | None = None
    """How many sensors must have a source before lockstep begins. None is all."""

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
