"""The encoded size of one packet or broadcast, worked out without encoding it. Tests hold it to protobuf."""

import math
from typing import Any

import numpy as np

from testbed.core.arrays import Ints, Mask
from testbed.core.radio.downlink import Feedback
from testbed.core.scheme import Payload

_VARINT_STEPS = np.array([1, *(2 ** (7 * k) for k in range(1, 9))])
_STRATEGY_BYTES = 2
_DOUBLE_BYTES = 9


def _field_bytes(number: Ints | int) -> Any:
    """A varint field: its tag and its digits, or nothing for 0."""
    if isinstance(number, int):  # once a slot, where NumPy would cost ten times as much
        return (number.bit_length() + 6) // 7 + (number > 0)
    digits = _VARINT_STEPS.searchsorted(number, side="right")
    return np.asarray(digits + (digits > 0))


def address_bytes(sensors: Ints) -> Ints:
    """The part of a CensoredSample that depends on the sensor."""
    return np.asarray(_field_bytes(sensors))


def body_bytes(slot: Ints | int, payload: Payload) -> Any:
    """The part of a CensoredSample that all the packets of a slot have in common."""
    return _field_bytes(slot) + (_STRATEGY_BYTES + (2 if payload == "bit" else _DOUBLE_BYTES))


def backlog_bytes(earlier_count: Ints) -> Ints:
    """The part of a CensoredSample that holds its earlier readings."""
    return np.asarray(_field_bytes(8 * earlier_count) + 8 * earlier_count)


def update_bytes(slot: Ints | int, strategy: Ints | int, restart: Mask | bool, valued: Mask | bool) -> Any:
    """The size of the StrategyUpdate that follows `slot`."""
    return _field_bytes(slot + 1) + 2 * (strategy > 0) + 2 * restart + _DOUBLE_BYTES * valued


def feedback_bytes(slot: int, said: Feedback) -> int:
    """The bytes broadcast after `slot`, in a single copy."""
    if not said.broadcast.item():
        return 0
    return int(
        update_bytes(slot, said.strategy.item(), said.restart.item(), not math.isnan(said.value.item()))
    )
