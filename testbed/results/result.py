"""The result of running a network."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from testbed.display import Shown
from testbed.results.histogram import Histogram
from testbed.results.journal import Outline


@dataclass(frozen=True)
class PacketCounts:
    sent: int
    delivered: int
    feedback: int
    """Broadcasts."""
    bytes: int
    bytes_up: int
    bytes_down: int
    missing: int
    """Readings that were absent or impossible. They are not packets."""


@dataclass(frozen=True)
class Percentiles:
    p50: float
    p99: float

    @classmethod
    def of(cls, times: Histogram) -> "Percentiles | None":
        if not times.counts.any():
            return None
        return cls(*(float(f"{times.quantile(share):.3g}") for share in (0.5, 0.99)))


@dataclass(frozen=True)
class Episode:
    """Alarms that came close together."""

    first: int
    last: int
    alarms: int
    began: int
    """The estimated first slot of the change."""
    drivers: list[str]
    """The first few sensors behind its alarms, where the scheme can tell."""
    time: str | None = None
    """The recording's time at its first alarm."""
    directions: dict[str, str] = field(default_factory=dict)
    """Each driver's name, with "up" or "down", where the scheme can tell."""
    accepted: dict[str, int] = field(default_factory=dict)
    """Each sensor that took its new level as normal in this episode, and the slot in which it did."""


@dataclass(frozen=True)
class Detection:
    """The alarms set against a known change slot."""

    change_slot: int
    false_alarms: int
    alarm_slot: int | None
    """The first alarm at or after the change."""
    delay: int | None
    """alarm_slot - change_slot + 1."""
    began: int | None
    last_changed: int | None = None
    """The last slot of a change that passes. A later alarm does not count for it."""

    def is_false(self, episode: Episode) -> bool:
        return episode.last < self.change_slot or episode.first > (self.last_changed or episode.first)


@dataclass(frozen=True)
class LinkCounts:
    dropped: dict[str, int]
    """Sample packets by reason. With `delivered` they add up to `sent`."""
    feedback: dict[str, int]
    """Broadcasts by their fate at each sensor. They add up to broadcasts times sensors."""
    delay_ms: Percentiles | None
    """The simulated delay of delivered samples."""
    feedback_delay_ms: float | None
    """The mean simulated delay of broadcasts that arrived."""
    dead_sensors: int


@dataclass(frozen=True)
class EnergyUse:
    joules: dict[str, float]
    """The whole network's, by use."""
    battery_days: float | None
    """How long the hungriest sensor's battery would last at this pace."""


@dataclass(frozen=True)
class ActorInfo:
    """Where an actor ran."""

    name: str
    node: str
    """The node's address."""
    sensors: int
    latency_ms: Percentiles | None
    """Of its samples, to the relay or fusion actor that takes them in."""
    node_id: str
    restarts: int
    """How often it was lost and replaced."""


@dataclass(frozen=True)
class Course:
    """What it takes to plot a run's statistic. Its size does not grow with the run."""

    outline: Outline
    threshold: float
    levels: list[float]


@dataclass(frozen=True, kw_only=True)
class RunResult(Shown):
    """Attributes are the keys of `--json`; docs/results.md explains each."""

    sensors: int
    slots: int
    alarms: list[int]
    send_rate: float
    packets: PacketCounts
    latency_ms: Percentiles | None
    seconds: float
    scheme: str
    seed: int
    strategy_slots: list[int]
    episodes: list[Episode]
    detection: Detection | None
    link: LinkCounts | None
    energy: EnergyUse
    interrupted: bool = False
    actors: list[ActorInfo] = field(default_factory=list)

    trace: dict[str, NDArray[Any]] | None = field(default=None, compare=False)
    """With `trace=True`, the columns of trace.csv. It is not among the keys of `--json`."""
    _course: Course | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        keys = asdict(replace(self, trace=None, _course=None))
        del keys["trace"], keys["_course"]
        return keys
