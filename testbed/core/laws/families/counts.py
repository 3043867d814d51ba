"""The Poisson and binomial families, whose log-likelihood ratio is a straight line in the count."""

from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.core.laws.censoring.cells import Cut
from testbed.core.laws.families import ratios, samplers
from testbed.core.laws.families.continuous import CompiledPair, Ratio, Sampler, normal_shapes
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import Marginal

_NEARLY_NORMAL_VARIANCE = 1000


class CountPair(CompiledPair):
    def line(self) -> tuple[Floats, Floats, Floats]:
        """The ratio at a count of 0, its slope, and the largest possible count."""
        raise NotImplementedError

    def moments(self, law: Marginal) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        raise NotImplementedError

    @cached_property
    def ratio(self) -> Ratio:
        return ratios.counts, np.array([self.loc, self.scale, *self.line()])

    def divergences(self) -> tuple[Floats, Floats]:
        start, slope, _ = self.line()
        return start + slope * self.moments(self.after)[0], -start - slope * self.moments(self.before)[0]

    def bulk(self) -> tuple[Floats, Floats]:
        means, variances = np.array([self.moments(self.before), self.moments(self.after)]).swapaxes(0, 1)
        reach = 8.5 * np.sqrt(variances) + 12
        first, last = np.floor((means - reach).min(axis=0)), np.ceil((means + reach).max(axis=0))
        return np.maximum(first, 0), np.minimum(last, self.line()[2])

    def has_shortcut(self) -> Mask:
        return np.maximum(self.moments(self.before)[1], self.moments(self.after)[1]) > _NEARLY_NORMAL_VARIANCE

    def coarse(self) -> Pair:
        return normal_shapes(np.sqrt(np.add(*self.divergences())), np.ones(self.size))

    def cut(self, chance: Floats) -> Cut:
        start, slope, _ = self.line()
        rising = slope > 0
        count = self.before.ppf(np.where(rising, chance, 1 - chance))

        def lower_ratios(law: Marginal) -> tuple[Floats, Floats]:
            """The chance of a lower ratio than the count's, and that of the count itself."""
            edges = np.empty((2, self.size))
            edges[:, rising] = law.take(rising).cdf(count[rising] - [[1], [0]])
            edges[:, ~rising] = law.take(~rising).sf(count[~rising] - [[0], [1]])
            return edges[0], edges[1] - edges[0]

        (under0, at0), (under1, at1) = lower_ratios(self.before), lower_ratios(self.after)
        share = np.clip(np.nan_to_num((chance - under0) / at0), 0, 1)
        return Cut(
            start + slope * count, np.abs(slope) / 4, share, under0 + share * at0, under1 + share * at1
        )


class PoissonPair(CountPair):
    @cached_property
    def sampler(self) -> Sampler:
        means = np.array([self.before["mu"], self.after["mu"]])
        return samplers.poisson, np.array([self.loc, self.scale, *means, *np.exp(-means)])

    def line(self) -> tuple[Floats, Floats, Floats]:
        old, new = self.before["mu"], self.after["mu"]
        return old - new, _log_ratio(new, old, new - old), np.full(self.size, np.finfo(float).max)

    def moments(self, law: Marginal) -> tuple[Floats, Floats]:
        return law["mu"], law["mu"]


class BinomialPair(CountPair):
    """Also the Bernoulli law."""

    @cached_property
    def sampler(self) -> Sampler:
        trials, chances = self.before["n"], np.array([self.before["p"], self.after["p"]])
        never = np.exp(trials * np.log1p(-np.minimum(chances, 1 - chances)))
        return samplers.binomial, np.array([self.loc, self.scale, *chances, *never, trials])

    def line(self) -> tuple[Floats, Floats, Floats]:
        trials, old, new = self.before["n"], self.before["p"], self.after["p"]
        miss = _log_ratio(1 - new, 1 - old, old - new)
        return trials * miss, _log_ratio(new, old, new - old) - miss, trials

    def moments(self, law: Marginal) -> tuple[Floats, Floats]:
        return law["n"] * law["p"], law["n"] * law["p"] * (1 - law["p"])


def _log_ratio(new: Floats, old: Floats, difference: Floats) -> Floats:
    """ln(new / old), with all its digits however close or far apart the two are."""
    return np.asarray(np.sign(difference) * np.log1p(np.abs(difference) / np.minimum(new, old)))
