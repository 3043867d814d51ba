"""The [change] and [noise] tables, and the world that they make with the groups' true laws."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from testbed.core import world
from testbed.core.arrays import Floats
from testbed.core.laws.checks import Checks
from testbed.core.laws.families.grouping import families
from testbed.errors import ScenarioError
from testbed.scenario.groups import Group
from testbed.scenario.table import Count, NotNegative, Number, Table, blaming

_LONGEST = 2**40


class Change(Table):
    slot: Count = 1
    sensors: Count | None = None
    norm: Annotated[NotNegative, Field(le=1e9)] | None = None
    lasts: Annotated[Count, Field(le=_LONGEST)] | None = None
    stagger: Annotated[NotNegative, Field(le=_LONGEST)] = 0.0


class Noise(Table):
    shared: Annotated[Number, Field(ge=0, le=1)] = 0.0
    memory: Annotated[Number, Field(gt=-1, lt=1)] = 0.0


def build_world(groups: Sequence[Group], change: Change | None, noise: Noise | None) -> world.World | None:
    """None if the world is the model."""
    change, noise = change or Change(), noise or Noise()
    candidates = sum(group.count for group in groups if group.affected)
    if (change.sensors or 0) > candidates:
        raise ScenarioError(
            f"change.sensors: it cannot reach {change.sensors:,} sensors, as only {candidates:,} can be "
            "affected. Lower it, or leave it out to reach them all."
        )
    sensors = None if change.sensors == candidates else change.sensors
    extent = world.Change(sensors, change.norm, change.lasts, change.stagger)
    correlation = world.Noise(noise.shared, noise.memory)

    before = after = spreads = None
    if correlation or any(group.drawn("f0") != group.f0 for group in groups):
        before = _true_laws(groups, "f0")
    if change.norm is not None:
        spreads = _spreads(groups, before or _true_laws(groups, "f0"))
    elif correlation or any(group.drawn("f1") != group.f1 for group in groups):
        after = _true_laws(groups, "f1")
    if not before and not after and extent == world.Change():
        return None
    return world.World(before, after, correlation, extent, spreads)


def _true_laws(groups: Sequence[Group], role: str) -> world.TrueLaws:
    key = f"true_{role}"
    laws = [group.drawn(role).build(group.count, f"{group.where}.{key}") for group in groups]
    pairs = [(group.name, group.count, law, law) for group, law in zip(groups, laws, strict=True)]
    for name, count, law, _ in pairs:
        with blaming(f"Sensors {name!r}, {key}"):
            law.complete(count)
    members = list(families(pairs))
    for family in members:
        Checks(pairs, family.positions, (key, key)).parameters(family)
    for group in groups:
        if group.f0.is_discrete and not group.drawn(role).is_discrete:
            raise ScenarioError(
                f"{group.where}.{key}: f0 and f1 are laws of counts, so they cannot weigh the readings of a "
                "continuous law. Choose a discrete one."
            )
    return world.TrueLaws.build([(family.positions, family.before) for family in members])


def _spreads(groups: Sequence[Group], before: world.TrueLaws) -> Floats:
    spreads, first = before.spreads(), 0
    for group in groups:
        own = spreads[first : (first := first + group.count)]
        if not group.affected:
            own[:] = 0
        elif group.f0.is_discrete or not np.isfinite(own).all():
            cause = "reads counts" if group.f0.is_discrete else "has no finite standard deviation"
            raise ScenarioError(
                f"change.norm: {group.where} {cause}, so it cannot be shifted by a number of standard "
                "deviations. Give the group a true_f1 in place of the norm, or set affected = false."
            )
    return spreads
