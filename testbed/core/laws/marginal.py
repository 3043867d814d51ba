"""One family of laws, with parameters for each of n sensors."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask, distinct
from testbed.core.laws.censoring.roots import find_roots
from testbed.core.laws.spec import is_discrete, scipy_distribution


@contextmanager
def far_tails() -> Iterator[None]:
    """Silence the overflows of working far out in the tails. The caller deals with what is not finite."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Marginal:
    """The last axis of every argument and result runs over the sensors."""

    dist: Any
    parameters: Mapping[str, Floats]

    def __getitem__(self, key: str) -> Floats:
        return self.parameters[key]

    def take(self, rows: Ints | Mask | slice) -> "Marginal":
        return Marginal(self.dist, {key: values[rows] for key, values in self.parameters.items()})

    def support(self, size: int) -> tuple[Floats, Floats]:
        """The ends, which are NaN where the parameters are impossible."""
        if self.dist == "norm":
            return np.broadcast_to(-np.inf, size), np.broadcast_to(np.inf, size)
        low, high = scipy_distribution(self.dist).support(**self.parameters)
        return np.broadcast_to(low, size).astype(float), np.broadcast_to(high, size).astype(float)

    def log_density(self, x: Floats) -> Floats:
        if self.dist == "laplace":  # scipy takes the logarithm of a density that may have underflowed
            scale = self.parameters.get("scale", 1.0)
            return np.asarray(-np.abs(x - self.parameters.get("loc", 0.0)) / scale - np.log(2 * scale))
        return self._call("logpmf" if is_discrete(self.dist) else "logpdf", x)

    def cdf(self, x: Floats) -> Floats:
        return self._call("cdf", x)

    def sf(self, x: Floats) -> Floats:
        return self._call("sf", x)

    def ppf(self, chance: Floats) -> Floats:
        return self._call("ppf", chance) if self._has_inverse else self._invert(chance, upper=False)

    def isf(self, chance: Floats) -> Floats:
        return self._call("isf", chance) if self._has_inverse else self._invert(chance, upper=True)

    @property
    def _has_inverse(self) -> bool:
        """False for the continuous laws that scipy inverts by a search in Python for each reading."""
        if self.dist == "norm" or is_discrete(self.dist):
            return True
        inverse = getattr(type(scipy_distribution(self.dist)), "_ppf", None)
        return getattr(inverse, "__qualname__", "") != "rv_generic._ppf"

    def _invert(self, chance: Floats, upper: bool) -> Floats:
        """Bracket all the quantiles, in strides that grow away from `loc`, then close in on them together."""
        law = self.take(np.broadcast_to(np.arange(chance.shape[-1]), chance.shape).ravel())
        wanted, every = chance.ravel(), np.arange(chance.size)

        def excess(x: Floats, rows: Ints) -> Floats:
            return wanted[rows] - law.take(rows).sf(x) if upper else law.take(rows).cdf(x) - wanted[rows]

        low, high = law.support(chance.size)
        near = np.clip(law.parameters.get("loc", 0.0), low, high)
        at_near = excess(near, every)
        stride = np.where(at_near < 0, 1.0, -1.0) * law.parameters.get("scale", 1.0)
        far, at_far, rows = near.copy(), at_near.copy(), every
        for _ in range(64):
            near[rows], at_near[rows] = far[rows], at_far[rows]
            far[rows] = np.clip(near[rows] + stride[rows], low[rows], high[rows])
            at_far[rows] = excess(far[rows], rows)
            stride *= 2
            if not len(rows := rows[at_far[rows] * at_near[rows] > 0]):
                break
        return find_roots(excess, near, far, at_near, at_far, 1e-12 * wanted).reshape(chance.shape)

    def quantiles(self, scores: Floats, size: int) -> Floats:
        """The readings as far out as the normal `scores` are, shaped (len(scores), size)."""
        from scipy.special import ndtr

        shapes = {key: values for key, values in self.parameters.items() if key not in ("loc", "scale")}
        rows, kind = distinct(shapes.values(), size)
        standard = Marginal(self.dist, shapes).take(rows)
        chances = np.repeat(ndtr(-np.abs(scores))[:, None], len(rows), axis=1)
        points = np.empty_like(chances)
        points[scores <= 0] = standard.ppf(chances[scores <= 0])
        points[scores > 0] = standard.isf(chances[scores > 0])
        return np.asarray(
            points[:, kind] * self.parameters.get("scale", 1.0) + self.parameters.get("loc", 0.0)
        )

    def tail(self, x: Floats, median: Floats) -> Floats:
        """The cdf, less 1 above the median: differences of it keep their digits in both tails."""
        result = np.empty(x.shape)
        sensor = np.broadcast_to(np.arange(x.shape[-1]), x.shape)
        upper = x > median
        result[upper] = -self.take(sensor[upper]).sf(x[upper])
        result[~upper] = self.take(sensor[~upper]).cdf(x[~upper])
        return result

    def _call(self, method: str, x: Floats) -> Floats:
        if self.dist == "norm" and method != "logpdf":
            return _normal(method, x, self.parameters.get("loc", 0.0), self.parameters.get("scale", 1.0))
        function: Callable[..., Floats] = getattr(scipy_distribution(self.dist), method)
        return np.asarray(function(x, **self.parameters), float)


def _normal(method: str, x: Floats, loc: Floats | float, scale: Floats | float) -> Floats:
    """The normal law without scipy.stats, which is slow to import and slow to call."""
    from scipy.special import ndtr, ndtri

    signed = scale if method in ("cdf", "ppf") else -scale
    return np.asarray(ndtr((x - loc) / signed) if method in ("cdf", "sf") else loc + signed * ndtri(x))
