"""The roles of block fidelity: the packet result, with one round trip for a block of slots."""

from collections import deque
from itertools import pairwise

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.blocks import BlockBank, ScalarCusum, Sendings, row_counts
from testbed.core.network import Network
from testbed.core.radio.downlink import Feedback
from testbed.core.scheme import Memory
from testbed.results.journal import ROW, Rows, Trace
from testbed.results.meters import Meters, Totals, join_counts
from testbed.runtime.backend import Leg
from testbed.runtime.roles.role import Role
from testbed.v1.actors_pb2 import BlockOrder
from testbed.wire.codec import add_sums, encode_sums
from testbed.wire.sizes import address_bytes, body_bytes, update_bytes

TILE_SENSORS = 8192
"""A tile's tables stay in the processor's cache. Checkpoints name the tiles, so a change to this is a change
to their format."""

TILE_READINGS = 2**20
"""In one block: enough that the calls from Python do not count."""

_ACTOR_READINGS = 2**25
"""In one block at most, since an actor keeps what each strategy would send until the block is settled."""

MOST_BLOCK_SLOTS = 8192
"""An order must fit a socket's buffer, or both ends could be stuck sending."""

ORDERS_AHEAD = 2
"""Sensor actors work on the next block while the fusion actor walks through this one."""


def block_slots(sensors_per_actor: int) -> int:
    worthwhile = TILE_READINGS // min(sensors_per_actor, TILE_SENSORS)
    return min(worthwhile, max(_ACTOR_READINGS // sensors_per_actor, 16), MOST_BLOCK_SLOTS)


class Tile:
    """Neighbouring sensors whose packets are all of one size."""

    def __init__(self, network: Network, part: slice) -> None:
        self.sensors, self.meters = BlockBank(network, part), Meters(network, part)
        self._payload = network.scheme.payload

    def sum_up(self, slots: Ints) -> tuple[Sendings, Ints]:
        """What each strategy sends, and the fields of Sums, each shaped (slots, strategies)."""
        sendings, (evidence, sent) = self.sensors.sense(slots)
        sums = np.empty((5, *sent.shape), np.int64)
        sums[0], sums[1] = evidence, sent
        sums[2] = row_counts(sendings.sends & sendings.fates.delivered).T if sendings.fates else sent
        sums[3] = 0 if sendings.missing is None else row_counts(sendings.missing)[:, None]
        sums[4] = sent * (self.meters.address_bytes[0] + body_bytes(slots, self._payload))[:, None]
        return sendings, sums

    def settle(self, sendings: Sendings, path: Ints) -> None:
        """Count what happened, now that the strategy index of each slot and the one after are known."""
        slots, bank = sendings.slots[: path.size - 1], self.sensors.bank
        self.meters.count_block(slots, sendings.along(path[:-1]), sendings.missing, sendings.fates)
        if bank.downlink:  # it delays broadcasts within their slot, and keeps count of that
            for row in np.flatnonzero(np.diff(path)):
                said = (np.array([[field]]) for field in (True, path[row + 1], False, np.nan))
                bank.hear(int(slots[row]), Feedback(*said))

    def counts(self, slots: int) -> Memory:
        return self.meters.counts() | {
            name: count[0] for name, count in self.sensors.bank.counts(slots).items()
        }


class BlockSensors(Role):
    def __init__(self, network: Network, part: slice) -> None:
        ids = network.sensors.ids[part]
        edges = {0, ids.size, *(np.flatnonzero(np.diff(address_bytes(ids))) + 1).tolist()}
        edges |= set(range(0, ids.size, TILE_SENSORS))
        self._tiles = [Tile(network, slice(ids[0] + a, ids[0] + b)) for a, b in pairwise(sorted(edges))]
        self.parts = {f"meters{n}": tile.meters for n, tile in enumerate(self._tiles)} | {
            f"bank{n}": tile.sensors.bank for n, tile in enumerate(self._tiles)
        }
        self._unsettled: deque[tuple[Sendings, ...]] = deque()

    def warm_up(self) -> None:
        for tile in self._tiles:
            tile.sum_up(np.arange(1, 3))
            tile.meters.warm_up()

    def respond(self, request: bytes) -> bytes:
        order = BlockOrder.FromString(request)
        if order.path:
            path = np.frombuffer(order.path, np.uint8).astype(np.int64)
            block = self._unsettled.popleft()
            if path.size > 1:
                for tile, sendings in zip(self._tiles, block, strict=True):
                    tile.settle(sendings, path)
        if not order.slots:
            return b""
        slots = np.arange(order.first_slot, order.first_slot + order.slots)
        block, sums = zip(*(tile.sum_up(slots) for tile in self._tiles), strict=True)
        self._unsettled.append(block)
        return encode_sums(np.sum(sums, axis=0))

    def counts(self, slots: int) -> Memory:
        return join_counts(tile.counts(slots) for tile in self._tiles)


class BlockRelay(Role):
    def respond(self, request: bytes) -> bytes:
        self.transport.send(request)
        return encode_sums(add_sums(answer for _, answer in self.transport.receive()))


class BlockFusion(Role):
    def __init__(self, network: Network, slots_per_block: int) -> None:
        self._cusum = ScalarCusum.of(network)
        self._slots_per_block = slots_per_block
        self._statistic = 0.0

    def advance(self, leg: Leg) -> Trace:
        size = self._slots_per_block
        waiting = deque(leg.slots[start : start + size] for start in range(0, len(leg.slots), size))
        ordered = deque(self._order(waiting, b"") for _ in range(min(ORDERS_AHEAD, len(waiting))))
        pieces: list[Rows] = []
        stopped = False
        while ordered:
            slots, answers = ordered.popleft(), [answer for _, answer in self.transport.receive()]
            if not slots:
                continue
            path = b"\0"  # none of a block that was ordered before the alarm took place
            if not stopped:
                rows, path = self._walk(slots, add_sums(answers), leg.stop_at_alarm)
                pieces.append(rows)
                if stopped := bool(leg.stop_at_alarm and rows["alarm"][-1]):
                    waiting.clear()
            ordered.append(self._order(waiting, path))
        return Trace(np.concatenate(pieces))

    def snapshot(self) -> Memory:
        return {"statistic": np.array(self._statistic)}

    def restore(self, snapshot: Memory) -> None:
        self._statistic = float(snapshot["statistic"])

    def _order(self, waiting: deque[range], path: bytes) -> range:
        slots = waiting.popleft() if waiting else range(0)
        self.transport.send(
            BlockOrder(first_slot=slots.start, slots=len(slots), path=path).SerializeToString()
        )
        return slots

    def _walk(self, slots: range, sums: Ints, stop_at_alarm: bool) -> tuple[Rows, bytes]:
        evidence, *totals = sums.reshape(len(sums), len(slots), -1)
        statistics, path = self._cusum.walk(self._statistic, evidence)
        alarms = statistics >= self._cusum.threshold
        length = int(alarms.argmax()) + 1 if stop_at_alarm and alarms.any() else len(slots)
        self._statistic = 0.0 if alarms[length - 1] else float(statistics[length - 1])

        rows = np.zeros(len(slots), ROW)
        rows["slot"], rows["statistic"], rows["alarm"] = (
            np.arange(slots.start, slots.stop),
            statistics,
            alarms,
        )
        rows["strategy"], rows["feedback"] = path[:-1], np.diff(path) != 0
        rows["bytes_down"] = rows["feedback"] * update_bytes(rows["slot"], path[1:], False, False)
        for name, by_strategy in zip(Totals._fields, totals, strict=True):
            rows[name] = by_strategy[np.arange(len(slots)), path[:-1]]
        return rows[:length], path[: length + 1].astype(np.uint8).tobytes()
