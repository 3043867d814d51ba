"""The law of a log-likelihood ratio, cut into cells, and a censoring rule in terms of readings."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.laws.censoring.strategy import Strategy

LARGEST_LLR = 1e100
"""Stands for an infinite ratio, so that sums and differences stay defined."""

TIE = 1e-11
"""Log-likelihood ratios this close are one value, told apart only by rounding."""


class Cells(NamedTuple):
    """Sets of readings with nearly one ratio each. A cell of width 0 is an atom."""

    sensor: Ints
    llr: Floats
    """The logarithm of `after / before`, also where one of them has underflowed."""
    width: Floats
    """How far the log-likelihood ratio ranges within the cell."""
    before: Floats
    after: Floats

    def divergences(self, size: int) -> tuple[Floats, Floats]:
        """KL(f1||f0) and KL(f0||f1) of each sensor, as sums of positive terms."""
        half = np.maximum(self.width / 2, 1e-150)
        within = np.where(half < 0.01, half**2 / 6, half + np.log(-np.expm1(-2 * half) / (2 * half)))
        forward = information(self.llr, self.before, self.after) + self.after * within
        backward = information(-self.llr, self.after, self.before) + self.before * within
        return np.bincount(self.sensor, forward, size), np.bincount(self.sensor, backward, size)  # type: ignore[return-value]


class QuietReadings(NamedTuple):
    """A reading from `low` to `high`, ends included, is sent with `send_chance`. Any other is sent."""

    sensor: Ints
    low: Floats
    high: Floats
    send_chance: Floats


Rows = TypeVar("Rows", Cells, QuietReadings)


def joined(parts: Sequence[Rows]) -> Rows:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def information(llr: Floats, before: Floats, after: Floats) -> Floats:
    """after · llr − after + before, which sums to KL(f1||f0) and keeps its digits for tiny shifts."""
    small = np.minimum(llr, 1.0)
    gain = np.expm1(small)
    return np.where(llr > 1, after * (llr - 1) + before, before * (small * gain + (small - gain)))


class Cut(NamedTuple):
    """A point in the order of the ratios, with a given chance below it under f0."""

    llr: Floats
    tie: Floats
    """Positive where the cut passes through an atom."""
    share: Floats
    """How much of that atom counts as below."""
    before: Floats
    """The chance of being below, under f0."""
    after: Floats


def quiet_between(low: Cut, high: Cut) -> Strategy:
    """The strategy that keeps quiet between two cuts."""
    tie = np.maximum(low.tie, high.tie)
    one_atom = (high.llr - low.llr <= tie) & (tie > 0)
    return Strategy(
        low=low.llr,
        high=np.where(one_atom, low.llr, high.llr),
        tie=tie,
        send_at_low=np.clip(low.share + one_atom * (1 - high.share), 0, 1),
        send_at_high=1 - high.share,
        quiet_before=np.clip(high.before - low.before, 0, 1),
        quiet_after=np.clip(high.after - low.after, 0, 1),
    )
