"""The common continuous families, with compiled draws and ratios and with closed forms."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask, rounded
from testbed.core.laws.censoring.cells import Cut
from testbed.core.laws.censoring.roots import find_roots
from testbed.core.laws.families import ratios, samplers
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import Marginal
from testbed.core.streams import uniform

_COARSE_BITS = 5

Sampler = tuple[Callable[[Keys, Ints, Mask, Floats, Floats], None], Floats]
Ratio = tuple[Callable[[Floats, Floats, Floats], None], Floats]


class CompiledPair(Pair):
    """Draws and weighs readings without scipy.stats."""

    @cached_property
    def sampler(self) -> Sampler:
        """A kernel and its table."""
        raise NotImplementedError

    @cached_property
    def ratio(self) -> Ratio:
        raise NotImplementedError

    def draw(self, keys: Keys, sensors: Ints, changed: Mask) -> Floats:
        kernel, table = self.sampler
        out = np.empty((len(keys), table.shape[1]))
        kernel(keys, sensors, changed, table, out)
        return out

    def llr(self, readings: Floats) -> Floats:
        kernel, table = self.ratio
        out = np.empty(readings.shape)
        kernel(np.ascontiguousarray(readings), table, out)
        return out

    def smooth_cut(self, z: Floats, before: Floats, after: Floats) -> Cut:
        return Cut(self.llr(z[None])[0], np.zeros(self.size), np.full(self.size, 0.5), before, after)


class NormalPair(CompiledPair):
    @cached_property
    def sampler(self) -> Sampler:
        return samplers.normal, np.array([self.loc, self.scale, self.after["loc"], self.after["scale"]])

    @cached_property
    def ratio(self) -> Ratio:
        rows, spread = [self.loc, 1 / self.scale, self.after["loc"]], self.after["scale"]
        if (spread == 1).all():
            return ratios.normal_shift, np.array(rows)
        return ratios.normal, np.array([*rows, spread**-2, np.log(spread)])

    def divergences(self) -> tuple[Floats, Floats]:
        shift, log_ratio = self.after["loc"], 2 * np.log(self.after["scale"])
        forward = shift**2 + (np.expm1(log_ratio) - log_ratio)
        backward = (shift / self.after["scale"]) ** 2 + (np.expm1(-log_ratio) + log_ratio)
        return forward / 2, backward / 2

    def has_shortcut(self) -> Mask:
        return np.ones(self.size, bool)

    def coarse(self) -> Pair:
        return normal_shapes(self.after["loc"], self.after["scale"])

    def cut(self, chance: Floats) -> Cut:
        """The ratio is a parabola. Work on the arm nearer to f0, and mirror that in the vertex."""
        shift, spread = np.abs(self.after["loc"]), self.after["scale"]
        after = Marginal("norm", {"loc": shift, "scale": spread})
        z = self.before.ppf(chance)
        below = after.cdf(z)
        if len(bent := np.flatnonzero(spread != 1)):
            z[bent], below[bent] = _cut_parabola(after.take(bent), chance[bent])
        return self.smooth_cut(np.where(self.after["loc"] < 0, -z, z), chance, below)


def _cut_parabola(after: Marginal, chance: Floats) -> tuple[Floats, Floats]:
    """The cut on the rising arm, and the chance of a lower ratio under `after`, whose shift is positive."""
    from scipy.special import ndtr, ndtri

    widens = after["scale"] > 1
    side = np.where(widens, 1.0, -1.0)
    vertex = -after["loc"] / np.abs(after["scale"] ** 2 - 1)  # in side · z, so that it is never positive
    outside = np.where(widens, 1 - chance, chance)
    near = -ndtri(outside / 2)
    if len(rows := np.flatnonzero(vertex < 0)):

        def excess(z: Floats, searches: Ints) -> Floats:
            beyond = ndtr(-z) + ndtr(2 * vertex[rows[searches]] - z)
            return np.asarray(np.log(beyond / outside[rows[searches]]))

        least, most = np.maximum(vertex, -ndtri(outside) - 1e-9)[rows], near[rows] + 1e-9
        every = np.arange(len(rows))
        near[rows] = find_roots(excess, least, most, excess(least, every), excess(most, every), 1e-14)
    z, mirror = side * near, side * (2 * vertex - near)
    return z, after.cdf(z) + np.where(widens, -after.cdf(mirror), after.sf(mirror))


def normal_shapes(shift: Floats, spread: Floats) -> NormalPair:
    """Standard normal pairs, on a coarse grid of shapes."""
    bits = _COARSE_BITS - ((shift != 0) & (spread != 1))  # a grid in two directions has many more points
    shift, spread = rounded(np.abs(shift), bits), np.exp(rounded(np.log(spread), bits))
    after = Marginal("norm", {"loc": shift, "scale": spread})
    return NormalPair(np.zeros(len(shift)), np.ones(len(shift)), Marginal("norm", {}), after)


class LognormalPair(Pair):
    """A normal pair in the logarithm of z."""

    @cached_property
    def logs(self) -> NormalPair:
        spread = self.before["s"]
        after = {"loc": np.log(self.after["scale"]) / spread, "scale": self.after["s"] / spread}
        return NormalPair(np.zeros(self.size), spread, Marginal("norm", {}), Marginal("norm", after))

    def draw(self, keys: Keys, sensors: Ints, changed: Mask) -> Floats:
        from scipy.special import ndtri

        scores = ndtri(uniform(keys, sensors))
        with np.errstate(over="ignore"):
            if not changed.any():
                return np.asarray(self.loc + self.scale * np.exp(self.before["s"] * scores))
            z = np.exp(np.where(changed, self.after["s"], self.before["s"]) * scores)
            return np.asarray(self.loc + self.scale * np.where(changed, self.after["scale"] * z, z))

    def llr(self, readings: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.logs.llr(np.log((readings - self.loc) / self.scale))


class ManyLognormalPairs(LognormalPair):
    """Too many shapes for a table each. The normal law's closed forms serve."""

    def divergences(self) -> tuple[Floats, Floats]:
        return self.logs.divergences()

    def has_shortcut(self) -> Mask:
        return self.logs.has_shortcut()

    def coarse(self) -> Pair:
        return self.logs.coarse()

    def cut(self, chance: Floats) -> Cut:
        return self.logs.standard().cut(chance)


class LaplacePair(CompiledPair):
    @cached_property
    def sampler(self) -> Sampler:
        return samplers.laplace, np.array([self.loc, self.scale, self.after["loc"], self.after["scale"]])

    @cached_property
    def ratio(self) -> Ratio:
        spread = self.after["scale"]
        return ratios.laplace, np.array(
            [self.loc, 1 / self.scale, self.after["loc"], 1 / spread, np.log(spread)]
        )

    def divergences(self) -> tuple[Floats, Floats]:
        def one_way(shift: Floats, spread: Floats) -> Floats:
            return (spread - 1 - np.log(spread)) + (shift + spread * np.expm1(-shift / spread))

        shift, spread = np.abs(self.after["loc"]), self.after["scale"]
        return one_way(shift, spread), one_way(shift / spread, 1 / spread)


class GammaPair(CompiledPair):
    """Also the exponential, Erlang and chi-squared laws."""

    @cached_property
    def sampler(self) -> Sampler:
        rows = [self.loc, self.scale, self.before["a"], self.after["a"], self.after["scale"]]
        return samplers.gamma, np.array(rows)

    @cached_property
    def ratio(self) -> Ratio:
        old, new = self.before["a"], self.after["a"]
        kernel = ratios.gamma_scale if (old == new).all() else ratios.gamma
        return kernel, np.array([self.loc, 1 / self.scale, *self._coefficients(), np.minimum(old, new)])

    def _coefficients(self) -> tuple[Floats, Floats, Floats]:
        """Of 1, z and ln z."""
        from scipy.special import gammaln

        old, new, spread = self.before["a"], self.after["a"], self.after["scale"]
        return gammaln(old) - gammaln(new) - new * np.log(spread), (spread - 1) / spread, new - old

    def divergences(self) -> tuple[Floats, Floats]:
        from scipy.special import digamma

        old, new, spread = self.before["a"], self.after["a"], self.after["scale"]
        constant, slope, power = self._coefficients()
        forward = constant + slope * new * spread + power * (digamma(new) + np.log(spread))
        return forward, -(constant + slope * old + power * digamma(old))

    def has_shortcut(self) -> Mask:
        """Where the ratio is monotone."""
        monotone: Mask = (self.after["a"] - self.before["a"]) * (self.after["scale"] - 1) >= 0
        return monotone

    def coarse(self) -> Pair:
        old = rounded(self.before["a"], _COARSE_BITS - 1)
        new = old * np.exp(rounded(np.log(self.after["a"] / self.before["a"]), _COARSE_BITS))
        spread = np.exp(rounded(np.log(self.after["scale"]), _COARSE_BITS))
        after = Marginal("gamma", {"a": new, "scale": spread})
        return GammaPair(self.loc, self.scale, Marginal("gamma", {"a": old}), after)

    def cut(self, chance: Floats) -> Cut:
        rising = (self.after["a"] > self.before["a"]) | (self.after["scale"] > 1)
        z, below = np.empty(self.size), np.empty(self.size)
        z[rising] = self.before.take(rising).ppf(chance[rising])
        z[~rising] = self.before.take(~rising).isf(chance[~rising])
        below[rising] = self.after.take(rising).cdf(z[rising])
        below[~rising] = self.after.take(~rising).sf(z[~rising])
        return self.smooth_cut(np.maximum(z, 1e-300), chance, below)
