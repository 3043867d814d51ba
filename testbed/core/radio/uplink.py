"""The fate of sample packets. It is played out at the receiving end, where a shared band's load is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.radio.channel import Draw, draw
from testbed.core.radio.link import Link
from testbed.core.scheme import Memory
from testbed.core.streams import Purpose, branch, stream

DROP_REASONS = ("congestion", "loss", "burst", "late")
"""In the order in which they strike: a packet is counted under the first."""


@dataclass
class Passage:
    """One slot on the uplink. Arrays have shape (copies, sensors)."""

    delivered: Mask
    dropped: dict[str, Mask]
    delay_ms: Floats | None = None
    dead: Mask | None = None


@dataclass(frozen=True)
class Uplink:
    link: Link
    ids: Ints

    def start(self, seed: int, trials: Ints) -> Memory:
        keys = stream(seed, Purpose.UPLINK, trials)
        memory = {"keys": keys, **self.link.up.start(branch(keys, 0), self.ids)}
        if self.link.has_deaths:
            memory["deaths"] = self.link.deaths(seed, trials, self.ids)
        return memory

    def carry(self, memory: Memory, slot: Ints | int, sent: Mask) -> Passage:
        """A link without memory also takes several slots of one copy, a row for each."""
        link, keys = self.link, branch(memory["keys"], slot)
        strikes: dict[str, Mask] = {}
        if link.capacities:
            strikes["congestion"] = self._crowded_out(keys, sent)
        strikes["loss"], strikes["burst"] = link.up.losses(memory, keys, self.ids)
        passage = Passage(sent, {}, dead=memory["deaths"] <= slot if link.has_deaths else None)
        if link.up.longest_delay_ms:
            passage.delay_ms = link.up.delays_ms(keys, self.ids)
            strikes["late"] = passage.delay_ms > link.slot_ms
        for reason, struck in strikes.items():
            passage.dropped[reason] = passage.delivered & struck
            passage.delivered = passage.delivered & ~struck
        return passage

    def _crowded_out(self, keys: Keys, sent: Mask) -> Mask:
        """Each band carries a random choice of its packets, up to its capacity."""
        place = np.where(sent, draw(keys, Draw.QUEUE, self.ids), np.inf)
        crowded = np.zeros_like(sent)
        for members, capacity in self._narrow_bands:
            queue = place[:, members]
            crowded[:, members] = queue >= np.partition(queue, capacity, axis=1)[:, capacity, None]
        return crowded

    @cached_property
    def _narrow_bands(self) -> list[tuple[Ints, int]]:
        """The members and the capacity of each band that could overflow."""
        bands = [
            (np.flatnonzero(self.link.band == band), most) for band, most in enumerate(self.link.capacities)
        ]
        return [(members, most) for members, most in bands if members.size > most]
