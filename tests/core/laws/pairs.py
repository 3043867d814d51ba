"""Pairs of laws that between them take every path through the package."""

import numpy as np
from scipy import stats
from scipy.special import xlogy

from testbed.core.laws import Law, Laws

_EDGES = np.linspace(-2, 2, 9)

CONTINUOUS = {
    "normal shift": (stats.norm(3, 2), stats.norm(2, 2)),
    "normal widens": (stats.norm(), stats.norm(0, 2)),
    "normal narrows and shifts": (stats.norm(1, 2), stats.norm(0.3, 1.2)),
    "normal widens and shifts": (stats.norm(1, 2), stats.norm(0, 3)),
    "laplace shift": (stats.laplace(5, 3), stats.laplace(8, 3)),
    "laplace widens": (stats.laplace(), stats.laplace(0, 1.6)),
    "exponential": (stats.expon(1, 2), stats.expon(1, 1)),
    "gamma shape": (stats.gamma(0.4), stats.gamma(0.7)),
    "gamma with a turn": (stats.gamma(2), stats.gamma(3, 0, 0.8)),
    "chi-squared": (stats.chi2(3), stats.chi2(5)),
    "t": (stats.t(3), stats.t(3, 1)),
    "t widens and loses a degree": (stats.t(4, 1, 2), stats.t(3, 1, 3)),
    "lognormal": (stats.lognorm(0.5, 1, 2), stats.lognorm(0.7, 1, 3)),
    "cauchy": (stats.cauchy(), stats.cauchy(1)),
    "u-shaped": (stats.beta(0.5, 0.5), stats.beta(0.7, 0.4)),
    "two families": (stats.norm(), stats.laplace()),
    "no inverse in scipy": (stats.exponnorm(1.5), stats.exponnorm(1.5, 0.8)),
    "histograms": (
        stats.rv_histogram(([1, 3, 5, 9, 8, 4, 2, 1], _EDGES))(),
        stats.rv_histogram(([2, 1, 4, 5, 9, 3, 6, 2], _EDGES))(),
    ),
}
DISCRETE = {
    "poisson": (stats.poisson(2), stats.poisson(3)),
    "poisson falls": (stats.poisson(40, loc=5), stats.poisson(33, loc=5)),
    "large poisson": (stats.poisson(40_000), stats.poisson(39_900)),
    "bernoulli": (stats.bernoulli(0.1), stats.bernoulli(0.3)),
    "binomial across a half": (stats.binom(12, 0.4), stats.binom(12, 0.6)),
    "large binomial": (stats.binom(200, 0.7), stats.binom(200, 0.67)),
    "overdispersed": (stats.poisson(3), stats.nbinom(3, 0.5)),
    "flat and discrete": (stats.dlaplace(1), stats.dlaplace(1, 2)),
    "own values": (
        stats.rv_discrete(values=([0, 1, 7], [0.2, 0.3, 0.5]))(),
        stats.rv_discrete(values=([0, 1, 7], [0.4, 0.3, 0.3]))(),
    ),
}
PAIRS = CONTINUOUS | DISCRETE


def laws_of(*pairs, count=1):
    return Laws.build([(f"g{n}", count, *map(Law.from_frozen, pair)) for n, pair in enumerate(pairs)])


def log_ratio(pair, x):
    f0, f1 = pair
    return f1.logpmf(x) - f0.logpmf(x) if hasattr(f0.dist, "pmf") else f1.logpdf(x) - f0.logpdf(x)


def divergence(laws, strategy):
    q0, q1 = strategy.quiet_before, strategy.quiet_after
    return laws.sent(strategy, detail=4).divergences(laws.size)[0] + xlogy(q1, q1 / q0) - q1 + q0
