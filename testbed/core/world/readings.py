"""A world that differs from the model, and the readings that it gives."""

from dataclasses import dataclass, field

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.scheme import Memory, Sensors
from testbed.core.state import allot
from testbed.core.streams import Purpose, branch, stream
from testbed.core.world.change import Change
from testbed.core.world.noise import Noise
from testbed.core.world.true_laws import TrueLaws


@dataclass(frozen=True)
class World:
    """Readings before the change depend on `before` and `noise` alone, down to the last bit."""

    before: TrueLaws | None = None
    """None if readings are independent draws from f0."""
    after: TrueLaws | None = None
    """None if they are independent draws from f1, or if the change has a norm."""
    noise: Noise = field(default_factory=Noise)
    change: Change = field(default_factory=Change)
    spreads: Floats | None = None
    """Each sensor's standard deviation before the change, if the change has a norm."""

    @property
    def beyond_true_laws(self) -> str:
        """What else sets it apart from the model, in words; empty if nothing does."""
        features = {
            "correlated noise": self.noise,
            "a change that reaches random sensors": self.change.sensors,
            "a change of random direction": self.change.norm is not None,
            "a change that passes": self.change.lasts,
            "a change that spreads": self.change.stagger,
        }
        *others, last = [name for name, present in features.items() if present] or [""]
        return f"{', '.join(others)} and {last}" if others else last


class WorldReadings:
    """The readings of some sensors. All that differs between trials is in the memory that `start` makes."""

    def __init__(self, world: World, sensors: Sensors, change_slot: int | None) -> None:
        self._world, self._sensors, self._change_slot = world, sensors, change_slot
        self._before = world.before and world.before.take(sensors.ids)
        self._after = world.after and world.after.take(sensors.ids)
        self.has_memory = bool(world.noise.memory)

    def start(self, seed: int, trials: Ints, affected: Mask) -> Memory:
        world, ids = self._world, self._sensors.ids
        memory: Memory = {}
        if world.noise.shared:
            memory["shared_keys"] = stream(seed, Purpose.SHARED_NOISE, trials)
        if self.has_memory:
            memory |= allot({"scores": np.nan}, trials.size, ids.size)
        if self._change_slot is not None:
            memory |= world.change.start(stream(seed, Purpose.CHANGE, trials), affected, ids)
            if world.spreads is not None:
                memory["shift"] *= world.spreads[ids]
        return memory

    def draw(self, memory: Memory, keys: Keys, slots: Ints | int) -> Floats:
        """A row for each key. Noise with memory moves on by one slot for each of `slots`."""
        model, ids = self._sensors.laws, self._sensors.ids
        changed = self._changed(memory, slots)
        if "shift" in memory:
            before = self._before.at(self._scores(memory, keys, slots)) if self._before else None
            readings = model.draw(keys, ids, False) if before is None else before
            return readings if changed is None else readings + changed * memory["shift"]
        if not self._before and (changed is None or not self._after):
            return model.draw(keys, ids, False if changed is None else changed)

        scores = self._scores(memory, keys, slots)

        def under(laws: TrueLaws | None, after: bool) -> Floats:
            return laws.at(scores) if laws else model.draw(keys, ids, after)

        if changed is None:
            return under(self._before, False)
        after = under(self._after, True)
        return after if changed.all() else np.where(changed, after, under(self._before, False))

    def _changed(self, memory: Memory, slots: Ints | int) -> Mask | None:
        """None if no reading is."""
        if self._change_slot is None or (elapsed := np.atleast_1d(slots) - self._change_slot).max() < 0:
            return None
        return self._world.change.felt(memory, elapsed)

    def _scores(self, memory: Memory, keys: Keys, slots: Ints | int) -> Floats:
        noise = self._world.noise
        shared_keys = branch(memory["shared_keys"], slots) if noise.shared else keys
        scores = noise.fresh(keys, shared_keys, self._sensors.ids)
        if self.has_memory:
            for one_slot in scores.reshape(np.size(slots), *memory["scores"].shape):
                one_slot[:] = memory["scores"] = noise.follow(memory["scores"], one_slot)
        return scores
