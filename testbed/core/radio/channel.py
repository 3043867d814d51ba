"""One direction of the radio: independent loss, bursts of loss, and delay."""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.scheme import Memory
from testbed.core.streams import branch, uniform


class Draw(IntEnum):
    """The independent draws of a link in one slot."""

    LOSS = 0
    BURST = 1
    BURST_LOSS = 2
    JITTER = 3
    QUEUE = 4
    LIFE = 5


def draw(keys: Keys, what: Draw, ids: Ints) -> Floats:
    return uniform(branch(keys, int(what)), ids)


@dataclass(frozen=True)
class Channel:
    """Every field has one value for each sensor. Bursts follow the Gilbert-Elliott model."""

    loss: Floats
    burst_enter: Floats
    burst_leave: Floats
    burst_loss: Floats
    """The chance of loss during a burst, in place of `loss`."""
    delay_ms: Floats
    jitter_ms: Floats
    """A packet takes `delay_ms` plus a uniform part of this."""

    def take(self, part: Ints | slice) -> "Channel":
        return Channel(*(getattr(self, field.name)[part] for field in fields(self)))

    @cached_property
    def has_loss(self) -> bool:
        return bool(self.loss.any())

    @cached_property
    def has_bursts(self) -> bool:
        return bool(self.burst_enter.any())

    @cached_property
    def longest_delay_ms(self) -> float:
        return float((self.delay_ms + self.jitter_ms).max())

    @cached_property
    def is_ideal(self) -> bool:
        return not (self.has_loss or self.has_bursts or self.longest_delay_ms)

    @property
    def burst_share(self) -> Floats:
        return self.burst_enter / (self.burst_enter + self.burst_leave)

    def miss_chance(self, slot_ms: float) -> Floats:
        """The long-run chance that a packet is lost, or takes longer than a slot."""
        lost = self.loss + self.burst_share * (self.burst_loss - self.loss)
        overrun = self.delay_ms + self.jitter_ms - slot_ms
        late = np.divide(overrun, self.jitter_ms, out=1.0 * (overrun > 0), where=self.jitter_ms > 0)
        missed: Floats = lost + (1 - lost) * np.clip(late, 0, 1)
        return missed

    def start(self, keys: Keys, ids: Ints) -> Memory:
        """Each sensor begins in a burst with the long-run chance of being in one."""
        return {"in_burst": draw(keys, Draw.BURST, ids) < self.burst_share} if self.has_bursts else {}

    def losses(self, memory: Memory, keys: Keys, ids: Ints) -> tuple[Mask, Mask]:
        """Move on one slot. Where would a packet be lost at random, and where to a burst?"""
        lost = np.zeros((keys.size, ids.size), bool)
        if self.has_loss:
            lost = draw(keys, Draw.LOSS, ids) < self.loss
        if not self.has_bursts:
            return lost, np.zeros_like(lost)
        turn = draw(keys, Draw.BURST, ids)
        in_burst = np.where(memory["in_burst"], turn >= self.burst_leave, turn < self.burst_enter)
        memory["in_burst"] = in_burst
        return lost & ~in_burst, in_burst & (draw(keys, Draw.BURST_LOSS, ids) < self.burst_loss)

    def delays_ms(self, keys: Keys, ids: Ints) -> Floats:
        return self.delay_ms + self.jitter_ms * draw(keys, Draw.JITTER, ids)
