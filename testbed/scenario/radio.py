"""The [link] and [energy] tables, a group's own `link`, and the radio that they make."""

from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from testbed.core.arrays import Floats
from testbed.core.radio.channel import Channel
from testbed.core.radio.energy import Radio
from testbed.core.radio.link import MAX_FEEDBACK_LAG, Link
from testbed.errors import ScenarioError
from testbed.scenario.table import Count, NotNegative, Number, Positive, Rate, Table

Chance = Annotated[Number, Field(ge=0, le=1)]
Milliseconds = Annotated[NotNegative, Field(le=1e10)]


class Burst(Table):
    enter: Chance
    leave: Rate
    loss: Chance = 1.0


class Direction(Table):
    loss: Chance = 0.0
    burst: Burst = Field(default_factory=lambda: Burst(enter=0.0, leave=1.0))
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0


class GroupLink(Direction):
    """Its own keys are those of the uplink."""

    feedback: Direction = Field(default_factory=Direction)
    capacity: Count | None = None
    dies_at: Count | None = None
    mean_life: Annotated[Positive, Field(le=1e18)] | None = None

    def over(self, shared: "GroupLink") -> "GroupLink":
        """The shared keys, with those that this group sets in their place."""
        feedback = shared.feedback.model_copy(update=_set_in(self.feedback))
        return shared.model_copy(update=_set_in(self) | {"feedback": feedback})


class NetworkLink(GroupLink):
    slot_ms: Annotated[Milliseconds, Field(ge=1e-6)] = 100.0
    rebroadcast: Count | None = None


def _set_in(table: Table) -> dict[str, object]:
    return {key: getattr(table, key) for key in table.model_fields_set}


def build_link(shared: NetworkLink, groups: Sequence[tuple[GroupLink | None, int]]) -> Link | None:
    """`groups` holds each group's own link and its count. None comes back for an ideal radio."""
    links = [own.over(shared) if own else shared for own, _ in groups]
    counts = [count for _, count in groups]

    def each(values: Sequence[float]) -> Floats:
        if len(set(values)) == 1:
            return np.broadcast_to(float(values[0]), sum(counts))
        return np.repeat(np.array(values, float), counts)

    capacities = [shared.capacity] if shared.capacity else []
    bands = []
    for own, _ in groups:
        if own and own.capacity:
            capacities.append(own.capacity)
        bands.append(len(capacities) - 1 if own and own.capacity else 0 if shared.capacity else -1)

    link = Link(
        up=_channel(links, each),
        down=_channel([link.feedback for link in links], each),
        band=each(bands).astype(np.int64),
        capacities=tuple(capacities),
        dies_at=each([link.dies_at or np.inf for link in links]),
        mean_life=each([link.mean_life or np.inf for link in links]),
        slot_ms=shared.slot_ms,
        rebroadcast=shared.rebroadcast,
    )
    _check(link)
    return None if link.up.is_ideal and link.down.is_ideal and not link.beyond_independent_loss else link


def _channel(directions: Sequence[Direction], each: Callable[[Sequence[float]], Floats]) -> Channel:
    rows = [(d.loss, d.burst.enter, d.burst.leave, d.burst.loss, d.delay_ms, d.jitter_ms) for d in directions]
    return Channel(*map(each, zip(*rows, strict=True)))


def _check(link: Link) -> None:
    if link.down.longest_delay_ms > (MAX_FEEDBACK_LAG + 1) * link.slot_ms:
        raise ScenarioError(
            f"link.feedback: delay_ms and jitter_ms make a broadcast over {MAX_FEEDBACK_LAG} slots late. "
            "Lower them, or raise link.slot_ms."
        )
    if (link.up.miss_chance(link.slot_ms) >= 1).all():
        raise ScenarioError(
            "link: no sample could ever arrive. Keep loss below 1, and delay_ms below slot_ms."
        )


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
