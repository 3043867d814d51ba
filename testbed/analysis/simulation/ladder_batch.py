"""Trials of a plain ladder, many slots at a time. They leave the marks that `Batch` would.

A ladder's sensors remember nothing, so a block of slots can be drawn and judged under every strategy before
it is known which will be in force. As trials end the blocks grow longer, and so stay full to the last trial.
"""

import time
from functools import cache

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.blocks import obstacle_to_blocks
from testbed.core.compiled import compiled
from testbed.core.evidence import UNIT, largest_llr, on_grid
from testbed.core.network import Network
from testbed.core.radio.uplink import Uplink
from testbed.core.scheme import Memory
from testbed.core.schemes.cusum_ac import Silence, cusum_step
from testbed.core.sensors import SensorBank
from testbed.wire.sizes import address_bytes, body_bytes, update_bytes

_BLOCK_CELLS = 2**15
_ROW_CELLS = 192
"""NumPy is slow on short rows, so several slots of a small network are judged as one row about this long."""
_IDLE_SHARE = 1 / 16
_COUNTS = ("packets", "bytes_up", "broadcasts", "bytes_down")


def walks_in_blocks(network: Network) -> bool:
    return obstacle_to_blocks(network) is None and not (network.world and network.world.noise.memory)


class LadderBatch:
    def __init__(self, network: Network, trials: Ints, max_slots: int, peaks: bool) -> None:
        self.network, self.max_slots, self.slot, self.running = network, max_slots, 0, trials.size
        self._threshold = float(on_grid(network.threshold))
        self._silence = Silence.under(network.ladder.table, network.sensors).units
        self._abreast = max(_ROW_CELLS // network.size, 1)
        columns = np.tile(network.sensors.ids, self._abreast)
        self._laws = network.sensors.laws.take(columns)
        self._table = [strategy.take(columns) for strategy in network.ladder.table]
        self._uplink = network.link and Uplink(network.link, network.sensors.ids)
        self._own: Memory = {
            "trial": trials,
            "statistic": np.zeros(trials.size),
            "bar": np.full(trials.size, -np.inf if peaks else self._threshold),
            "counts": np.zeros((trials.size, len(_COUNTS)), np.int64),
        }
        self._lay_out()

    def advance(self, seconds: float) -> list[Memory]:
        """Go on for about this long, and give the marks left meanwhile."""
        marks = []
        deadline = time.monotonic() + seconds
        while self.running:
            if self.running < (1 - _IDLE_SHARE) * self._own["trial"].size or self._depth() > 2 * self._slots:
                self._lay_out()
            if mark := self._block():
                marks.append(mark)
            if time.monotonic() >= deadline:
                break
        return marks

    def _depth(self) -> int:
        """Slots in a block: short at first, when they might all be after the alarm."""
        return max(min(_BLOCK_CELLS // (self.running * self.network.size), max(self.slot // 2, 8)), 1)

    def _lay_out(self) -> None:
        """Drop the trials that have ended, and give each of the others a row for every slot of a block."""
        network, going = self.network, ~np.isnan(self._own["bar"])
        self._own = {name: column[going] for name, column in self._own.items()}
        self._slots = self._depth()
        rows = self.running * self._slots
        copy, self._offsets = np.divmod(np.arange(rows + -rows % self._abreast) % rows, self._slots)
        self._bank = SensorBank(network, trials=self._own["trial"])
        self._bank.keep(copy)
        self._link_memory = self._uplink.start(network.seed, self._own["trial"][copy]) if self._uplink else {}

    def _block(self) -> Memory | None:
        network, own, ladder = self.network, self._own, self.network.ladder
        slot_of_row = self._offsets + (self.slot + 1)
        llr = self._laws.llr(self._bank.draw(slot_of_row).reshape(-1, self._laws.size))
        coins = cache(lambda: self._bank.coins(slot_of_row).reshape(llr.shape))
        sends = np.array([strategy.sends(llr, coins) for strategy in self._table])
        arrives = np.ones((slot_of_row.size, network.size), bool)
        if self._uplink:
            arrives = self._uplink.carry(self._link_memory, slot_of_row, arrives).delivered
        slots = np.arange(self.slot + 1, min(self.slot + self._slots, self.max_slots) + 1)
        self.slot = int(slots[-1])
        copy, slot, statistic, counts = _walk(
            llr.ravel(), sends.reshape(len(sends), -1), arrives.ravel(), self._slots, slots, self.max_slots,
            self._silence, largest_llr(network.size), ladder.levels, ladder.reset_to, self._threshold,
            address_bytes(network.sensors.ids), body_bytes(slots, ladder.payload),
            update_bytes(slots, np.arange(ladder.strategies)[:, None], False, False),
            own["statistic"], own["bar"], own["counts"],
        )  # fmt: skip
        if not copy.size:
            return None
        self.running = int(np.count_nonzero(~np.isnan(own["bar"])))
        mark = {"trial": own["trial"][copy], "slot": slot, "statistic": statistic}
        mark |= dict(zip(_COUNTS, counts.T, strict=True))
        return mark | {
            "broadcasts_heard": mark["broadcasts"] * network.size,
            "slots_alive": slot * network.size,
            "readings_taken": slot * network.size,
            "readings_carried": mark["packets"] * (ladder.payload == "reading"),
        }


@compiled
def _walk(
    llr: Floats, sends: Mask, arrives: Mask, depth: int, slots: Ints, max_slots: int,
    silence: Ints, limit: float, levels: Floats, reset_to: float, threshold: float,
    address_size: Ints, body_size: Ints, update_size: Ints,
    statistics: Floats, bars: Floats, counts: Ints,
) -> tuple[Ints, Ints, Floats, Ints]:  # fmt: skip
    """Take each copy through the block, whose cells are flat: by copy, slot and sensor. Give the marks."""
    size, most, left = len(address_size), len(bars) * depth, 0
    marks, heights = np.empty((most, 6), np.int64), np.empty(most)
    for copy in range(len(bars)):
        statistic, strategy = cusum_step(statistics[copy], 0, levels, reset_to)
        bar = bars[copy]
        packets, bytes_up, broadcasts, bytes_down = counts[copy]
        for at in range(0 if np.isnan(bar) else len(slots)):
            first, evidence, sent = np.uint64((copy * depth + at) * size), 0, 0
            row = np.uint64(strategy)
            for m in range(size):
                cell = first + np.uint64(m)
                send, ratio = sends[row, cell], llr[cell]
                heard = send & arrives[cell]
                usable = ratio == ratio
                units = np.int64(np.rint(min(max(ratio if usable else 0.0, -limit), limit) * (1 / UNIT)))
                evidence += (units & -np.int64(heard)) + (silence[row, m] & -np.int64(usable & (not heard)))
                sent += send
                bytes_up += send * address_size[m]
            packets, bytes_up = packets + sent, bytes_up + sent * body_size[at]
            statistic, following = cusum_step(statistic, evidence, levels, reset_to)
            if statistic >= threshold:
                following = len(levels)
            broadcasts += following != strategy
            bytes_down += (following != strategy) * update_size[following, at]
            strategy = following
            if statistic >= bar or slots[at] == max_slots:
                marks[left] = copy, slots[at], packets, bytes_up, broadcasts, bytes_down
                heights[left], left = statistic, left + 1
                if statistic >= threshold or slots[at] == max_slots:
                    bar = np.nan
                    break
                bar = np.nextafter(statistic, np.inf)
        statistics[copy], bars[copy] = statistic, bar
        counts[copy] = packets, bytes_up, broadcasts, bytes_down
    return marks[:left, 0].copy(), marks[:left, 1].copy(), heights[:left].copy(), marks[:left, 2:].copy()
