"""The client's sensors: from one slot's readings to the messages for it. No I/O."""

from collections.abc import Iterator

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.network import Network
from testbed.core.scheme import Packets
from testbed.core.sensors import SensorBank, Transmission
from testbed.live.joining import brief, hear
from testbed.live.limits import MESSAGE_BYTES
from testbed.v1.fusion_pb2 import AttachRequest, SlotClosed
from testbed.v1.messages_pb2 import SampleBatch
from testbed.wire.codec import encode_batch

_SAMPLE_BYTES = 24


class ClientSensors:
    """Runs the scheme's own sensor rule. Without a network it passes every reading on."""

    def __init__(self, network: Network | None, ids: Ints) -> None:
        self.ids, self._network = ids, network
        self.bank = SensorBank(network, ids) if network else None
        if self.bank:
            self.bank.sensors.laws.llr(np.zeros((1, ids.size)))  # loads compiled code before a slot is open

    def rejoin(self, last: SlotClosed) -> None:
        """Start afresh after the slot `last`. The filter goes on, because the readings do."""
        if self._network and self.bank:
            filtering = self.bank.memories["filter"]
            self.bank = brief(SensorBank(self._network, self.ids), last)
            self.bank.memories["filter"] = filtering

    def pass_over(self, readings: Floats) -> None:
        """Let the filter see readings whose slot is gone."""
        if self.bank and self.bank.whitening:
            self.bank.whitening.apply(self.bank.memories["filter"], readings[None])

    def sense(self, slot: int, readings: Floats) -> Transmission:
        if self.bank:
            return self.bank.sense(slot, readings[None])
        present = np.isfinite(readings)[None]
        return Transmission(Packets(present, readings[None]), np.zeros((1, 1), np.int64), ~present)

    def hear(self, closed: SlotClosed) -> None:
        if self.bank:
            hear(self.bank, closed)

    def requests(self, slot: int, sent: Transmission, now_ns: int, watermark: bool) -> list[bytes]:
        """Serialized requests that each fit a message. Without a watermark, a silent slot has none."""
        requests = [
            AttachRequest(batch=SampleBatch.FromString(encode_batch(slot, piece, ids, now_ns)))
            for ids, piece in self._pieces(sent)
            if piece.packets.send.any() or (piece.missing is not None and piece.missing.any())
        ]
        if watermark:
            requests = requests or [AttachRequest()]
            requests[-1].watermark = slot
        return [request.SerializeToString() for request in requests]

    def _pieces(self, sent: Transmission) -> Iterator[tuple[Ints, Transmission]]:
        packets = sent.packets
        step = MESSAGE_BYTES // (
            _SAMPLE_BYTES + (0 if packets.earlier is None else 8 * packets.earlier.shape[2])
        )
        if self.ids.size <= step:
            yield self.ids, sent
            return
        strategy = np.broadcast_to(sent.strategy, packets.send.shape)
        for start in range(0, self.ids.size, step):
            part = slice(start, start + step)
            piece = Packets(packets.send[:, part], packets.value[:, part])
            if packets.earlier is not None and packets.earlier_count is not None:
                piece.earlier, piece.earlier_count = packets.earlier[:, part], packets.earlier_count[:, part]
            missing = None if sent.missing is None else sent.missing[:, part]
            yield self.ids[part], Transmission(piece, strategy[:, part], missing)
