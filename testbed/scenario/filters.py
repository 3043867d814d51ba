"""The keys of a group that `fit` writes: the filter of its readings, and its history."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from testbed.core.arrays import Floats
from testbed.core.cycles import LONGEST_CYCLE, Cycles
from testbed.core.learner import FIRST_SLOTS, MOST_LAGS, SIGNS, TESTS, as_learners, blank
from testbed.core.peaks import KEPT
from testbed.core.whitening import Whitening
from testbed.errors import ScenarioError
from testbed.scenario.table import Number, Positive, Table

MAX_ORDER = 64
MAX_CYCLE_SLOTS = 20_000_000
"""The sensors times the longest cycle."""

_Height = Annotated[Number, Field(ge=1e-6, le=1e30)]


class Whiten(Table):
    mean: Number = 0.0
    ar: Annotated[tuple[Number, ...], Field(max_length=MAX_ORDER)] = ()
    clip: Positive | None = None
    follow: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    cycle: Annotated[tuple[Number, ...], Field(min_length=2, max_length=LONGEST_CYCLE)] | None = None
    cycle_clip: Positive | None = None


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
        cycles=_build_cycles(tables, counts),
    )


def _build_cycles(tables: Sequence[Whiten], counts: Sequence[int]) -> Cycles | None:
    lengths = [len(table.cycle or ()) for table in tables]
    if not (longest := max(lengths)):
        return None
    if longest * sum(counts) > MAX_CYCLE_SLOTS:
        raise ScenarioError(
            f"whiten.cycle: {sum(counts):,} sensors times a cycle of {longest:,} slots is over the limit of "
            f"{MAX_CYCLE_SLOTS:,}. Use longer slots, or split the network."
        )
    shapes = [np.pad(table.cycle or (), (0, longest - n)) for table, n in zip(tables, lengths, strict=True)]
    clips = [table.cycle_clip or np.inf for table in tables]
    return Cycles(np.repeat(lengths, counts), np.repeat(shapes, counts, axis=0), np.repeat(clips, counts))


class History(Table):
    """What a sensor of the scheme `learning` has met before it starts. docs/learning.md explains the keys."""

    slots: Annotated[int, Field(strict=True, ge=0, le=10**15)]
    scale: _Height
    usual: Annotated[tuple[_Height, ...], Field(min_length=SIGNS, max_length=SIGNS)]
    peaks: Annotated[
        tuple[Annotated[tuple[_Height, ...], Field(max_length=KEPT)], ...],
        Field(min_length=TESTS, max_length=TESTS),
    ]


def build_history(groups: Sequence[tuple[History | None, Whiten | None, int]]) -> Floats | None:
    """The memory that each sensor starts with, a row each. None comes back if no group has a history."""
    if not any(history for history, _, _ in groups):
        return None
    rows = blank(len(groups))
    for own, (history, whiten, _) in zip(as_learners(rows), groups, strict=True):
        if not history:
            continue
        weights = whiten.ar if whiten else ()
        if len(weights) > MOST_LAGS:
            raise ScenarioError(
                f"whiten.ar: a group with a `history` takes {MOST_LAGS} lags at most. Drop some."
            )
        own["lags"], own["weights"][: len(weights)] = len(weights), weights
        own["scale"], own["usual"] = history.scale, history.usual
        own["seen"] = own["scale_seen"] = own["era_slots"][0] = history.slots
        own["drift_seen"] = 5 - FIRST_SLOTS  # the readings may have drifted since the fit
        for kept, peaks in zip(own["peaks"][0], history.peaks, strict=True):
            kept[: len(peaks)] = sorted(peaks, reverse=True)
    return np.repeat(rows, [count for _, _, count in groups], axis=0)
