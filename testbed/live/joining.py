"""Sensors that start in the middle of a run."""

from testbed.core.sensors import SensorBank
from testbed.v1.fusion_pb2 import SlotClosed
from testbed.v1.messages_pb2 import StrategyUpdate
from testbed.wire.codec import from_update


def brief(bank: SensorBank, last: SlotClosed) -> SensorBank:
    """Tell fresh sensors the index in force after the slot `last`, as a broadcast would."""
    if last.slot:
        bank.hear(last.slot, from_update(StrategyUpdate(slot=last.slot + 1, strategy=last.strategy)))
    return bank


def hear(bank: SensorBank, closed: SlotClosed) -> None:
    bank.hear(closed.slot, from_update(closed.update if closed.HasField("update") else None))
