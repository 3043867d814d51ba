"""The commonest slot of a small network, closed in plain numbers.

On arrays of a few entries the core spends more time entering NumPy than gRPC spends on a round trip. This
gives the same result to the bit, and leaves to the core any slot with something special in it.
"""

from math import isnan

import numpy as np

from testbed.core.blocks import ScalarCusum
from testbed.core.evidence import UNIT, largest_llr
from testbed.core.fusion_center import FusionCenter
from testbed.core.network import Network
from testbed.core.schemes.cusum_ac import Silence
from testbed.live.server.slots import Intake
from testbed.results.journal import ROW, Trace
from testbed.results.meters import Meters
from testbed.v1.fusion_pb2 import SlotClosed
from testbed.wire.sizes import address_bytes, body_bytes, update_bytes

MOST_SENSORS = 64


class Shortcut:
    """The fusion center and the meters know nothing of the slots closed here until `settle`."""

    def __init__(self, network: Network) -> None:
        self._laws, self._cusum = network.sensors.laws, ScalarCusum.of(network)
        self._silence: list[list[int]] = Silence.under(network.ladder.table, network.sensors).units.tolist()
        self._address_bytes: list[int] = address_bytes(network.sensors.ids).tolist()
        self._largest = largest_llr(network.size)
        self._readings = np.zeros((1, network.size))
        self._closed: list[tuple[SlotClosed, int, list[int]]] = []
        """Each slot with the index in force and its senders. They are metered later, off the round trip."""

    @classmethod
    def of(cls, network: Network) -> "Shortcut | None":
        if network.scheme.plain_ladder and not network.link and network.size <= MOST_SENSORS:
            return cls(network)
        return None

    def close(self, intake: Intake, last: SlotClosed) -> SlotClosed | None:
        """None, and nothing is changed, if a sensor is absent, missing or stale, or an alarm is due."""
        if intake.standing is not None:
            return None
        index, senders = last.strategy, []
        for batch in intake.batches:
            if batch.missing or batch.strategies or batch.strategy != index:
                return None
            for sensor, reading in zip(batch.sensors[:], batch.values[:], strict=True):
                self._readings[0, sensor] = reading
                senders.append(sensor)
        evidence = [self._evidence(senders, index) * UNIT] * len(self._silence)
        (statistic,), (_, strategy) = self._cusum.walk_plainly(
            0.0 if last.alarm else last.statistic, [evidence]
        )
        if statistic >= self._cusum.threshold:
            return None
        closed = SlotClosed(slot=intake.slot, strategy=strategy, statistic=statistic)
        if strategy != index:
            closed.update.slot, closed.update.strategy = intake.slot + 1, strategy
        self._closed.append((closed, index, senders))
        return closed

    def settle(self, center: FusionCenter, meters: Meters, last: SlotClosed) -> Trace | None:
        """Bring the core up to `last`, and return the slots closed here since the previous call."""
        if not self._closed:
            return None
        rows, size = np.array([self._row(*slot) for slot in self._closed], ROW), self._readings.size
        send = np.zeros((rows.size, size), bool)
        send.flat[
            [row * size + sensor for row, (*_, senders) in enumerate(self._closed) for sensor in senders]
        ] = True
        meters.count_block(rows["slot"], send, None, None)
        center.restore(
            {"rule.statistic": np.array([last.statistic]), "own.strategy": np.array([last.strategy])}
        )
        self._closed = []
        return Trace(rows)

    def _evidence(self, senders: list[int], index: int) -> int:
        silence = self._silence[index]
        units = sum(silence)
        if senders:
            llr = self._laws.llr(self._readings)
            for sensor in senders:
                ratio = 0.0 if isnan(ratio := llr.item(sensor)) else ratio
                units += round(min(max(ratio, -self._largest), self._largest) / UNIT) - silence[sensor]
        return units

    def _row(self, closed: SlotClosed, index: int, senders: list[int]) -> tuple[float, ...]:
        slot, sent, broadcast = closed.slot, len(senders), closed.strategy != index
        bytes_up = sent * body_bytes(slot, "reading") + sum(self._address_bytes[sensor] for sensor in senders)
        bytes_down = update_bytes(slot, closed.strategy, False, False) if broadcast else 0
        return slot, closed.statistic, index, sent, sent, 0, bytes_up, broadcast, bytes_down, 0
