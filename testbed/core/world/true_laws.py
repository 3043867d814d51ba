"""One law for each sensor, which turns normal scores into readings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask, distinct
from testbed.core.laws import Laws
from testbed.core.laws.marginal import Marginal, far_tails
from testbed.core.laws.spec import is_discrete, scipy_distribution

_REACH, _CELLS = 6.0, 2**13
"""Tables cover the scores within ± the reach, in this many cells."""
_STRAIGHT = 1e-3
"""How far from a straight line a cell may be, for its height. In scores that is 1.5e-6."""
_MOST_TABLES = 32


@dataclass(frozen=True, eq=False)
class _Family:
    """The sensors with one distribution. scipy's quantiles are slow, so most are read from a table."""

    positions: Ints
    law: Marginal
    tabulated: bool = False
    """Settled for the whole network, so that a part of it draws the same."""

    def at(self, scores: Floats) -> Floats:
        if self.law.dist == "norm":
            standard = scores
        elif self.tabulated:
            offsets, starts, slopes = self._tables
            place = np.clip((scores + _REACH) * (_CELLS / (2 * _REACH)) + 1, 0, _CELLS + 1)
            cell = place.astype(np.int64)
            place -= cell
            cell += offsets
            standard = starts[cell] + slopes[cell] * place
            if (unlisted := np.isnan(standard)).any():
                standard[unlisted] = _quantiles(self.shape.take(unlisted.nonzero()[1]), scores[unlisted])
        else:
            columns = np.tile(np.arange(self.positions.size), len(scores))
            standard = _quantiles(self.shape.take(columns), scores.ravel()).reshape(scores.shape)
        return np.asarray(self.law["loc"] + self.law.parameters.get("scale", 1.0) * standard)

    @cached_property
    def shape(self) -> Marginal:
        """The law without its location and scale."""
        shapes = {key: values for key, values in self.law.parameters.items() if key not in ("loc", "scale")}
        return Marginal(self.law.dist, shapes)

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        """A sensor of each shape, and each sensor's place among those."""
        return distinct(self.shape.parameters.values(), self.positions.size)

    @cached_property
    def _tables(self) -> tuple[Ints, Floats, Floats]:
        """Where each sensor's table begins, and the tables end to end."""
        shapes, (rows, kind) = self.shape.parameters, self.kinds
        tables = [_table(self.law.dist, **{key: shapes[key][row] for key in shapes}) for row in rows]
        starts, slopes = np.concatenate(tables, axis=1)
        return kind * (_CELLS + 2), starts, slopes


@dataclass(frozen=True, eq=False)
class TrueLaws:
    size: int
    _families: tuple[_Family, ...]

    @classmethod
    def build(cls, families: Sequence[tuple[Ints, Marginal]]) -> Self:
        """From the positions of the sensors with each distribution, and their parameters."""
        members = [_Family(positions, law) for positions, law in families]
        return cls(
            sum(positions.size for positions, _ in families),
            tuple(replace(family, tabulated=family.kinds[0].size <= _MOST_TABLES) for family in members),
        )

    @classmethod
    def of_model(cls, laws: Laws) -> tuple[Self, Self]:
        """f0 and f1."""
        members = laws.families()
        return (
            cls.build([(family.positions, family.before) for family in members]),
            cls.build([(family.positions, family.after) for family in members]),
        )

    def where(self, chosen: Mask, otherwise: Self) -> Self:
        """These laws at the `chosen` sensors, and the others at the rest."""
        families = [
            _Family(family.positions[rows], family.law.take(rows), family.tabulated)
            for laws, wanted in ((self, chosen), (otherwise, ~chosen))
            for family in laws._families
            if (rows := wanted[family.positions]).any()
        ]
        return type(self)(self.size, tuple(families))

    def take(self, sensors: Ints) -> Self:
        families = []
        for family in self._families:
            rows = np.minimum(np.searchsorted(family.positions, sensors), family.positions.size - 1)
            if (found := np.flatnonzero(family.positions[rows] == sensors)).size:
                families.append(_Family(found, family.law.take(rows[found]), family.tabulated))
        return type(self)(sensors.size, tuple(families))

    def at(self, scores: Floats) -> Floats:
        """The readings as far out in their laws as `scores`, shaped (rows, size), are in the normal."""
        if len(self._families) == 1:
            return self._families[0].at(scores)
        readings = np.empty(scores.shape)
        for family in self._families:
            readings[:, family.positions] = family.at(scores.take(family.positions, axis=1))
        return readings

    def shapes(self) -> Ints:
        """A number for each sensor, shared by those whose laws differ at most in location and scale."""
        shapes = np.empty(self.size, np.int64)
        for number, family in enumerate(self._families):
            shapes[family.positions] = number * self.size + family.kinds[1]
        return shapes

    def discrete(self) -> Mask:
        discrete = np.empty(self.size, bool)
        for family in self._families:
            discrete[family.positions] = is_discrete(family.law.dist)
        return discrete

    def spreads(self) -> Floats:
        """Each sensor's standard deviation, which may be infinite or NaN."""
        spreads = np.ones(self.size)
        for family in self._families:
            positions, law = family.positions, family.law
            if law.dist != "norm":
                rows, kind = family.kinds
                with far_tails():
                    each = scipy_distribution(law.dist).std(**family.shape.take(rows).parameters)
                spreads[positions] = np.broadcast_to(each, rows.size)[kind]
            spreads[positions] *= law.parameters.get("scale", 1.0)
        return spreads


def _quantiles(law: Marginal, scores: Floats) -> Floats:
    """`law` has parameters for each score."""
    from scipy.special import ndtr

    readings, tails = np.empty(scores.shape), ndtr(-np.abs(scores))
    with far_tails():
        for side, inverse in ((scores <= 0, Marginal.ppf), (scores > 0, Marginal.isf)):
            if side.any():
                readings[side] = inverse(law.take(side), tails[side])
    return readings


@lru_cache(maxsize=4 * _MOST_TABLES)
def _table(dist: Any, **shapes: float) -> Floats:
    """Each cell's first reading and its rise. NaN where a line will not do, and in a cell beyond each end."""
    scores = np.linspace(-_REACH, _REACH, 2 * _CELLS + 1)
    law = Marginal(dist, {key: np.full(scores.size, value) for key, value in shapes.items()})
    readings = _quantiles(law, scores)
    starts, middles, ends = readings[:-1:2], readings[1::2], readings[2::2]
    with far_tails():
        rises = ends - starts
        good = rises == 0 if is_discrete(dist) else np.abs(starts + rises / 2 - middles) <= _STRAIGHT * rises
    return np.pad(np.where(good, [starts, rises], np.nan), ((0, 0), (1, 1)), constant_values=np.nan)
