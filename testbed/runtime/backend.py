"""What a back end does for the driver: carry messages between the core's two sides, a leg at a time."""

from dataclasses import dataclass
from typing import Protocol

from testbed.core.arrays import Floats
from testbed.core.scheme import Memory
from testbed.results.journal import Trace
from testbed.results.result import ActorInfo


@dataclass(frozen=True)
class Leg:
    """A stretch of slots. Between legs the driver writes the trace, shows progress and heeds Ctrl-C."""

    slots: range
    stop_at_alarm: bool
    readings: Floats | None = None
    """Shape (slots, sensors). None simulates them."""


class Backend(Protocol):
    sensor_actors: int = 1
    """Among how many the sensors are split."""

    def advance(self, leg: Leg) -> Trace: ...

    def counts(self, slots: int) -> Memory:
        """What `Account` needs, after `slots` slots in all."""

    def snapshot(self) -> Memory:
        """The whole state between two legs. A back end of the same layout can start from it."""

    def actors(self) -> list[ActorInfo]: ...
