"""The [energy] table."""

from typing import Annotated, Literal

from pydantic import Field

from testbed.core.energy import Radio
from testbed.scenario.table import NotNegative, Table

# Bounded, so that no total overflows and no lifetime is infinite.
Amount = Annotated[NotNegative, Field(le=1e12)]
Scale = Annotated[Amount, Field(ge=1e-9)]


class Energy(Table):
    """The defaults are the preset: a TI CC2420, on two AA cells (2,500 mAh at 3 V)."""

    radio: Literal["cc2420"] = "cc2420"
    send_mw: Scale = 57.42
    listen_mw: Scale = 62.0
    idle_mw: Amount = 1.4
    wake_ms: Amount = 0.194
    kbit_per_s: Scale = 250.0
    framing_bytes: Amount = 20.0
    listen_ms: Amount = 1.0
    sample_uj: Amount = 0.0
    battery_j: Scale = 27_000.0

    def build(self, slot_ms: float) -> Radio:
        return Radio(slot_ms=slot_ms, **self.model_dump(exclude={"radio"}))
