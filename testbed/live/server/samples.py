"""Checking samples from outside, so that the core sees only what a sensor rule could have sent."""

from collections.abc import Container
from itertools import accumulate, compress
from math import isfinite

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.scheme import Payload
from testbed.live.limits import LARGEST_STATISTIC, Refusal
from testbed.v1.messages_pb2 import CensoredSample, SampleBatch
from testbed.wire.codec import column

Senders = list[int] | Ints
"""Ascending sensor numbers. A few are a list, which is quicker to make and to check than an array."""

_FEW = 32


def _invalid(message: str) -> Refusal:
    return Refusal("INVALID_ARGUMENT", message)


def as_batch(sample: CensoredSample, payload: Payload, judged: bool) -> SampleBatch:
    """The batch that means the same. A reading that was not `judged` needs no strategy index."""
    batch = SampleBatch(slot=sample.slot, strategy=sample.strategy)
    if sample.HasField("time_ns"):
        batch.time_ns = sample.time_ns
    given = sample.WhichOneof("payload")
    if given == "missing" and sample.missing:
        batch.missing.append(sample.sensor)
        return batch
    if given != payload:
        raise _invalid(f"A sample needs `{payload}` in this scheme, or `missing` set to true.")
    if judged and not sample.HasField("strategy"):
        raise _invalid("A sample needs `strategy`, the index that it was judged under. Set it, even to 0.")
    batch.sensors.append(sample.sensor)
    batch.values.append((1.0 if sample.bit else -1.0) if payload == "bit" else getattr(sample, payload))
    if sample.earlier_readings:
        batch.earlier_counts.append(len(sample.earlier_readings))
        batch.earlier_readings.extend(sample.earlier_readings)
    return batch


def check_batch(batch: SampleBatch, payload: Payload, strategies: int, most_earlier: int) -> Senders:
    """Refuse a malformed batch, or return the ascending numbers of all the sensors that it speaks of."""
    senders = len(batch.sensors)
    if len(batch.values) != senders or {len(batch.strategies), len(batch.earlier_counts)} - {0, senders}:
        raise _invalid("The columns of a batch differ in length. Give one entry for each of `sensors`.")
    highest = max(batch.strategy, np.asarray(batch.strategies).max()) if batch.strategies else batch.strategy
    if highest >= strategies:
        raise _invalid(f"There is no strategy index {highest}. Use 0 to {strategies - 1}.")
    if senders:
        _check_values(batch, payload)
    if batch.earlier_counts or batch.earlier_readings:
        _check_backlogs(batch, most_earlier)
    return _senders(batch)


def is_plain(sample: CensoredSample, payload: Payload, strategies: int) -> bool:
    """Whether it is the commonest kind, a good reading and no more, whose batch needs no further check."""
    return (
        payload == "reading"
        and isfinite(sample.reading)
        and sample.strategy < strategies
        and not sample.earlier_readings
    )


def _senders(batch: SampleBatch) -> Senders:
    count = len(batch.sensors) + len(batch.missing)
    if count < _FEW and len(few := sorted({*batch.sensors[:], *batch.missing[:]})) == count:
        return few
    ids = np.sort(np.concatenate([column(batch.sensors, np.int64), column(batch.missing, np.int64)]))
    if (twice := ids[1:] == ids[:-1]).any():
        raise _invalid(f"Sensor {ids[twice.argmax()]} is twice in one batch. List it once.")
    return ids


def _check_values(batch: SampleBatch, payload: Payload) -> None:
    if payload == "reading" and len(batch.values) < _FEW and all(map(isfinite, batch.values[:])):
        return
    values = column(batch.values, np.float64)
    if payload == "reading":
        fit, rule = np.isfinite(values), "Send finite numbers, and mark a reading that you lack as `missing`"
    elif payload == "bit":
        fit, rule = np.abs(values) == 1, "A bit is +1 or -1"
    else:
        fit, rule = np.abs(values) <= LARGEST_STATISTIC, f"Keep a statistic within ±{LARGEST_STATISTIC:g}"
    if np.count_nonzero(fit) < fit.size:
        wrong = int(fit.argmin())
        raise _invalid(f"Sensor {batch.sensors[wrong]} sent {values[wrong]} in slot {batch.slot}. {rule}.")


def _check_backlogs(batch: SampleBatch, most_earlier: int) -> None:
    counts = np.asarray(batch.earlier_counts, np.int64)
    if counts.sum() != len(batch.earlier_readings):
        raise _invalid("`earlier_counts` does not add up to the length of `earlier_readings`. Correct it.")
    if counts.max() > most_earlier:
        raise _invalid(f"A sample has {counts.max()} earlier readings. Send at most {most_earlier}.")
    if np.isinf(np.asarray(batch.earlier_readings)).any():
        raise _invalid("An earlier reading is infinite. Send NaN for one that you lack.")


def without(batch: SampleBatch, known: Container[int]) -> SampleBatch:
    """What is left of a batch once these sensors are taken out."""
    kept = [sensor not in known for sensor in batch.sensors]
    backlogs = zip(accumulate(batch.earlier_counts), batch.earlier_counts, strict=True)
    return SampleBatch(
        slot=batch.slot,
        strategy=batch.strategy,
        sensors=compress(batch.sensors, kept),
        values=compress(batch.values, kept),
        missing=[sensor for sensor in batch.missing if sensor not in known],
        strategies=compress(batch.strategies, kept),
        earlier_counts=compress(batch.earlier_counts, kept),
        earlier_readings=[
            x for end, count in compress(backlogs, kept) for x in batch.earlier_readings[end - count : end]
        ],
    )
