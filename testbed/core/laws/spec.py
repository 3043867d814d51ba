"""A scipy.stats law as the user names it, and the checks on its name and parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import ScenarioError, suggest

_EVERYDAY_NAMES = {
    "normal": "norm",
    "gauss": "norm",
    "gaussian": "norm",
    "exponential": "expon",
    "empirical": "histogram",
    "rv_histogram": "histogram",
    "rv_discrete": "discrete",
    "binomial": "binom",
    "lognormal": "lognorm",
    "student": "t",
    "weibull": "weibull_min",
}
_LISTED = ("histogram", "discrete", "mixture")
"""A scenario has these too, and makes them into distributions before they come here."""


@dataclass(frozen=True)
class Law:
    """A scipy.stats law for a group of sensors."""

    dist: Any
    """Its name in scipy.stats. An `rv_continuous` or `rv_discrete` only for a law that has no name there."""
    parameters: Mapping[str, float | Floats]
    """By scipy's own names. An array has one value for each sensor of the group."""

    @classmethod
    def from_frozen(cls, frozen: Any) -> Self:
        """The law of `scipy.stats.norm(0, 1)` and the like, or of an `rv_histogram`."""
        dist = getattr(frozen, "dist", frozen)
        given = dict(zip(parameter_names(dist), getattr(frozen, "args", ()), strict=False))
        given |= getattr(frozen, "kwds", {})
        values = {key: np.asarray(value, float) for key, value in given.items()}
        named = _known().get(dist.name)
        is_named = type(named) is type(dist) and (named.a, named.b) == (dist.a, dist.b)  # type: ignore[union-attr]
        return cls(
            dist.name if is_named else dist,
            {key: value if value.ndim else float(value) for key, value in values.items()},
        )

    @property
    def name(self) -> str:
        return self.dist if isinstance(self.dist, str) else type(self.dist).__name__

    def complete(self, count: int) -> dict[str, Floats]:
        """Every parameter for each of `count` sensors, with the defaults filled in."""
        names = parameter_names(self.dist)
        for key in self.parameters:
            if key not in names:
                raise ScenarioError(f"{self.name} has no parameter {key!r}. {suggest(key, names)}")
        given = {"loc": 0.0, "scale": 1.0, **self.parameters}
        for key in names:
            if key not in given:
                raise ScenarioError(f"{self.name} needs the parameter {key!r}. Add it, as in {key} = 2.")
        return {key: _column(key, given[key], count) for key in names}

    def describe(self, sensor: int) -> str:
        """The law of one sensor of the group, as a call in Python."""
        values = (f"{key}={np.ravel(v)[sensor % np.size(v)]:.12g}" for key, v in self.parameters.items())
        return f"{self.name}({', '.join(values)})"


def scipy_distribution(dist: Any) -> Any:
    """The distribution object. A name can only ever give one of scipy.stats' own distributions."""
    if not isinstance(dist, str):
        return dist
    import scipy.stats

    found = vars(scipy.stats).get(dist)
    if not _is_distribution(found):
        cure = suggest(_EVERYDAY_NAMES.get(dist.casefold(), dist), [*_known(), *_LISTED])
        raise ScenarioError(f"dist = {dist!r} is not a scipy.stats distribution. {cure}")
    if dist == "poisson_binom":
        raise ScenarioError("dist = 'poisson_binom' takes a vector. Use scipy.stats.rv_discrete(values=...).")
    return found


def is_discrete(dist: Any) -> bool:
    return dist != "norm" and hasattr(scipy_distribution(dist), "pmf")


def parameter_names(dist: Any) -> list[str]:
    """In the order in which scipy takes them."""
    if dist == "norm":  # the commonest law is spared the import of scipy.stats
        return ["loc", "scale"]
    shapes = (scipy_distribution(dist).shapes or "").replace(",", " ").split()
    return [*shapes, "loc"] if is_discrete(dist) else [*shapes, "loc", "scale"]


def _is_distribution(candidate: object) -> bool:
    from scipy.stats import rv_continuous, rv_discrete

    return isinstance(candidate, rv_continuous | rv_discrete)


def _known() -> dict[str, Any]:
    import scipy.stats

    return {name: dist for name, dist in vars(scipy.stats).items() if _is_distribution(dist)}


def _column(key: str, value: float | Floats, count: int) -> Floats:
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        raise ScenarioError(f"{key} must be a number, or one number for each sensor.") from None
    if values.ndim and values.shape != (count,):
        raise ScenarioError(f"{key} has {values.size} values for {count} sensors. Give one, or {count}.")
    return np.broadcast_to(values, count)
