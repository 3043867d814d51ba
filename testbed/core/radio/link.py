"""The simulated radio between the sensors and the fusion center."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.radio.channel import Channel, Draw, draw
from testbed.core.streams import Purpose, branch, stream

MAX_FEEDBACK_LAG = 64
"""The most slots that a broadcast can be in flight."""


@dataclass(frozen=True)
class Link:
    """Arrays have one value for each sensor."""

    up: Channel
    down: Channel
    band: Ints
    """Which of the `capacities` the sensor competes for; -1 for none."""
    capacities: tuple[int, ...]
    """The packets that each shared band carries in a slot."""
    dies_at: Floats
    """The first slot in which the sensor is dead; inf for never."""
    mean_life: Floats
    """The mean of a random, memoryless life in slots; inf for immortal."""
    slot_ms: float
    rebroadcast: int | None
    """The index is broadcast again after this many slots without a broadcast."""

    def take(self, part: Ints | slice) -> "Link":
        return replace(
            self,
            up=self.up.take(part),
            down=self.down.take(part),
            band=self.band[part],
            dies_at=self.dies_at[part],
            mean_life=self.mean_life[part],
        )

    @cached_property
    def has_deaths(self) -> bool:
        return bool(np.isfinite(self.dies_at).any() or np.isfinite(self.mean_life).any())

    @cached_property
    def feedback_lag(self) -> int:
        """The most slots by which a broadcast can be late."""
        return int(self.lag(np.array(self.down.longest_delay_ms)))

    def lag(self, delay_ms: Floats) -> Ints:
        """How many slots' deadlines a packet with this delay misses."""
        missed: Ints = np.maximum(np.ceil(delay_ms / self.slot_ms) - 1, 0).astype(np.int64)
        return missed

    @property
    def beyond_independent_loss(self) -> str | None:
        """What makes this link more than independent loss of samples, if anything does."""
        features = {
            "bursts of loss": self.up.has_bursts,
            "a limited capacity": bool(self.capacities),
            "lost or late feedback": self.down.has_loss or self.down.has_bursts or self.feedback_lag > 0,
            "re-broadcasts": self.rebroadcast is not None,
            "sensors that die": self.has_deaths,
        }
        return " and ".join(name for name, present in features.items() if present) or None

    def deaths(self, seed: int, trials: Ints, ids: Ints) -> Floats:
        """The first dead slot of each sensor in each trial. Both ends of the link work out the same."""
        chance = draw(branch(stream(seed, Purpose.UPLINK, trials), 0), Draw.LIFE, ids)
        deaths: Floats = np.minimum(self.dies_at, np.ceil(-np.log(chance) * self.mean_life))
        return deaths
