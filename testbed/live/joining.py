"""What sensors take from the end of a slot, also if they start in the middle of a run."""

from collections.abc import Sequence

import numpy as np

from testbed.core.fusion_center import FusionCenter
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
    accept(bank, closed.accepted)


def accept(side: SensorBank | FusionCenter, sensors: Sequence[int]) -> None:
    """Have a rule that learns take the present level of these sensors as normal."""
    if sensors and (take_as_normal := getattr(side.rule, "accept", None)):
        take_as_normal(side.memories["rule"], np.isin(side.sensors.ids, sensors)[None])
