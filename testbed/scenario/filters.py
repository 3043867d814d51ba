"""The keys of a group that filter its readings, and the filter that the groups make together."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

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
