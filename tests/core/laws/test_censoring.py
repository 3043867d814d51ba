from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats
from scipy.special import xlogy

from testbed.core.laws import Law, Laws
from testbed.errors import ScenarioError
from tests.core.laws.pairs import CONTINUOUS, DISCRETE, PAIRS, divergence, laws_of, log_ratio

RATES = np.array([0.9, 0.4, 0.1, 1e-3])


def atoms(name):
    """The pair as many small atoms, by scipy alone: readings, and their chances under f0 and f1."""
    f0, f1 = PAIRS[name]
    if name in DISCRETE:
        x = np.arange(min(f0.ppf(1e-15), f1.ppf(1e-15)), max(f0.ppf(1 - 1e-15), f1.ppf(1 - 1e-15)) + 1)
        x = x[f0.pmf(x) > 0]
        return x, f0.pmf(x), f1.pmf(x)
    tails = stats.norm.cdf(np.linspace(-7, 0, 20 if name == "no inverse in scipy" else 1000))
    coarse = np.unique([inverse(tails) for law in (f0, f1) for inverse in (law.ppf, law.isf)])
    edges = np.interp(np.linspace(0, len(coarse) - 1, 40_000), np.arange(len(coarse)), coarse)
    before, after = (
        np.where(edges[1:] < f.median(), np.diff(f.cdf(edges)), -np.diff(f.sf(edges))) for f in (f0, f1)
    )
    seen = (before > 0) & (after > 0)
    return ((edges[1:] + edges[:-1]) / 2)[seen], before[seen], after[seen]


def best_divergence(before, after, rate):
    """By trying every window."""
    order = np.argsort(after / before)
    mass0, mass1, gain = (
        np.append(0, np.cumsum(v[order])) for v in (before, after, xlogy(after, after / before))
    )
    starts = np.clip(np.append(mass0, mass0 - (1 - rate)), 0, rate)
    q1, lost = (np.interp(starts + 1 - rate, mass0, v) - np.interp(starts, mass0, v) for v in (mass1, gain))
    return (gain[-1] - lost + xlogy(q1, q1 / (1 - rate))).max()


@pytest.mark.parametrize(
    ("rate", "expected", "low", "high"),
    [(0.63, 0.122122, -0.767, 0.232), (0.27, 0.098777, -1.528, 0.818), (0.10, 0.065252, -2.450, 1.323)],
)
def test_the_papers_strategies(rate, expected, low, high):
    laws = laws_of((stats.norm(), stats.norm(0.5)))
    strategy = laws.censor(np.array([rate]))
    quiet = laws.quiet_readings(strategy)
    assert divergence(laws, strategy) == pytest.approx(expected, abs=1e-6)
    assert (quiet.low[0], quiet.high[0]) == pytest.approx((low, high), abs=0.03)


@pytest.mark.parametrize("name", PAIRS)
def test_no_window_is_better(name):
    laws, (_, before, after) = laws_of(PAIRS[name], count=len(RATES)), atoms(name)
    best = [best_divergence(before, after, rate) for rate in RATES]
    tolerance = 1e-8 if name in DISCRETE and name != "large poisson" else 1e-3
    assert divergence(laws, laws.censor(RATES)) == pytest.approx(best, rel=tolerance)
    assert laws.divergences()[0] == pytest.approx(xlogy(after, after / before).sum(), rel=1e-3)
    assert laws.divergences()[1] == pytest.approx(xlogy(before, before / after).sum(), rel=1e-3)


@pytest.mark.parametrize("name", PAIRS)
def test_the_chances_of_silence_are_those_of_the_quiet_readings(name):
    rates = np.append(RATES, [1e-6, 1])
    laws = laws_of(PAIRS[name], count=len(rates))
    strategy = laws.censor(rates)
    quiet = laws.quiet_readings(strategy)
    assert 1 - strategy.quiet_before == pytest.approx(rates, abs=1e-10)
    for law, claimed in zip(PAIRS[name], (strategy.quiet_before, strategy.quiet_after), strict=True):
        inside = law.cdf(quiet.high) - law.cdf(quiet.low - (name in DISCRETE))
        assert np.bincount(quiet.sensor, inside * (1 - quiet.send_chance), len(rates)) == pytest.approx(
            claimed, abs=1e-9
        )


@pytest.mark.parametrize("name", PAIRS)
def test_a_sensor_that_applies_the_rule_is_silent_that_often(name):
    laws, (readings, before, after) = laws_of(PAIRS[name], count=len(RATES)), atoms(name)
    strategy, llr = laws.censor(RATES), laws.llr(readings[:, None] * np.ones(len(RATES)))
    silent, tolerance = 1 - strategy.send_chance(llr), 1e-9 if name in DISCRETE else 3e-4
    assert before @ silent == pytest.approx(strategy.quiet_before, abs=tolerance)
    assert after @ silent == pytest.approx(strategy.quiet_after, abs=tolerance)


@pytest.mark.parametrize("law", [stats.norm, stats.logistic, stats.laplace, stats.cauchy])
def test_a_tiny_shift_keeps_the_digits_of_silence(law):
    laws = laws_of((law(), law(1e-4)))
    strategy = laws.censor(np.array([0.3]))
    quiet = laws.quiet_readings(strategy)
    q0, q1 = ((f.cdf(quiet.high) - f.cdf(quiet.low)) @ (1 - quiet.send_chance) for f in (law(), law(1e-4)))
    assert strategy.silence_llr() == pytest.approx(np.log(q1 / q0), abs=1e-12)  # the divergence is 1e-9


def test_a_huge_shift_silences_the_lowest_readings():
    strategy = laws_of((stats.norm(), stats.norm(12))).censor(np.array([0.1]))
    assert strategy.quiet_after == pytest.approx(stats.norm.cdf(stats.norm.isf(0.1) - 12), rel=1e-9, abs=0)


def test_a_heavy_tail_is_quiet_in_several_pieces():
    laws = laws_of(PAIRS["cauchy"])
    quiet = laws.quiet_readings(laws.censor(np.array([0.1])))
    assert (quiet.low[0], quiet.high[1]) == (-np.inf, np.inf)
    assert log_ratio(PAIRS["cauchy"], quiet.high[0]) == pytest.approx(
        log_ratio(PAIRS["cauchy"], quiet.low[1])
    )


def test_part_of_a_network_censors_as_the_whole_does():
    rng = np.random.default_rng(1)
    groups = [
        (
            "a",
            40,
            Law("norm", {}),
            Law("norm", {"loc": rng.normal(size=40), "scale": rng.uniform(0.5, 2, 40)}),
        ),
        ("b", 40, Law("poisson", {"mu": 10 ** rng.uniform(-1, 4, 40)}), Law("poisson", {"mu": 50})),
        ("c", 40, Law("t", {"df": rng.uniform(2, 9, 40)}), Law("t", {"df": 4, "loc": 0.5})),
    ]
    laws, rates, part = Laws.build(groups), rng.uniform(0.01, 1, 120), np.arange(3, 120, 7)
    assert np.array_equal(
        astuple(laws.censor(rates).take(part)), astuple(laws.take(part).censor(rates[part]))
    )


def test_location_scale_copies_are_one_kind():
    loc, scale = np.linspace(-3, 3, 50), np.geomspace(0.5, 8, 50)
    f0, f1 = (Law("t", {"df": 4, "loc": loc + shift * scale, "scale": scale}) for shift in (0, 0.5))
    assert len(set(Laws.build([("s", 50, f0, f1)]).kinds())) == 1


def test_a_window_in_an_unlisted_tail_is_refused():
    with pytest.raises(ScenarioError, match="too long a tail"):
        laws_of((stats.geom(2e-6), stats.geom(1e-6))).censor(np.array([0.01]))


def test_continuous_laws_toss_no_coins_unless_the_ratio_is_flat():
    coins = {name for name in CONTINUOUS if laws_of(PAIRS[name]).censor(np.array([0.1])).tosses_coins}
    assert coins == {"laplace shift", "histograms"}
