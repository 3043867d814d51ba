import re

import numpy as np
import pytest
from scipy import stats

from testbed.core.laws import Law, Laws
from testbed.errors import ScenarioError
from tests.core.laws.pairs import PAIRS, laws_of

NORMAL = Law("norm", {})


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (
            Law("normal", {}),
            "'mote', f1: dist = 'normal' is not a scipy.stats distribution. Did you mean 'norm'?",
        ),
        (Law("poison", {}), "Did you mean 'poisson'?"),
        (Law("describe", {}), "not a scipy.stats distribution"),
        (Law("rv_continuous", {}), "not a scipy.stats distribution"),
        (Law("multivariate_normal", {}), "not a scipy.stats distribution"),
        (Law("__builtins__", {}), "not a scipy.stats distribution"),
        (Law("norm", {"scal": 2}), "no parameter 'scal'. Did you mean 'scale'?"),
        (Law("poisson", {"mu": 1, "scale": 2}), "poisson has no parameter 'scale'"),
        (Law("t", {}), "t needs the parameter 'df'"),
        (Law("norm", {"loc": np.ones(2)}), "loc has 2 values for 3 sensors"),
        (Law("norm", {"loc": np.nan}), "f1.loc must be a finite number"),
        (Law("norm", {"loc": 1, "scale": np.array([1, 1, -1])}), "'mote-2'"),
        (Law("norm", {"scale": 0}), "f1.scale must be positive"),
        (Law("t", {"df": -1}), "f1.df must be a number in (0, inf)"),
        (Law("binom", {"n": 2.5, "p": 0.5}), "f1.n must be a whole number"),
        (Law("truncnorm", {"a": 2, "b": 1}), "impossible together"),
        (
            Law("norm", {"loc": np.array([1, 0, 1])}),
            "'mote-1', with f0 = norm() and f1 = norm(loc=0): f1 equals f0",
        ),
        (Law("expon", {}), "f0 runs from -inf to inf and f1 from 0 to inf"),
        (Law("poisson", {"mu": 1}), "One law is discrete and the other continuous"),
    ],
)
def test_a_bad_law_is_refused_by_name(law, message):
    with pytest.raises(ScenarioError, match=re.escape(message)):
        Laws.build([("fine", 2, NORMAL, Law("norm", {"loc": 1})), ("mote", 3, NORMAL, law)])


@pytest.mark.parametrize(
    ("f0", "f1", "message"),
    [
        (stats.expon(), stats.weibull_min(1), "f1 equals f0"),
        (stats.t(1), stats.cauchy(), "f1 equals f0"),
        (stats.gamma(2, scale=2), stats.chi2(4), "f1 equals f0"),
        (stats.geom(0.3, loc=-1), stats.nbinom(1, 0.3), "f1 equals f0"),
        (stats.norm(), stats.cauchy(), "KL(f1||f0) is infinite"),
        (stats.t(2), stats.norm(), "KL(f0||f1) is infinite"),
        (stats.poisson(2), stats.zipf(1.8, loc=-1), "KL(f1||f0) is infinite"),
        (stats.poisson(0), stats.poisson(1), "is infinite"),
        (stats.bernoulli(0.5), stats.bernoulli(1), "is infinite"),
        (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])), stats.uniform(0, 3), "KL(f1||f0) is infinite"),
        (stats.uniform(0, 1), stats.uniform(0, 2), "supports differ"),
        (stats.expon(0), stats.expon(0.1), "supports differ"),
        (stats.binom(5, 0.5), stats.binom(6, 0.5), "supports differ"),
        (stats.dlaplace(1), stats.dlaplace(1, 0.5), "supports differ"),
    ],
)
def test_a_pair_the_method_cannot_use_is_refused(f0, f1, message):
    with pytest.raises(ScenarioError, match=re.escape(message)):
        laws_of((f0, f1))


@pytest.mark.parametrize(
    ("f0", "f1"),
    [(stats.norm(), stats.t(2.5)), (stats.laplace(), stats.t(3)), (stats.norm(), stats.norm(1e-7))],
)
def test_a_pair_near_the_limits_is_taken(f0, f1):
    assert all(0 < divergence[0] < 10 for divergence in laws_of((f0, f1)).divergences())


def test_a_frozen_law_is_read_by_position_and_by_name():
    assert Law.from_frozen(stats.gamma(2, 1, scale=3)) == Law("gamma", {"a": 2, "loc": 1, "scale": 3})


def test_groups_of_one_family_merge_and_can_be_read_back():
    laws = laws_of(*[PAIRS["normal shift"], PAIRS["exponential"], PAIRS["poisson falls"]] * 20)
    assert [len(family.positions) for family in laws.families()] == [20, 20, 20]
    readings = np.full(laws.size, 9.0)
    assert Laws.from_families(laws.families()).llr(readings) == pytest.approx(laws.llr(readings))
