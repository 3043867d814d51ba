"""Student's t and lognormal laws, whose draws and whose set-up for many shapes bypass scipy.stats."""

import numpy as np
import pytest
from scipy import stats

from testbed.core.laws.families import grouping
from testbed.core.streams import uniform
from tests.core.laws.pairs import divergence, laws_of

SIZE = 24
RANDOM = np.random.default_rng(5)
DF, S = np.geomspace(1, 300, SIZE), RANDOM.uniform(0.2, 1.5, SIZE)
SHIFT = RANDOM.choice([-1, 1], SIZE) * 10 ** RANDOM.uniform(-3, 0.5, SIZE)
SPREAD = RANDOM.choice([0.6, 0.97, 1.05, 2], SIZE)
PAIRS = {
    "t shifts": (stats.t(DF, 2, 3), stats.t(DF, 2 + 3 * SHIFT, 3)),
    "t spreads": (stats.t(DF), stats.t(DF, 0, SPREAD)),
    "t does both": (stats.t(DF), stats.t(DF, SHIFT, SPREAD)),
    "t changes df": (stats.t(DF + 2), stats.t(DF[::-1] + 2, SHIFT)),
    "lognormal scales": (stats.lognorm(S, 1, 2), stats.lognorm(S, 1, 2 * np.exp(S * SHIFT))),
    "lognormal spreads": (stats.lognorm(S), stats.lognorm(S * SPREAD, 0, 1.1)),
}
EXTREME_DF = np.append(np.geomspace(0.1, 1e9, SIZE - 1), np.inf)


def kl(law, other):
    """By a fine sum over normal scores."""
    scores = np.linspace(-7.5, 7.5, 601)[:, None]
    tail = stats.norm.sf(np.abs(scores))
    x = np.where(scores < 0, law.ppf(tail), law.isf(tail))
    return np.trapezoid(stats.norm.pdf(scores) * (law.logpdf(x) - other.logpdf(x)), scores, axis=0)


@pytest.mark.parametrize("pair", [*PAIRS.values(), (stats.t(EXTREME_DF), stats.t(EXTREME_DF, 1))])
def test_a_draw_is_scipys_quantile_of_the_streams_chance(pair):
    keys, sensors = np.arange(1000, dtype=np.uint64), np.arange(SIZE)
    changed = keys[:, None] % 3 == 0
    expected = np.where(changed, pair[1].ppf(uniform(keys, sensors)), pair[0].ppf(uniform(keys, sensors)))
    assert laws_of(pair, count=SIZE).draw(keys, sensors, changed) == pytest.approx(expected, 1e-11, 1e-11)


@pytest.mark.parametrize("name", PAIRS)
def test_many_shapes_are_censored_nearly_as_well_as_by_their_own_tables(name, monkeypatch):
    rates = np.resize([0.6, 0.27, 0.1, 0.01, 1e-4], SIZE)
    own = laws_of(PAIRS[name], count=SIZE)
    monkeypatch.setattr(grouping, "MOST_TABULATED", 1)
    many = laws_of(PAIRS[name], count=SIZE)
    strategy = many.censor(rates)
    f0, f1 = PAIRS[name]
    assert np.array(many.divergences()) == pytest.approx(np.array([kl(f1, f0), kl(f0, f1)]), rel=3e-3)
    assert divergence(own, strategy) == pytest.approx(divergence(own, own.censor(rates)), rel=3e-3)
    assert many.take(slice(3, 9)).censor(rates[3:9]).high.tolist() == strategy.high[3:9].tolist()

    quiet = own.quiet_readings(strategy)
    for law, claimed in zip(PAIRS[name], (1 - rates, strategy.quiet_after), strict=True):
        each = law.dist(*(np.broadcast_to(arg, SIZE)[quiet.sensor] for arg in law.args))
        inside = np.bincount(quiet.sensor, each.cdf(quiet.high) - each.cdf(quiet.low), SIZE)
        assert inside == pytest.approx(claimed, abs=1e-8)
