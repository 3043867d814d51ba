"""The sensors' side of the protocol, for one actor's share of a network."""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.network import Network
from testbed.core.radio.downlink import FEEDBACK_FATES, Downlink, Feedback
from testbed.core.scheme import Memory, Observation, Packets, forgotten
from testbed.core.state import Stateful, allot, restart
from testbed.core.streams import Purpose, branch, stream, uniform
from testbed.core.world import WorldReadings

ONE_RUN = np.zeros(1, np.int64)
_NONE_CHANGED = np.zeros((1, 1), bool)


@dataclass
class Transmission:
    """One slot as it leaves the sensors. Arrays have shape (copies, sensors), or broadcast to it."""

    packets: Packets
    strategy: Ints
    """The index that each sensor judged its reading under."""
    missing: Mask | None = None
    """Sensors that had no usable reading."""


class SensorBank(Stateful):
    """Call `sense` and then `hear`, once each for every slot. It holds only its own part of the network."""

    def __init__(self, network: Network, part: Ints | slice = slice(None), trials: Ints = ONE_RUN) -> None:
        self.sensors = network.sensors.take(part)
        self.rule = network.scheme.sensor_rule(self.sensors)
        self.affected = network.affected[part]
        self.change_slot = network.change_slot
        self.world = network.world and WorldReadings(network.world, self.sensors, network.change_slot)
        self.whitening = network.whitening and network.whitening.take(part)
        link = network.link and network.link.take(part)
        self.downlink = None
        if link and network.link and (network.link.has_deaths or not network.link.down.is_ideal):
            self.downlink = Downlink(link, self.sensors.ids)

        shape = (trials.size, self.sensors.ids.size)
        self._own: Memory = {
            "reading_keys": stream(network.seed, Purpose.READING, trials),
            "coin_keys": stream(network.seed, Purpose.COIN, trials),
            **allot({"strategy": network.scheme.strategies - 1, "told": np.nan}, trials.size, 1),
            **allot({"skipped": 0}, *shape),
        }
        if link and link.has_deaths:
            self._own["deaths"] = link.deaths(network.seed, trials, self.sensors.ids)
        self.memories = {
            "own": self._own,
            "rule": allot(self.rule.start(), *shape),
            "filter": self.whitening.start(trials.size) if self.whitening else {},
            "link": self.downlink.start(network.seed, trials) if self.downlink else {},
            "world": self.world.start(network.seed, trials, network.affected) if self.world else {},
        }

    @property
    def draws_ahead(self) -> bool:
        """Whether `sense` may be handed what `draw` gave: it would whiten that, and not move noise on."""
        return not self.whitening and not (self.world and self.world.has_memory)

    def draw(self, slots: Ints | int) -> Floats:
        """Simulated readings: a row for each copy in one slot, or for each of several slots in one copy.

        It changes nothing. Noise with memory takes `slots` to be the next ones.
        """
        return self._draw(slots, dict(self.memories["world"]))

    def _draw(self, slots: Ints | int, world_memory: Memory) -> Floats:
        if self.world:
            return self.world.draw(world_memory, self.keys(slots), slots)
        return self.sensors.laws.draw(self.keys(slots), self.sensors.ids, self.changed(slots))

    def keys(self, slots: Ints | int) -> Keys:
        """What `draw` draws each row from."""
        return branch(self._own["reading_keys"], slots)

    def changed(self, slots: Ints | int) -> Mask:
        """Which of `draw`'s readings follow f1, where the world is the model. It broadcasts to them."""
        if self.change_slot is None or not (after := np.atleast_1d(slots) >= self.change_slot).any():
            return _NONE_CHANGED
        return self.affected[None] if after.all() else after[:, None] & self.affected

    def coins(self, slots: Ints | int) -> Floats:
        """The uniform draws that go with `draw`'s readings."""
        return uniform(branch(self._own["coin_keys"], slots), self.sensors.ids)

    def sense(self, slot: int, readings: Floats | None = None) -> Transmission:
        """Judge one slot's readings, shaped (copies, sensors) with NaN for missing; or simulated ones."""
        if readings is None:
            readings = self._draw(slot, self.memories["world"])
        elif self.whitening:
            readings = self.whitening.apply(self.memories["filter"], readings)
        llr = self.sensors.laws.llr(readings)
        missing, dead = np.isnan(llr), self._dead(slot)
        idle = missing if dead is None else missing | dead
        if any_idle := idle.any():
            readings, llr = np.where(idle, np.nan, readings), np.where(idle, 0.0, llr)

        told = self._own["told"]
        seen = Observation(
            readings, llr, self._own["strategy"], None if np.isnan(told).all() else told, _Once(self, slot)
        )
        packets = self.rule.step(self.memories["rule"], seen)
        if packets.skipped is not None:
            self._own["skipped"] += packets.skipped & ~idle
        if not any_idle:
            return Transmission(packets, seen.strategy)
        packets.send = packets.send & ~idle
        return Transmission(packets, seen.strategy, missing if dead is None else missing & ~dead)

    def hear(self, slot: int, feedback: Feedback) -> None:
        """Take in what the fusion center said after `slot`, as far as the link delivers it."""
        if self.downlink:
            feedback = self.downlink.carry(self.memories["link"], slot, feedback, self._dead(slot))
        heard = feedback.broadcast
        if heard.size == 1 == self._own["told"].size and not heard.item():  # most slots of a run
            self._own["told"] = np.array([[np.nan]])
            return
        self._own["strategy"] = np.where(heard, feedback.strategy, self._own["strategy"])
        self._own["told"] = np.where(heard, feedback.value, np.nan)
        if self.memories["rule"] and (restarting := heard & feedback.restart).any():
            restart(self.memories["rule"], forgotten(self.rule), restarting)

    def counts(self, slots: int) -> Memory:
        """What only the sensors know after `slots` slots, each shaped (copies, sensors)."""
        skipped = self._own["skipped"]
        alive = np.broadcast_to(np.minimum(self._own.get("deaths", np.inf) - 1, slots), skipped.shape)
        counts = {"slots_alive": alive.astype(np.int64), "skipped": skipped}
        if self.downlink:
            counts |= {f"feedback_{n}": self.memories["link"][n] for n in (*FEEDBACK_FATES, "delay_ms")}
        return counts

    def _dead(self, slot: int) -> Mask | None:
        return self._own["deaths"] <= slot if "deaths" in self._own else None


@dataclass
class _Once:
    """A slot's coins, tossed only if the rule asks for them."""

    bank: SensorBank
    slot: int
    tossed: Floats | None = None

    def __call__(self) -> Floats:
        if self.tossed is None:
            self.tossed = self.bank.coins(self.slot)
        return self.tossed
