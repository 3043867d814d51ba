"""The [energy] table."""

from typing import Literal

from testbed.core.energy import Radio
from testbed.scenario.table import NotNegative, Positive, Table


class Energy(Table):
    """The defaults are the preset: a TI CC2420, on two AA cells (2,500 mAh at 3 V)."""

    radio: Literal["cc2420"] = "cc2420"
    send_mw: Positive = 57.42
    listen_mw: Positive = 62.0
    idle_mw: NotNegative = 1.4
    wake_ms: NotNegative = 0.194
    kbit_per_s: Positive = 250.0
    framing_bytes: NotNegative = 20.0
    listen_ms: NotNegative = 1.0
    sample_uj: NotNegative = 0.0
    battery_j: Positive = 27_000.0

    def build(self, slot_ms: float) -> Radio:
        return Radio(slot_ms=slot_ms, **self.model_dump(exclude={"radio"}))
