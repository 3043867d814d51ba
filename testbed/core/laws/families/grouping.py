"""Sorting groups of sensors into families, each of which is worked on as one array."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, distinct, rounded
from testbed.core.laws.families.continuous import (
    GammaPair,
    LaplacePair,
    LognormalPair,
    ManyLognormalPairs,
    NormalPair,
)
from testbed.core.laws.families.counts import BinomialPair, PoissonPair
from testbed.core.laws.families.listed import ListedPair
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.families.student import ManyStudentPairs, StudentPair
from testbed.core.laws.marginal import Marginal
from testbed.core.laws.spec import Law, is_discrete
from testbed.errors import ScenarioError

Group = tuple[str, int, Law, Law]
"""A name, a count, f0 and f1."""

_TUNED: dict[Any, type[Pair]] = {
    "norm": NormalPair,
    "laplace": LaplacePair,
    "gamma": GammaPair,
    "poisson": PoissonPair,
    "binom": BinomialPair,
    "lognorm": LognormalPair,
    "t": StudentPair,
}
_FOR_MANY: dict[type[Pair], type[Pair]] = {LognormalPair: ManyLognormalPairs, StudentPair: ManyStudentPairs}
MOST_TABULATED = 2000
"""With more distinct shapes than this, those families borrow the window's place from a nearby shape."""


class Family(NamedTuple):
    """The sensors whose f0 are of one distribution, and whose f1 are too."""

    positions: Ints
    before: Marginal
    after: Marginal

    @classmethod
    def of(cls, positions: Ints, pair: Pair) -> "Family":
        """The inverse of `pair`."""
        before = {**pair.before.parameters, "loc": pair.loc}
        after = {**pair.after.parameters, "loc": pair.loc + pair.scale * pair.after["loc"]}
        if "scale" in after:
            before["scale"], after["scale"] = pair.scale, pair.scale * after["scale"]
        return cls(positions, Marginal(pair.before.dist, before), Marginal(pair.after.dist, after))

    def pair(self) -> Pair:
        """Take f0's location and scale out of both laws."""
        before, after = _canonical(self.before), _canonical(self.after)
        shapes, relative = dict(before.parameters), dict(after.parameters)
        loc, scale = shapes.pop("loc"), shapes.pop("scale", np.ones(len(self.positions)))
        # Dropping the last bits lets location-scale copies come out equal.
        relative["loc"] = rounded((after["loc"] - loc) / scale, 46)
        if "scale" in relative:
            relative["scale"] = rounded(after["scale"] / scale, 46)
        kind = _TUNED.get(before.dist) if before.dist == after.dist else None
        kind = kind or (ListedPair if is_discrete(before.dist) else Pair)
        pair = kind(loc, scale, Marginal(before.dist, shapes), Marginal(after.dist, relative))
        if kind in _FOR_MANY and len(distinct(pair.shape_columns, pair.size)[0]) > MOST_TABULATED:
            return _FOR_MANY[kind](loc, scale, pair.before, pair.after)
        return pair


def families(groups: Sequence[Group]) -> Iterator[Family]:
    members: dict[tuple[Any, Any], list[tuple[Ints, dict[str, Floats], dict[str, Floats]]]] = {}
    start = 0
    for name, count, f0, f1 in groups:
        columns = _complete(name, "f0", f0, count), _complete(name, "f1", f1, count)
        members.setdefault((f0.dist, f1.dist), []).append((np.arange(start, start + count), *columns))
        start += count
    for (dist0, dist1), parts in members.items():
        positions, before, after = zip(*parts, strict=True)
        yield Family(np.concatenate(positions), _merged(dist0, before), _merged(dist1, after))


def _complete(group: str, role: str, law: Law, count: int) -> dict[str, Floats]:
    try:
        return law.complete(count)
    except ScenarioError as error:
        raise ScenarioError(f"Sensors {group!r}, {role}: {error}") from None


def _merged(dist: Any, parts: Sequence[dict[str, Floats]]) -> Marginal:
    return Marginal(dist, {key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def _canonical(law: Marginal) -> Marginal:
    """The same law as a member of a tuned family, if it is one."""
    one = np.ones(len(law["loc"]))
    match law.dist:
        case "expon":
            return Marginal("gamma", {"a": one, **law.parameters})
        case "erlang":
            return Marginal("gamma", law.parameters)
        case "chi2":
            return Marginal("gamma", {"a": law["df"] / 2, "loc": law["loc"], "scale": 2 * law["scale"]})
        case "bernoulli":
            return Marginal("binom", {"n": one, **law.parameters})
    return law
