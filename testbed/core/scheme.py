"""What a scheme is: a rule for the sensors and a rule for the fusion center.

Rules work on arrays with a row for each independent copy of the network and a column for each sensor.
A run is one copy; Monte Carlo is thousands. A rule keeps nothing on `self` that changes: all it must
remember goes in `memory`, which the testbed restarts after an alarm, checkpoints and restores.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws import Laws

Memory = dict[str, NDArray[Any]]
Payload = Literal["reading", "statistic", "bit"]

MAX_STRATEGIES = 64


@dataclass(frozen=True)
class Sensors:
    """The sensors that a scheme or a rule serves: all of a network, or one actor's share."""

    ids: Ints
    """Their numbers in the network, from 0, ascending. Index the scheme's per-sensor arrays with them."""
    network_size: int
    laws: Laws
    """`laws.llr(readings)` is ln f1/f0, by column."""
    loss: Floats
    """Each sensor's long-run chance that a packet it sends does not arrive in time."""

    def take(self, part: Ints | slice) -> "Sensors":
        return Sensors(self.ids[part], self.network_size, self.laws.take(part), self.loss[part])


@dataclass
class Observation:
    """What the sensors know in one slot. Arrays have shape (copies, sensors), or broadcast to it."""

    reading: Floats
    """NaN where the reading is missing, or impossible under both laws. Such a sensor sends nothing."""
    llr: Floats
    """ln f1/f0 of the reading; 0 where there is none."""
    strategy: Ints
    """The index that each sensor last heard."""
    told: Floats | None
    """The value of a broadcast heard since the last slot, NaN for a sensor that heard none; or None."""
    coins: Callable[[], Floats]
    """Seeded uniform draws, one for each sensor. Every call in a slot gives the same ones."""


@dataclass
class Packets:
    """What the sensors send in one slot. Arrays have shape (copies, sensors)."""

    send: Mask
    value: Floats
    """Read only where `send` is set. A bit is +1 or -1."""
    earlier: Floats | None = None
    """Older readings to send along, shape (copies, sensors, L). The newest is last."""
    earlier_count: Ints | None = None
    """How many of the last entries of `earlier` each packet carries."""
    skipped: Mask | None = None
    """Sensors that took no reading, and so spent no energy on one."""


@dataclass
class Reception:
    """What reached the fusion center in one slot. Arrays have shape (copies, sensors), or broadcast to it."""

    sensors: Sensors
    heard: Mask
    value: Floats
    """NaN where nothing was heard."""
    strategy: Ints
    """The index that each sensor is taken to have used."""
    absent: Mask | None = None
    """Sensors that are dead, detached or without a reading. Their silence means nothing."""
    earlier: Floats | None = None
    """As in `Packets`, and NaN beyond each packet's count. L may vary from slot to slot."""
    earlier_count: Ints | None = None

    @cached_property
    def silent(self) -> Mask:
        """Sensors that are there and were not heard."""
        return ~self.heard if self.absent is None else ~(self.heard | self.absent)

    @cached_property
    def llr(self) -> Floats:
        """ln f1/f0 of each value heard, taken as a reading; 0 elsewhere."""
        llr = self.sensors.laws.llr(self.value)
        return np.where(np.isnan(llr), 0.0, llr)


@dataclass
class Decision:
    """What the fusion center concludes from one slot. Arrays have shape (copies,)."""

    statistic: Floats
    """The alarm is raised when this reaches the threshold."""
    strategy: Ints | None = None
    """The index for the next slot, broadcast if it changed. None keeps it."""
    value: Floats | None = None
    """A number to send along if the index is broadcast; NaN for none. Sensors see it as `told`."""
    shares: Floats | None = None
    """Each sensor's part in the statistic, shape (copies, sensors), to name those behind an alarm."""
    age: Ints | None = None
    """For how many slots, this one included, the statistic has been building. None: since it was last 0."""


class SensorRule(Protocol):
    def start(self) -> Mapping[str, ArrayLike]:
        """One sensor's memory at the start and after an alarm. Each entry gets axes (copies, sensors)."""
        return {}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        """Decide what to send, and update `memory`. No column may depend on another."""


class FusionRule(Protocol):
    def start(self) -> Mapping[str, ArrayLike]:
        """The memory at the start and after an alarm. Each entry gets a leading axis of copies."""
        return {}

    def step(self, memory: Memory, received: Reception) -> Decision:
        """Weigh one slot, and update `memory`."""


class Scheme(ABC):
    """Makes the two rules for one network.

    It is built as `Scheme(sensors, **keys)`, from the keys of the scenario's `[detector]` table that its
    constructor names. It raises `ScenarioError` for values that it cannot work with.
    """

    name: str
    """What `scheme = "..."` calls it."""
    payload: Payload = "reading"
    """What a packet's value is, which sets its size on the wire."""
    strategies: int = 1
    """How many strategy indexes there are. Sensors start at the last; with more than one, they listen."""
    tunable: str | None = None
    """A positive key that sets how much is sent. `design` and `compare` adjust it to meet a budget."""

    @abstractmethod
    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        """The rule for some of the sensors. It is pickled and sent to their actor."""

    @abstractmethod
    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        """The rule for the fusion center, which serves all the sensors."""
