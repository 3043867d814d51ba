"""What a scheme is: a rule for the sensors and a rule for the fusion center.

Rules work on arrays with a row for each independent copy of the network and a column for each sensor.
A run is one copy; Monte Carlo is thousands. A rule keeps nothing on `self` that changes: all it must
remember goes in `memory`, which the testbed restarts after an alarm, checkpoints and restores.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws import Laws, QuietReadings

Memory = dict[str, NDArray[Any]]
Payload = Literal["reading", "statistic", "bit"]

MAX_STRATEGIES = 64
MAX_BACKLOG = 1024
MAX_READINGS_HELD = 2**26
"""By all the sensors of a network together."""
ACCEPTED = 2
"""In `Decision.directions`, ± this says that the sensor has taken what it now reads as normal."""

_RULES = ("sensor_rule", "fusion_rule")
_TRUE_OF_RULES = {
    "plain_ladder": _RULES,
    "most_earlier": ("sensor_rule",),
    "censoring_table": ("sensor_rule",),
    "score_table": ("sensor_rule",),
    "full_rate_twin": ("fusion_rule",),
}
"""Each declaration, and the rules that it is a statement about."""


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
    history: Floats | None = None
    """The memory with which each sensor of `learning` starts, a row each; None if no group has one."""

    def take(self, part: Ints | slice) -> "Sensors":
        history = None if self.history is None else self.history[part]
        return Sensors(self.ids[part], self.network_size, self.laws.take(part), self.loss[part], history)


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
    missing: Mask | None = None
    """Those of the absent that said they had no reading. The others may be reading on, unheard."""
    coins: Callable[[], Floats] = lambda: np.full(1, 0.5)
    """A seeded uniform draw for each copy, shape (copies,). Every call in a slot gives the same ones."""
    threshold: float = -np.inf
    """Only to save work: below it, nobody reads a decision's `shares`, `age` and `directions`."""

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
    directions: Ints | None = None
    """Which way each sensor's readings moved, shape (copies, sensors): +1 up, -1 down, 0 if not known."""


class SensorRule(Protocol):
    """Either kind of rule may also have these two.

    - `lasting`: the names in its memory that an alarm leaves as they are.
    - `accept(memory, chosen)`: an operator has acknowledged an incident, so what these sensors now read is to
      count as normal. `chosen` is a mask shaped (copies, sensors). It is called between slots.

    A sensor rule may have two more.

    - `learns = True`: a feed keeps its `lasting` memory and its filter across restarts.
    - `expects(memory)`: how far from the middle of f0 each sensor's next reading is expected, for plots.
    """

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


@dataclass(frozen=True, kw_only=True)
class SearchSpace:
    """Where `design` looks for the value of a scheme's `tunable` key. The larger it is, the less is sent."""

    start: float
    low: float
    high: float
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Values for the scheme's other keys, where the scenario gives none."""
    variants: Sequence[Mapping[str, Any]] = ({},)
    """Values for other keys that are tried in turn."""
    scales_statistic: bool = False
    """The statistic moves in steps whose size follows the key, so the key also sets the ARLFA."""
    spends_budget: bool = False
    """Take the lowest value that meets the budget, even if a higher one is quicker on this change."""

    def __post_init__(self) -> None:
        if not (0 < self.low < self.high < np.inf and self.start > 0 and self.variants):
            raise ValueError("a SearchSpace needs 0 < low < high, a start above 0, and at least one variant")


class ScoreTable(NamedTuple):
    """For sensors that add up their readings' scores, and send the total when it has moved by `step`.

    A score lies on the broken line through the sensor's points, which is level beyond its ends. The points
    are sorted by sensor, then by reading.
    """

    step: float
    sensor: Ints
    reading: Floats
    score: Floats


class Scheme(ABC):
    """Makes the two rules for one network, and declares what else can be done with them.

    It is built as `Scheme(sensors, **keys)`, from the keys of the scenario's `[detector]` table that its
    constructor names. It raises `ScenarioError` for values that it cannot work with. Only `name` and the
    two rules are required. A subclass that replaces a rule loses what its parent declared about that rule.
    docs/own-scheme.md builds one step by step.
    """

    name: str
    """What `scheme = "..."` calls it."""
    payload: Payload = "reading"
    """What a packet's value is, which sets its size on the wire."""
    strategies: int = 1
    """How many strategy indexes there are. Sensors start at the last; with more than one, they listen."""
    tunable: str | None = None
    """A positive key that sets how much is sent. `design` and `compare` adjust it to meet a budget."""
    most_earlier: int | None = None
    """The longest backlog: how many earlier readings one packet may carry. None is all that memory allows."""
    plain_ladder: ClassVar[bool] = False
    """It is a `Ladder` with both rules unchanged, so it has exact figures and runs in blocks and relays."""
    compared_by_default: ClassVar[bool] = True
    """Whether `compare` enters it unasked. Not so for one that cannot be designed."""
    settling_slots: int = 0
    """How long after a fresh start its rates of false alarms and packets still change, where it knows."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for declaration, rules in _TRUE_OF_RULES.items():
            declarer = next(parent for parent in cls.__mro__ if declaration in vars(parent))
            if any(_replaces(cls, declarer, rule) for rule in rules):
                setattr(cls, declaration, vars(Scheme)[declaration])

    @abstractmethod
    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        """The rule for some of the sensors. It is pickled and sent to their actor."""

    @abstractmethod
    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        """The rule for the fusion center, which serves all the sensors."""

    def censoring_table(self, sensors: Sensors) -> Iterable[QuietReadings] | None:
        """For each strategy index, the readings that are held back; None if no table tells what is sent.

        The live service hands it to sensors that have no statistics library. It may be a generator.
        """
        return None

    def score_table(self, sensors: Sensors) -> ScoreTable | None:
        """In place of `censoring_table`, if the sensors send running totals. `sensors` may be any part."""
        return None

    def full_rate_twin(self, sensors: Sensors) -> "Scheme | None":
        """The same detector if every reading were sent, for `replay` to score beside it. None is CuSum."""
        return None

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace | None:
        """What a design may vary. With None it moves `tunable` either way from its present value."""
        return None


def _replaces(scheme: type, parent: type, rule: str) -> bool:
    inherited = getattr(parent, rule, None)
    return not getattr(inherited, "__isabstractmethod__", inherited is None) and (
        getattr(scheme, rule) is not inherited
    )


def forgotten(rule: SensorRule | FusionRule) -> Mapping[str, ArrayLike]:
    """The part of a rule's `start` that an alarm puts back: all but the names in its `lasting`, if any."""
    lasting = getattr(rule, "lasting", ())
    return {name: value for name, value in rule.start().items() if name not in lasting}


def keys_of(scheme: type[Scheme]) -> dict[str, bool]:
    """The [detector] keys that a scheme takes, and whether each is required."""
    parameters = list(inspect.signature(scheme).parameters.values())[1:]
    return {
        p.name: p.default is p.empty for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }


def has_budget(scheme: type[Scheme]) -> bool:
    """Whether any key sets how much it sends."""
    return bool(scheme.tunable or keys_of(scheme).keys() & {"rate", "levels"})


def longest_backlog(network_size: int) -> int:
    return min(MAX_BACKLOG, MAX_READINGS_HELD // network_size)
