"""Between the core's arrays and the protobuf messages, for one copy of a network."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled
from testbed.core.radio.downlink import Feedback
from testbed.core.scheme import Packets
from testbed.core.sensors import Transmission
from testbed.v1.actors_pb2 import Sums
from testbed.v1.messages_pb2 import SampleBatch, StrategyUpdate

_LENGTH_DELIMITED = 2
_NO_BROADCAST = Feedback(*(np.array([[x]]) for x in (False, 0, False, np.nan)))


def _packed(field: int, values: NDArray[Any], dtype: str) -> list[bytes]:
    """A packed fixed-width field is its array's own bytes. Protobuf would copy it number by number."""
    if not values.size:
        return []
    data = values.astype(dtype, copy=False).tobytes()
    head, length = bytearray([field << 3 | _LENGTH_DELIMITED]), len(data)
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return [bytes([*head, length]), data]


def column(field: Sequence[float], dtype: DTypeLike) -> NDArray[Any]:
    """A repeated field as an array. Protobuf's own conversion is quick for long ones, but slow to start."""
    return np.asarray(field[:] if len(field) < 32 else field, dtype)


@compiled
def _pack(send: Mask, ids: Ints, values: Floats) -> tuple[NDArray[np.uint32], Floats]:
    """Who sent, and what. Every sensor is written, and kept by moving on: a branch would be mispredicted."""
    senders, sent, count = np.empty(len(send), np.uint32), np.empty(len(send)), np.uint64(0)
    for m in range(len(send)):
        senders[count], sent[count] = ids[m], values[m]
        count += np.uint64(send[m])
    return senders[:count], sent[:count]


@compiled
def _unpack(senders: NDArray[np.uint32], sent: Floats, first: int, send: Mask, values: Floats) -> None:
    if len(senders) != len(sent):
        raise IndexError("A batch needs one value for each sensor.")
    for n in range(len(senders)):
        m = np.uint64(np.int64(senders[n]) - first)
        if m >= len(send):
            raise IndexError("A batch names a sensor that is not there.")
        send[m], values[m] = True, sent[n]


def encode_batch(slot: int, sent: Transmission, ids: Ints, sent_at_ns: int = 0) -> bytes:
    """A serialized SampleBatch from the sensors numbered `ids`. Censored readings are not in it."""
    packets, held = sent.packets, sent.strategy[0]
    senders = packets.send[0]
    numbers, values = _pack(senders, ids, packets.value[0])
    parts = [SampleBatch(slot=slot, strategy=int(held[0]), sent_at_ns=sent_at_ns).SerializeToString()]
    parts += _packed(SampleBatch.SENSORS_FIELD_NUMBER, numbers, "<u4")
    parts += _packed(SampleBatch.VALUES_FIELD_NUMBER, values, "<f8")
    if sent.missing is not None:
        parts += _packed(SampleBatch.MISSING_FIELD_NUMBER, ids[sent.missing[0]], "<u4")
    if held.size > 1 and (held != held[0]).any():
        parts += _packed(SampleBatch.STRATEGIES_FIELD_NUMBER, held[senders], "<u4")
    if packets.earlier is not None and packets.earlier_count is not None:
        counts = packets.earlier_count[0][senders]
        if counts.any():
            carried = np.arange(packets.earlier.shape[2], 0, -1) <= counts[:, None]
            parts += _packed(SampleBatch.EARLIER_COUNTS_FIELD_NUMBER, counts, "<u4")
            parts += _packed(
                SampleBatch.EARLIER_READINGS_FIELD_NUMBER, packets.earlier[0][senders][carried], "<f8"
            )
    return b"".join(parts)


def gather(batches: Sequence[SampleBatch], size: int, strategy: Ints, first: int = 0) -> Transmission:
    """One slot's batches, which must be well formed, as arrays over `size` sensors from number `first` on.

    `strategy` is the fusion center's own index, which stands for sensors that sent none of theirs.
    No backlog means no `earlier` array at all.
    """
    packets, index = Packets(np.zeros((1, size), bool), np.empty((1, size))), strategy.item()
    packets.value.fill(np.nan)
    sent = Transmission(packets, np.array([[index]]))
    if longest := max([max(batch.earlier_counts) for batch in batches if batch.earlier_counts], default=0):
        packets.earlier = np.full((1, size, longest), np.nan)
        packets.earlier_count = np.zeros((1, size), np.int64)
    for batch in batches:
        numbers = column(batch.sensors, np.uint32)
        _unpack(numbers, column(batch.values, float), first, packets.send[0], packets.value[0])
        if batch.strategies or batch.strategy != index:
            if sent.strategy.shape[1] < size:
                sent.strategy = np.full((1, size), index)
            sent.strategy[0][numbers - first] = batch.strategies or batch.strategy
        if batch.missing:
            sent.missing = np.zeros((1, size), bool) if sent.missing is None else sent.missing
            sent.missing[0][column(batch.missing, np.intp) - first] = True
        if batch.earlier_counts and packets.earlier is not None and packets.earlier_count is not None:
            senders = numbers - first
            packets.earlier_count[0][senders] = counts = np.asarray(batch.earlier_counts, np.int64)
            row, place = np.nonzero(np.arange(longest, 0, -1) <= counts[:, None])
            packets.earlier[0][senders[row], place] = np.asarray(batch.earlier_readings)
    return sent


def warm_codec() -> None:
    """Load compiled code now, so that the first slot is not timed with it."""
    sent = gather([SampleBatch(sensors=[0], values=[0.0])], 1, np.zeros(1, np.int64))
    encode_batch(1, sent, np.arange(1))


def encode_sums(sums: Ints) -> bytes:
    """Serialized Sums, from an array whose first axis runs over the message's fields."""
    return b"".join(part for field, values in enumerate(sums, 1) for part in _packed(field, values, "<i8"))


def add_sums(serialized: Iterable[bytes]) -> Ints:
    """The total of several Sums, with a row for each field."""
    messages = map(Sums.FromString, serialized)
    columns = [[column(values, np.int64) for _, values in message.ListFields()] for message in messages]
    total: Ints = np.sum(columns, axis=0)
    return total


def to_update(slot: int, said: Feedback) -> StrategyUpdate | None:
    """The broadcast that follows `slot`, if there is one."""
    if not said.broadcast.item():
        return None
    value = said.value.item()
    return StrategyUpdate(
        slot=slot + 1,
        strategy=said.strategy.item(),
        restart=said.restart.item(),
        value=None if np.isnan(value) else value,
    )


def from_update(update: StrategyUpdate | None) -> Feedback:
    """What sensors learn from a broadcast, or from a tick of the clock without one."""
    if update is None:
        return _NO_BROADCAST
    value = update.value if update.HasField("value") else np.nan
    return Feedback(*(np.array([[x]]) for x in (True, update.strategy, update.restart, value)))
