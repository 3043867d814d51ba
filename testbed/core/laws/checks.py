"""Refusing, by name, the pairs of laws that the method cannot use. It needs 0 < KL < ∞ both ways."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws.censoring.cells import LARGEST_LLR
from testbed.core.laws.censoring.shapes import Shapes
from testbed.core.laws.families.grouping import Family, Group
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import Marginal
from testbed.core.laws.spec import is_discrete, scipy_distribution
from testbed.errors import ScenarioError

_INDISTINGUISHABLE = 1e-22
_TOO_FAR = 1e30


class Checks:
    def __init__(self, groups: Sequence[Group], positions: Ints, keys: Sequence[str] = ("f0", "f1")) -> None:
        """`keys` are what the scenario calls each group's two laws."""
        self._groups, self._positions, self._keys = groups, positions, keys

    def parameters(self, family: Family) -> None:
        size = len(family.positions)
        for role, law in zip(self._keys, (family.before, family.after), strict=True):
            for key, values in law.parameters.items():
                bad = ~np.isfinite(values) if key in ("loc", "scale") else np.isnan(values)
                self._require(~bad, f"{role}.{key} must be a finite number.")
            if "scale" in law.parameters:
                self._require(law["scale"] > 1e-300, f"{role}.scale must be positive.")
            if len(bad_rows := np.flatnonzero(np.isnan(law.support(size)[0]))):
                self._refuse(bad_rows[0], _impossible(role, law.take(bad_rows[:1])))

    def supports(self, family: Family) -> None:
        discrete = is_discrete(family.before.dist)
        if discrete != is_discrete(family.after.dist):
            self._refuse(0, "One law is discrete and the other continuous. Choose two of one kind.")
        size = len(family.positions)
        before, after = np.array(family.before.support(size)), np.array(family.after.support(size))
        slack = 0.0 if discrete else 1e-12 * family.before["scale"]
        same = ((before == after) | (np.abs(before - after) <= slack)).all(axis=0)
        if len(bad := np.flatnonzero(~same)):
            (a, b), (c, d) = before[:, bad[0]], after[:, bad[0]]
            self._refuse(
                bad[0],
                f"The supports differ: f0 runs from {a:g} to {b:g} and f1 from {c:g} to {d:g}, so one "
                "reading could be infinite evidence. Choose laws with the same support.",
            )
        if discrete:
            whole = (family.after["loc"] - family.before["loc"]) % 1 == 0
            self._require(whole, "The supports differ: the two values of loc must be a whole number apart.")

    def divergences(self, shapes: Shapes) -> None:
        try:
            finite = shapes.divergences < _TOO_FAR
            if shapes.pair.divergences() is None:
                finite &= _tails_converge(shapes.pair)
        except (ScenarioError, ArithmeticError, ValueError, RuntimeError) as error:
            self._refuse(0, f"These laws cannot be tabulated. {error}")
        for name, holds in zip(("KL(f1||f0)", "KL(f0||f1)"), finite, strict=True):
            self._require(
                holds[shapes.kind],
                f"The divergence {name} is infinite, or too large to compute: one law gives readings that "
                "the other all but rules out. Choose laws with the same support and comparable tails.",
            )
        self._require(
            np.minimum(*shapes.divergences)[shapes.kind] > _INDISTINGUISHABLE,
            "f1 equals f0, so there is no change to detect. Give f1 the law that follows the change.",
        )

    def _require(self, holds: Mask, message: str) -> None:
        if not holds.all():
            self._refuse(int(np.argmin(holds)), message)

    def _refuse(self, row: int, message: str) -> NoReturn:
        ends = np.cumsum([count for _, count, _, _ in self._groups])
        group = int(np.searchsorted(ends, self._positions[row], side="right"))
        name, count, *laws = self._groups[group]
        member = int(self._positions[row] - ends[group] + count)
        sensor = name if count == 1 else f"{name}-{member}"
        named = dict(zip(self._keys, laws, strict=True))
        described = " and ".join(f"{key} = {law.describe(member)}" for key, law in named.items())
        raise ScenarioError(f"Sensor {sensor!r}, with {described}: {message}") from None


def _impossible(role: str, law: Marginal) -> str:
    """Which shape parameter of a single law is at fault, as far as scipy tells."""
    dist = scipy_distribution(law.dist)
    for info in getattr(dist, "_shape_info", list)():
        (low, high), (with_low, with_high) = info.endpoints, info.inclusive
        value = law[info.name][0]
        if not info.domain[0] <= value <= info.domain[1] or (info.integrality and value % 1):
            interval = f"{'[' if with_low else '('}{low:g}, {high:g}{']' if with_high else ')'}"
            return f"{role}.{info.name} must be a {'whole ' if info.integrality else ''}number in {interval}."
    return f"The parameters of {role} ({dist.shapes}) are impossible together. See scipy.stats.{dist.name}."


def _tails_converge(pair: Pair) -> Mask:
    """Whether each divergence's integrand dies away in both tails: shaped (2, n).

    A tail of chance p adds at least p times the ratio there. If that does not shrink as p goes from
    1e-9 to 1e-14, the integral diverges.
    """
    if pair.discrete:
        return _sums_converge(pair)
    from scipy.special import ndtr

    scores = np.array([-6.0, 6.0, -7.6, 7.6])
    body = np.linspace(-5, 5, 40)  # misses the median, where a density may touch 0
    sendings = []
    for sign, law in ((1, pair.after), (-1, pair.before)):
        z = np.clip(law.quantiles(np.append(scores, body), pair.size), *pair.interior())
        llr: Floats = sign * pair.llr(z)
        weight = ndtr(-np.abs(scores))[:, None] * llr[:4]
        diverges = (weight[2:] > 0.95 * weight[:2]) & (weight[2:] > 1e-10)
        underflowed = (llr[2:4] >= LARGEST_LLR) & (weight[:2] < 1e-5)
        sendings.append(~(diverges & ~underflowed).any(axis=0) & ~(llr[4:] >= LARGEST_LLR).any(axis=0))
    return np.array(sendings)


def _sums_converge(pair: Pair) -> Mask:
    """The same for discrete laws, where the values near k add about k times the term at k."""
    counts = np.array([[2.0**30], [2.0**40]])
    if hasattr(pair.before.dist, "xk") or np.isfinite(pair.before.support(pair.size)[1]).all():
        return np.ones((2, pair.size), bool)
    before, after = pair.before.log_density(counts), pair.after.log_density(counts)
    gaps = np.nan_to_num(after - before, nan=0, posinf=0, neginf=0)
    weights = counts * np.exp([after, before]) * np.array([gaps, -gaps])
    return np.asarray(~((weights[:, 1] > 0.95 * weights[:, 0]) & (weights[:, 1] > 1e-10)))
