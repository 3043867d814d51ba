"""SciPy's distribution objects, old and new, as the laws that the rest of the package works with.

The rest knows only `rv_continuous` and `rv_discrete`, and is quickest with those that have a name. So a new
object, such as `Normal(mu=1)`, becomes the named law that it equals. If there is none it is wrapped.
"""

# SciPy reads a law's parameters off these methods' signatures, so they cannot take *args as its stubs do.
# mypy: disable-error-code="override"

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import stats

from testbed.core.arrays import Floats
from testbed.core.laws import Law
from testbed.core.laws.marginal import far_tails
from testbed.core.laws.spec import parameter_names, scipy_distribution
from testbed.errors import ScenarioError

_CHANCES = np.array([0.001, 0.1, 0.35, 0.5, 0.8, 0.999])


def as_table(given: Any) -> dict[str, Any]:
    """The keys of a law that was given as an object, or as a table with an object for its `dist`."""
    if isinstance(given, Mapping):
        dist = given["dist"]
        if isinstance(dist, stats.rv_continuous | stats.rv_discrete) or _is_new(dist):
            return dict(given)
        raise ValueError(f"dist: {_advice(dist)}")
    if isinstance(given, stats.Mixture):
        return {"dist": "mixture", "parts": given.components, "weights": given.weights}
    if _is_new(given):
        return _new_as_table(given)
    if not isinstance(getattr(given, "dist", given), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(_advice(given))
    if not hasattr(given, "dist") and given.shapes:
        raise ValueError(
            f"it has no parameters yet. Call it, as in scipy.stats.{given.name}({given.shapes})."
        )
    law = Law.from_frozen(given if hasattr(given, "dist") else given())
    return {"dist": law.dist, **law.parameters}


def lists_of(dist: Any) -> dict[str, Any] | None:
    """The keys that give an `rv_histogram` or an `rv_discrete(values=...)` in a file."""
    if type(dist) is stats.rv_histogram:
        heights, edges = map(np.asarray, vars(dist)["_histogram"])
        density = vars(dist)["_density"]
        key = "densities" if density or density is None else "counts"
        return {"dist": "histogram", "edges": edges, key: heights}
    if isinstance(dist, stats.rv_discrete) and hasattr(dist, "xk"):
        return {"dist": "discrete", "values": dist.xk, "weights": vars(dist)["pk"]}
    return None


def _advice(given: Any) -> str:
    if isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return "this law has its parameters already. Give it in place of the whole table."
    if isinstance(given, type) and hasattr(given, "icdf"):
        return "this is a class of laws. Call it with its parameters, as in scipy.stats.Normal(mu=1)."
    return (
        f"a {type(given).__name__} is not a law. Give a SciPy distribution of one variable, such as "
        "scipy.stats.norm(1, 2), scipy.stats.Normal(mu=1) or a scipy.stats.Mixture, or a dict such as "
        "{'dist': 'norm', 'loc': 1}. For a sample of readings, give "
        "scipy.stats.rv_histogram(numpy.histogram(sample), density=False)."
    )


def _is_new(given: Any) -> bool:
    return not isinstance(given, type) and all(hasattr(given, name) for name in ("icdf", "iccdf", "support"))


def _new_as_table(given: Any) -> dict[str, Any]:
    with far_tails():
        if np.isnan(given.support()).any():
            raise ValueError(f"{given} has impossible parameters. Correct them.")
        # The guess leans on SciPy's private names, so it counts only if it proves to be the same law.
        with suppress(AttributeError, LookupError, TypeError, ValueError, ScenarioError):
            if _is_same(given, table := _guess(given)):
                return table
        if np.ndim(given.median()):
            raise ValueError(f"{given} has arrays for parameters. Give each sensor a group of its own.")
        if any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__):
            raise ValueError(f"{given} is discrete. Give it as scipy.stats.rv_discrete(values=...).")
    return {"dist": given}


def _guess(given: Any) -> dict[str, Any]:
    match type(given).__name__:
        case "Normal" | "StandardNormal":
            return {"dist": "norm", "loc": given.mean(), "scale": given.standard_deviation()}
        case "Uniform":
            return {"dist": "uniform", "loc": given.a, "scale": given.b - given.a}
        case "Logistic":
            return {"dist": "logistic"}
        case "Binomial":
            name = "binom"
        case "ShiftedScaledDistribution":
            inner = _guess(vars(given)["_dist"])
            loc, scale = given.loc + given.scale * inner.get("loc", 0), given.scale * inner.get("scale", 1)
            return inner | {"loc": loc, "scale": scale}
        case _:  # `make_distribution` names its source in the docstring
            name = re.findall(r"represents `scipy\.stats\.(\w+)`", type(given).__doc__ or "")[0]
    shapes = [key for key in parameter_names(name) if key not in ("loc", "scale")]
    return {"dist": name, **{key: getattr(given, key) for key in shapes}}


def _is_same(given: Any, table: dict[str, Any]) -> bool:
    named = scipy_distribution(table["dist"])(**{key: table[key] for key in table if key != "dist"})
    readings = named.ppf(_CHANCES.reshape(-1, *[1] * np.ndim(named.median())))
    return bool(np.allclose(given.cdf(readings), named.cdf(readings), rtol=1e-6, atol=0))


class Wrapped(stats.rv_continuous):
    """A continuous law of the new kind."""

    law: Any

    def _logpdf(self, x: Floats) -> Any:
        return self.law.logpdf(x)

    def _pdf(self, x: Floats) -> Any:
        return self.law.pdf(x)

    def _cdf(self, x: Floats) -> Any:
        return self.law.cdf(x)

    def _sf(self, x: Floats) -> Any:
        return self.law.ccdf(x)

    def _ppf(self, chance: Floats) -> Any:
        return self.law.icdf(chance)

    def _isf(self, chance: Floats) -> Any:
        return self.law.iccdf(chance)

    def _stats(self) -> tuple[Any, ...]:
        return self.law.mean(), self.law.variance(), None, None


@lru_cache(maxsize=64)
def adapted(law: Any) -> Wrapped:
    low, high = law.support()
    wrapped = Wrapped(a=float(low), b=float(high), name="wrapped")
    wrapped.law = law
    return wrapped


class Mixture(stats.rv_continuous):
    """Each reading comes from one of `parts`, chosen with the chances `weights`."""

    parts: list[tuple[Any, Mapping[str, Any]]]
    weights: Floats

    @classmethod
    def of(cls, laws: Sequence[Law], weights: Floats) -> Self:
        parts = [(scipy_distribution(law.dist), law.parameters) for law in laws]
        ends = np.array([dist.support(**parameters) for dist, parameters in parts])
        if np.isnan(ends).any():
            wrong = laws[int(np.isnan(ends).any(axis=1).argmax())]
            raise ScenarioError(f"the part {wrong.describe(0)} has impossible parameters. Correct them.")
        kept = np.flatnonzero(weights)
        mixture = cls(a=ends[kept].min(), b=ends[kept].max(), name="mixture")
        mixture.parts, mixture.weights = [parts[at] for at in kept], weights[kept]
        return mixture

    def _each(self, method: str, *arguments: Any) -> Floats:
        """Its last axis runs over the parts."""
        return np.stack([getattr(dist, method)(*arguments, **keys) for dist, keys in self.parts], axis=-1)

    def _logpdf(self, x: Floats) -> Any:
        return np.logaddexp.reduce(self._each("logpdf", x) + np.log(self.weights), axis=-1)

    def _pdf(self, x: Floats) -> Any:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Floats) -> Any:
        return (self._each("cdf", x) * self.weights).sum(axis=-1)

    def _sf(self, x: Floats) -> Any:
        return (self._each("sf", x) * self.weights).sum(axis=-1)

    def _stats(self) -> tuple[Any, ...]:
        means = self._each("mean")
        mean = means @ self.weights
        return mean, (self._each("var") + (means - mean) ** 2) @ self.weights, None, None
