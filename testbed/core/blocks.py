"""Many slots at once, for a ladder scheme.

Its sensors remember nothing, so they can judge a block of slots under every strategy before it is known
which will be in force. The fusion center then walks through the block and picks.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.block_kernels import draw_and_judge, judge
from testbed.core.evidence import UNIT, largest_llr, on_grid, sum_evidence
from testbed.core.laws.families.continuous import NormalPair
from testbed.core.network import Network
from testbed.core.radio.uplink import Passage, Uplink
from testbed.core.schemes.cusum_ac import Censor, Silence
from testbed.core.sensors import ONE_RUN, SensorBank

_CACHED_READINGS = 2**16
_LEAST_FUSED = 64
"""Fewer sensors are drawn faster several slots at a time."""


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
    sends: Mask
    """With a first axis of strategies."""
    missing: Mask | None = None
    fates: Passage | None = None
    """What the link would do to a packet, if it were sent."""

    def along(self, path: Ints) -> Mask:
        """What was sent in the first slots, given the strategy index in force in each."""
        return self.sends[path, np.arange(path.size)]


class BlockBank:
    """The sensors of `part` and the weighing of their evidence, a block at a time."""

    def __init__(self, network: Network, part: slice) -> None:
        self.bank = SensorBank(network, part)
        assert isinstance(self.bank.rule, Censor)
        self._table, self._limit = self.bank.rule.table, largest_llr(network.size)
        self.silence = Silence.under(network.ladder.table, self.bank.sensors).units
        self.uplink = network.link and Uplink(network.link.take(part), self.bank.sensors.ids)
        self._link_memory = self.uplink.start(network.seed, ONE_RUN) if self.uplink else {}
        self._windows = None
        tosses = any(strategy.tosses_coins and not strategy.sends_everything for strategy in self._table)
        if not (tosses or self.uplink):
            self._windows = np.array([(strategy.low, strategy.high) for strategy in self._table])
            self._windows[[strategy.sends_everything for strategy in self._table]] = np.nan

    def sense(self, slots: Ints) -> tuple[Sendings, Ints]:
        """What each strategy sends; and its evidence in units and its packets, each (slots, strategies)."""
        strategies, size = self.silence.shape
        sendings = Sendings(slots, np.empty((strategies, slots.size, size), bool))
        sums = np.zeros((2, slots.size, strategies), np.int64)
        if self._windows is None or not self._judge_quickly(self._windows, sendings, sums):
            self._judge(sendings, sums)
        return sendings, sums

    def _judge_quickly(self, windows: Floats, sendings: Sendings, sums: Ints) -> bool:
        bank, slots = self.bank, sendings.slots
        into = (windows, self.silence, self._limit), sendings.sends, sums
        pair, ids = bank.sensors.laws.only_family, bank.sensors.ids
        if isinstance(pair, NormalPair) and not bank.world and ids.size > _LEAST_FUSED:
            changed = np.array(bank.changed(slots), order="C")
            return draw_and_judge(bank.keys(slots), ids, changed, pair.sampler[1], pair.ratio[1], *into)
        step = max(_CACHED_READINGS // ids.size, 1)
        return all(
            judge(bank.sensors.laws.llr(bank.draw(slots[first : first + step])), first, *into)
            for first in range(0, slots.size, step)
        )

    def _judge(self, sendings: Sendings, sums: Ints) -> None:
        slots, llr = sendings.slots, self.bank.sensors.laws.llr(self.bank.draw(sendings.slots))
        coins = cache(lambda: self.bank.coins(slots))
        if (missing := np.isnan(llr)).any():
            sendings.missing = missing
        if self.uplink:
            sendings.fates = self.uplink.carry(self._link_memory, slots, np.ones(llr.shape, bool))
        for index, strategy in enumerate(self._table):
            sendings.sends[index] = send = strategy.sends(llr, coins)
            heard = send & sendings.fates.delivered if sendings.fates else send
            evidence = sum_evidence(
                llr, heard, ~(heard | missing), self.silence, np.array([[index]]), self._limit
            )
            sums[:, :, index] = evidence, row_counts(send)


def row_counts(mask: Mask) -> Ints:
    """How many are set along the last axis, which must be shorter than 2¹⁶."""
    return np.asarray(mask.view(np.uint8).sum(axis=-1, dtype=np.uint16), np.int64)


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
        statistics, path = self.walk_plainly(statistic, zip(*(evidence.T * UNIT).tolist(), strict=True))
        return np.array(statistics), np.array(path)

    def walk_plainly(
        self, statistic: float, slots: Iterable[Sequence[float]]
    ) -> tuple[list[float], list[int]]:
        """The same without arrays. Each slot has its evidence under every index, in nats."""
        negated = [-level for level in self.levels]
        reset_to = self.levels[0] if self.resets else -np.inf
        statistics, path = [], [bisect_left(negated, -statistic)]
        for by_strategy in slots:
            proposed = max(0.0, statistic + by_strategy[path[-1]])
            statistic = reset_to if statistic < reset_to < proposed else proposed
            statistics.append(statistic)
            if statistic >= self.threshold:
                statistic = 0.0
            path.append(bisect_left(negated, -statistic))
        return statistics, path
