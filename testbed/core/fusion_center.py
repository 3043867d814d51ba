"""The fusion center's side of the protocol."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.evidence import as_heard, on_grid
from testbed.core.network import Network
from testbed.core.radio.downlink import Feedback
from testbed.core.radio.uplink import Passage, Uplink
from testbed.core.scheme import Decision, Reception, forgotten
from testbed.core.sensors import ONE_RUN, Transmission
from testbed.core.state import Stateful, allot, restart
from testbed.core.streams import Purpose, branch, stream, uniform
from testbed.errors import RunError


@dataclass
class Outcome:
    """One closed slot. Arrays have shape (copies,)."""

    statistic: Floats
    """As it stood before any restart."""
    alarm: Mask
    strategy: Ints
    """The index in force during the slot."""
    feedback: Feedback
    shares: Floats | None
    age: Ints | None = None
    directions: Ints | None = None


class FusionCenter(Stateful):
    """Call `close` once for every slot, or its steps: `receive`, the rule, and `conclude`."""

    def __init__(self, network: Network, trials: Ints = ONE_RUN) -> None:
        self.sensors = network.sensors
        self.rule = network.scheme.fusion_rule(network.sensors)
        self.threshold = float(on_grid(network.threshold))
        self.scheme_name, self.plain_ladder = network.scheme.name, network.scheme.plain_ladder
        self.first_strategy = network.scheme.strategies - 1
        self.restarts_sensors = network.sensors_remember
        self.uplink = network.link and Uplink(network.link, network.sensors.ids)
        # A scheme with one index has nothing to repeat.
        self.rebroadcast = network.link.rebroadcast if network.link and self.first_strategy else None
        self.memories = {
            "own": {
                "coin_keys": stream(network.seed, Purpose.CHANNEL_NOISE, trials),
                **allot({"strategy": self.first_strategy, "last_broadcast": 0}, trials.size),
            },
            "rule": allot(self.rule.start(), trials.size),
            "link": self.uplink.start(network.seed, trials) if self.uplink else {},
        }

    @property
    def strategy(self) -> Ints:
        """The index in force, for each copy."""
        return self.memories["own"]["strategy"]

    def close(self, slot: int, sent: Transmission) -> tuple[Passage, Outcome]:
        passage, received = self.receive(slot, sent)
        return passage, self.conclude(slot, self.rule.step(self.memories["rule"], received))

    def receive(self, slot: int, sent: Transmission) -> tuple[Passage, Reception]:
        """Pass a slot over the link. A packet tells its index; a silence is taken to be under ours."""
        packets, absent = sent.packets, sent.missing
        passage = Passage(packets.send, {})
        if self.uplink:
            passage = self.uplink.carry(self.memories["link"], slot, packets.send)
        if passage.dead is not None:
            absent = passage.dead if absent is None else absent | passage.dead
        heard = passage.delivered
        value = as_heard(heard, packets.value)
        strategy = self.strategy[:, None]
        if np.count_nonzero(sent.strategy != strategy):
            strategy = np.where(heard, sent.strategy, strategy)
        coins = partial(self._coins, slot)
        received = Reception(self.sensors, heard, value, strategy, absent, missing=sent.missing, coins=coins)
        received.threshold = self.threshold
        if packets.earlier is not None and packets.earlier_count is not None:
            received.earlier_count = count = packets.earlier_count * heard
            received.earlier = np.full(packets.earlier.shape, np.nan)
            some = count > 0
            carried = np.arange(packets.earlier.shape[2], 0, -1) <= count[some][:, None]
            received.earlier[some] = np.where(carried, packets.earlier[some], np.nan)
        return passage, received

    def conclude(self, slot: int, decision: Decision) -> Outcome:
        """Test for an alarm, restart after one, and work out what to broadcast."""
        own, before = self.memories["own"], self.strategy
        alarm = ~(decision.statistic < self.threshold)
        strategy = before if decision.strategy is None else decision.strategy
        value = np.full(before.shape, np.nan) if decision.value is None else decision.value
        forget = alarm & self.restarts_sensors
        if np.count_nonzero(alarm):
            if np.isnan(decision.statistic).any():
                raise RunError(f"The statistic of {self.scheme_name!r} is NaN in slot {slot}. Fix its rules.")
            restart(self.memories["rule"], forgotten(self.rule), alarm)
            strategy = np.where(alarm, self.first_strategy, strategy)
        broadcast = (strategy != before) | forget
        if decision.value is not None:
            value = np.where(broadcast & ~alarm, value, np.nan)
        if self.rebroadcast:
            broadcast |= slot - own["last_broadcast"] >= self.rebroadcast
            own["last_broadcast"] = np.where(broadcast, slot, own["last_broadcast"])
        own["strategy"] = strategy
        feedback = Feedback(broadcast[:, None], strategy[:, None], forget[:, None], value[:, None])
        return Outcome(
            decision.statistic, alarm, before, feedback, decision.shares, decision.age, decision.directions
        )

    def _coins(self, slot: int) -> Floats:
        return uniform(branch(self.memories["own"]["coin_keys"], slot), ONE_RUN)[:, 0]
