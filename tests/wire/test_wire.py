"""The sizes and the fast encoder, against what protobuf itself makes."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from testbed.core.scheme import Packets
from testbed.core.sensors import Transmission
from testbed.v1.messages_pb2 import CensoredSample, SampleBatch, StrategyUpdate
from testbed.wire import codec, sizes

edges = st.sampled_from([1, 126, 127, 128, 16383, 16384, 2**21 - 1, 2**21, 2**24])
indexes = st.integers(0, 63)


@given(
    edges | st.just(0), edges, indexes, st.sampled_from(["reading", "statistic", "bit"]), st.integers(0, 40)
)
def test_a_samples_size(sensor, slot, strategy, payload, backlog):
    zero = {payload: False if payload == "bit" else 0.0}
    sample = CensoredSample(
        sensor=sensor, slot=slot, strategy=strategy, earlier_readings=[0] * backlog, **zero
    )
    parts = sizes.address_bytes(np.array(sensor)), sizes.body_bytes(slot, payload)
    assert sum(parts) + sizes.backlog_bytes(np.array(backlog)) == sample.ByteSize()


@given(edges, indexes, st.booleans(), st.sampled_from([None, 0.0, 2.5]))
def test_an_update_keeps_its_meaning_and_size(slot, strategy, restart, value):
    update = StrategyUpdate(slot=slot + 1, strategy=strategy, restart=restart, value=value)
    said = codec.from_update(update)
    assert codec.to_update(slot, said) == update
    assert sizes.feedback_bytes(slot, said) == update.ByteSize()


def test_a_tick_is_no_broadcast():
    assert codec.to_update(5, codec.from_update(None)) is None
    assert sizes.feedback_bytes(5, codec.from_update(None)) == 0


@given(st.integers(1, 60), st.integers(0, 99))
def test_a_batch_carries_what_was_sent_and_nothing_else(size, seed):
    rng = np.random.default_rng(seed)
    kind, value = rng.integers(0, 3, (1, size)), rng.normal(size=(1, size))
    earlier, counts = rng.normal(size=(1, size, 3)), rng.integers(0, 4, (1, size))
    sent = Transmission(Packets(kind == 0, value, earlier, counts), np.array([[2]]), missing=kind == 1)

    batch = SampleBatch.FromString(codec.encode_batch(9, sent, np.arange(size) + 100))

    senders = [m for m in range(size) if kind[0, m] == 0]
    assert (batch.slot, batch.strategy) == (9, 2)
    assert list(batch.sensors) == [m + 100 for m in senders]
    assert list(batch.values) == [value[0, m] for m in senders]
    assert list(batch.missing) == [m + 100 for m in range(size) if kind[0, m] == 1]
    assert list(batch.earlier_readings) == [x for m in senders for x in earlier[0, m, 3 - counts[0, m] :]]

    again = codec.gather([batch], size + 100, np.array([2]))
    assert SampleBatch.FromString(codec.encode_batch(9, again, np.arange(size + 100))) == batch
