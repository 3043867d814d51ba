"""The fate of broadcasts. It is played out at each sensor, which may so be left with a stale strategy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.radio.link import Link
from testbed.core.scheme import Memory
from testbed.core.state import allot
from testbed.core.streams import Purpose, branch, stream

FEEDBACK_FATES = ("on_time", "late", "loss", "burst", "dead")
"""Every broadcast meets one of these at every sensor."""


@dataclass
class Feedback:
    """What the fusion center tells the sensors after a slot.

    Arrays have shape (copies, 1) as sent, and may have shape (copies, sensors) as heard.
    """

    broadcast: Mask
    """Where this is not set nothing was said, and the rest is not read."""
    strategy: Ints
    restart: Mask
    """An alarm was raised: sensors forget what they have summed."""
    value: Floats
    """NaN for none."""


@dataclass(frozen=True)
class Downlink:
    link: Link
    ids: Ints

    def start(self, seed: int, trials: Ints) -> Memory:
        keys = stream(seed, Purpose.DOWNLINK, trials)
        ring = self.link.feedback_lag + 1
        # `due` holds, by slot of arrival, the slot of the newest broadcast that arrives then. The broadcasts
        # themselves are kept once for all sensors, by slot of sending.
        each_sensor: dict[str, ArrayLike] = {"due": np.zeros(ring, np.int64), "newest": 0, "delay_ms": 0.0}
        in_flight = {"strategy": np.zeros(ring, np.int64), "restart": np.zeros(ring, bool)}
        return {
            "keys": keys,
            **self.link.down.start(branch(keys, 0), self.ids),
            **allot(each_sensor | dict.fromkeys(FEEDBACK_FATES, 0), trials.size, self.ids.size),
            **allot(in_flight | {"value": np.zeros(ring)}, trials.size),
        }

    def carry(self, memory: Memory, slot: int, feedback: Feedback, dead: Mask | None) -> Feedback:
        """What each sensor hears between this slot and the next. An overtaken broadcast is ignored."""
        due = memory["due"]
        ring = due.shape[2]
        now = slot % ring
        for part in ("strategy", "restart", "value"):
            memory[part][:, now] = getattr(feedback, part)[:, 0]
        through, lag = self._launch(memory, slot, feedback.broadcast, dead)
        copy, sensor = np.nonzero(through)
        due[copy, sensor, (slot + lag[copy, sensor]) % ring] = slot

        arriving = due[:, :, now]
        heard = arriving > memory["newest"]
        memory["newest"] = np.maximum(memory["newest"], arriving)
        said = (np.take_along_axis(memory[p], arriving % ring, 1) for p in ("strategy", "restart", "value"))
        return Feedback(heard, *said)

    def _launch(self, memory: Memory, slot: int, broadcast: Mask, dead: Mask | None) -> tuple[Mask, Ints]:
        """Which sensors this slot's broadcast will reach, and how many slots late."""
        keys = branch(memory["keys"], slot)
        lost, burst = self.link.down.losses(memory, keys, self.ids)
        through = np.broadcast_to(broadcast, lost.shape)
        for fate, struck in (("dead", dead), ("loss", lost), ("burst", burst)):
            if struck is not None:
                memory[fate] += through & struck
                through = through & ~struck
        delay_ms = self.link.down.delays_ms(keys, self.ids)
        lag = self.link.lag(delay_ms)
        memory["on_time"] += through & (lag == 0)
        memory["late"] += through & (lag > 0)
        memory["delay_ms"] += through * delay_ms
        return through, lag
