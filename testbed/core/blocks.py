"""Many slots at once, for a ladder scheme.

Its sensors remember nothing, so they can judge a block of slots under every strategy before it is known
which will be in force. The fusion center then walks through the block and picks.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.evidence import UNIT, largest_llr, on_grid, sum_evidence
from testbed.core.network import Network
from testbed.core.radio.uplink import Passage, Uplink
from testbed.core.schemes.cusum_ac import Censor, Silence
from testbed.core.sensors import ONE_RUN, SensorBank


def obstacle_to_sums(network: Network) -> str | None:
    """Why groups of sensors cannot be summed apart from each other, if they cannot."""
    if not network.scheme.plain_ladder:
        return (
            f"the scheme {network.scheme.name!r} has rules of its own, which need every packet in every slot"
        )
    if network.link and network.link.capacities:
        return "the link has a limited capacity, for which sensors compete"
    return None


def obstacle_to_blocks(network: Network) -> str | None:
    """Why a network cannot run in blocks, if it cannot."""
    if network.world and network.world.noise.memory:
        return "the noise has memory, which is carried from slot to slot"
    features = network.link and network.link.beyond_independent_loss
    return obstacle_to_sums(network) or (f"the link has {features}" if features else None)


@dataclass
class Sendings:
    """A block as some sensors judged it. Masks have a row for each slot and a column for each sensor."""

    slots: Ints
    sends: list[Mask]
    """One for each strategy."""
    missing: Mask | None
    fates: Passage | None
    """What the link would do to a packet, if it were sent."""

    def along(self, path: Ints) -> Mask:
        """What was sent in the first slots, given the strategy index in force in each."""
        send: Mask = self.sends[path[0]][: path.size]
        for index in set(path.tolist()) - {path[0]}:
            rows = np.flatnonzero(path == index)
            send[rows] = self.sends[index][rows]
        return send


class BlockBank:
    """The sensors of `part` and the weighing of their evidence, a block at a time."""

    def __init__(self, network: Network, part: slice) -> None:
        self.bank = SensorBank(network, part)
        self.silence = Silence.under(network.ladder.table, self.bank.sensors).units
        self.uplink = network.link and Uplink(network.link.take(part), self.bank.sensors.ids)
        self._link_memory = self.uplink.start(network.seed, ONE_RUN) if self.uplink else {}

    def sense(self, slots: Ints) -> tuple[Sendings, Ints]:
        """What each strategy sends, and the evidence in units, shaped (slots, strategies)."""
        bank = self.bank
        assert isinstance(bank.rule, Censor)
        llr = bank.sensors.laws.llr(bank.draw(slots))
        coins = cache(lambda: bank.coins(slots))
        sendings = Sendings(slots, [strategy.sends(llr, coins) for strategy in bank.rule.table], None, None)
        if (missing := np.isnan(llr)).any():
            sendings.missing = missing
        if self.uplink:
            sendings.fates = self.uplink.carry(self._link_memory, slots, np.ones(llr.shape, bool))
        return sendings, self._weigh(sendings, llr)

    def _weigh(self, sendings: Sendings, llr: Floats) -> Ints:
        evidence, limit = [], largest_llr(self.bank.sensors.network_size)
        for index, send in enumerate(sendings.sends):
            heard = send & sendings.fates.delivered if sendings.fates else send
            silent = ~heard if sendings.missing is None else ~(heard | sendings.missing)
            evidence.append(sum_evidence(llr, heard, silent, self.silence, np.array([[index]]), limit))
        return np.stack(evidence, axis=1)


@dataclass(frozen=True)
class ScalarCusum:
    """`CusumRule.advance` and the restart after an alarm, in plain numbers: arrays of one are far slower."""

    levels: list[float]
    resets: bool
    threshold: float

    @classmethod
    def of(cls, network: Network) -> "ScalarCusum":
        ladder = network.ladder
        return cls(ladder.levels.tolist(), ladder.resets, float(on_grid(network.threshold)))

    def walk(self, statistic: float, evidence: Ints) -> tuple[Floats, Ints]:
        """Each slot's statistic before any restart; the index in force in each slot, and after the last."""
        negated = [-level for level in self.levels]
        reset_to = self.levels[0] if self.resets else -np.inf
        statistics, path = [], [bisect_left(negated, -statistic)]
        for by_strategy in zip(*(evidence.T * UNIT).tolist(), strict=True):
            proposed = max(0.0, statistic + by_strategy[path[-1]])
            statistic = reset_to if statistic < reset_to < proposed else proposed
            statistics.append(statistic)
            if statistic >= self.threshold:
                statistic = 0.0
            path.append(bisect_left(negated, -statistic))
        return np.array(statistics), np.array(path)
