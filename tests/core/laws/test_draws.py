import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from testbed.core.laws import Law, Laws
from testbed.core.streams import Purpose, branch, stream
from tests.core.laws.pairs import CONTINUOUS, DISCRETE, PAIRS, laws_of, log_ratio


def keys(count):
    return branch(stream(7, Purpose.READING, np.array([0])), np.arange(count))


def sample(pair, changed, rows=400, sensors=50):
    return laws_of(pair, count=sensors).draw(keys(rows), np.arange(sensors), changed)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("changed", [False, True])
def test_continuous_draws_follow_their_law(name, changed):
    assert stats.kstest(sample(PAIRS[name], changed).ravel(), PAIRS[name][changed].cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.parametrize("changed", [False, True])
def test_discrete_draws_follow_their_law(name, changed):
    law, readings = PAIRS[name][changed], sample(PAIRS[name], changed, rows=4000).ravel()
    tops = np.unique(law.ppf(np.linspace(0.001, 0.999, 60)))[:-1]
    expected = np.diff(law.cdf(tops), prepend=0, append=1) * len(readings)
    assert stats.chisquare(np.bincount(np.searchsorted(tops, readings)), expected).pvalue > 1e-3


def test_normal_draws_are_right_far_into_the_tails_and_uncorrelated():
    z = sample((stats.norm(), stats.norm(1)), False, rows=2000, sensors=4000)
    edges = np.array([-np.inf, *np.linspace(-4.4, 4.4, 89), np.inf])
    assert stats.chisquare(np.histogram(z, edges)[0], np.diff(stats.norm.cdf(edges)) * z.size).pvalue > 1e-3
    for neighbours in (z[1:] * z[:-1], z[:, 1:] * z[:, :-1]):
        assert abs(neighbours.mean()) < 4 / np.sqrt(z.size)


def test_a_long_tail_is_drawn_beyond_its_table():
    law = stats.geom(2e-6)
    readings = sample((law, stats.geom(3e-6)), False, rows=200, sensors=10).ravel()
    assert stats.kstest(readings, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", PAIRS)
def test_the_ratio_is_scipys(name):
    readings = sample(PAIRS[name], True, rows=200, sensors=1)
    assert laws_of(PAIRS[name]).llr(readings) == pytest.approx(log_ratio(PAIRS[name], readings), abs=1e-9)


def test_a_change_moves_the_same_noise():
    pair = PAIRS["normal shift"]
    assert sample(pair, True) == pytest.approx(sample(pair, False) - 1)


def test_a_value_does_not_depend_on_its_neighbours():
    laws, rng = laws_of(*PAIRS.values(), count=3), np.random.default_rng(0)
    everyone, changed = np.arange(laws.size), rng.random((9, laws.size)) < 0.5
    whole = laws.draw(keys(9), everyone, changed)
    assert (whole == np.where(changed, *(laws.draw(keys(9), everyone, c) for c in (True, False)))).all()
    for part in (everyone[1::4], everyone[:1], everyone[20:50]):
        own = pickle.loads(pickle.dumps(laws.take(part)))
        readings = own.draw(keys(9)[4:7], part, changed[4:7, part])
        assert (readings == whole[4:7, part]).all()
        assert (own.llr(readings) == laws.llr(whole)[4:7, part]).all()


def test_missing_readings_are_nan_and_wild_ones_finite():
    laws = laws_of(*PAIRS.values())
    assert np.isnan(laws.llr(np.array([[np.nan], [np.inf], [-np.inf]]) * np.ones(laws.size))).all()
    assert not np.isinf(laws.llr(np.array([[1e300], [-1e300], [0.0], [1.0]]) * np.ones(laws.size))).any()
    unbounded = laws_of(*(PAIRS[name] for name in ("normal shift", "normal widens", "laplace widens")))
    assert np.isfinite(unbounded.llr(np.array([[1e300], [-1e300]]) * np.ones(3))).all()


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("poisson", -1),
        ("poisson", 1.5),
        ("bernoulli", 2),
        ("exponential", 0.9),
        ("u-shaped", 2),
        ("own values", 3),
    ],
)
def test_a_reading_impossible_under_both_laws_is_nan(name, reading):
    assert np.isnan(laws_of(PAIRS[name]).llr(np.array([reading], float))).all()


def test_the_pole_of_a_density_is_finite_evidence():
    at_zero, at_one = laws_of(PAIRS["u-shaped"]).llr(np.array([[0.0], [1.0]]))[:, 0]
    assert -1e3 < at_zero < 0 < at_one < 1e3


def test_each_sensor_has_its_own_parameters():
    shifts = np.array([0.2, -1.0, 3.0])
    laws = Laws.build([("s", 3, Law("norm", {}), Law("norm", {"loc": shifts}))])
    assert laws.llr(np.ones(3)) == pytest.approx(shifts - shifts**2 / 2)
    assert laws.divergences()[0] == pytest.approx(shifts**2 / 2)


def test_an_actor_needs_no_scipy_stats_for_the_common_laws():
    names = ("normal widens", "laplace shift", "exponential", "poisson", "bernoulli")
    code = (
        "import pickle, sys, numpy as np; laws = pickle.load(sys.stdin.buffer);"
        "laws.llr(laws.draw(np.ones(1, np.uint64), np.arange(5), False)); print('scipy.stats' in sys.modules)"
    )
    shipped = pickle.dumps(laws_of(*(PAIRS[name] for name in names)))
    assert subprocess.check_output([sys.executable, "-c", code], input=shipped).strip() == b"False"
