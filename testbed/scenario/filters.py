"""The keys of a group that filter its readings, and the filter that the groups make together."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from testbed.core.arrays import Floats
from testbed.core.whitening import Whitening
from testbed.scenario.table import Number, Positive, Table

MAX_ORDER = 64


class Whiten(Table):
    mean: Number = 0.0
    ar: Annotated[tuple[Number, ...], Field(max_length=MAX_ORDER)] = ()
    clip: Positive | None = None
    follow: Annotated[Number, Field(ge=0, lt=1)] = 0.0


def build_whitening(groups: Sequence[tuple[Whiten | None, int]]) -> Whitening | None:
    """`groups` holds each group's table and its count. None comes back if no group whitens."""
    if not any(table for table, _ in groups):
        return None
    tables, counts = [table or Whiten() for table, _ in groups], [count for _, count in groups]
    order = max(len(table.ar) for table in tables)
    return Whitening(
        mean=np.repeat([table.mean for table in tables], counts),
        weights=np.repeat([np.pad(table.ar, (0, order - len(table.ar))) for table in tables], counts, axis=0),
        clip=np.repeat([table.clip or np.inf for table in tables], counts),
        follow=np.repeat([table.follow for table in tables], counts),
    )


class History(Table):
    """What a sensor of the scheme `learning` has met before it starts."""

    slots: Positive
    usual: tuple[Positive, ...]


def build_history(groups: Sequence[tuple[History | None, int]]) -> Floats | None:
    """A row for each sensor: `slots`, then `usual`; NaN without a table. None if no group has one."""
    rows = [(table.slots, *table.usual) if table else () for table, _ in groups]
    if not (width := max(map(len, rows))):
        return None
    padded = [np.pad(np.array(row, float), (0, width - len(row)), constant_values=np.nan) for row in rows]
    return np.repeat(padded, [count for _, count in groups], axis=0)
