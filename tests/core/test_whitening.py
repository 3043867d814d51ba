import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from testbed.core.whitening import Whitening


def one_filter(mean=0.0, ar=(), clip=inf, follow=0.0):
    filters = Whitening(np.array([mean]), np.array([ar], float), np.array([clip]), np.array([follow]))
    return lambda readings: filters.residuals(np.array(readings, float)[:, None])[:, 0]


def test_it_gives_back_the_noise_that_drove_an_autoregression():
    noise = np.random.default_rng(0).normal(size=100)
    readings = 7 + lfilter([1], [1, -0.6, -0.3], noise)
    assert_allclose(one_filter(7, [0.6, 0.3])(readings)[2:], noise[2:], atol=1e-12)


def test_a_filter_of_steps_may_start_at_any_level():
    assert_array_equal(one_filter(5, [1])([1000, 1001, 999]), [0, 1, -2])


@pytest.mark.parametrize("gap", [nan, inf])
def test_a_missing_reading_stays_missing_and_changes_nothing(gap):
    whiten = one_filter(1, [0.5, 0.2], 3, 0.1)
    with_gaps = whiten([gap, 2, 4, gap, gap, 3, 1])
    assert np.isnan(with_gaps[[0, 3, 4]]).all()
    assert_array_equal(with_gaps[[1, 2, 5, 6]], whiten([2, 4, 3, 1]))


def test_clipping_shortens_an_outliers_echo_and_draws_a_step_out():
    whiten = one_filter(0, [1], clip=4)
    assert_array_equal(whiten([0, 1e300, 0, 0]), [0, 4, -4, 0])
    assert_array_equal(whiten([0, 10, 10, 10, 10]), [0, 4, 4, 2, 0])


def test_the_baseline_follows_geometrically():
    assert_allclose(one_filter(0, follow=0.25)([8, 8, 8]), [8, 6, 4.5])


def test_the_baseline_does_not_follow_a_fault():
    assert_array_equal(one_filter(0, clip=4, follow=0.25)([3, 3, 3, 0, 2, 0]), [3, 3, 3, 0, 2, -0.5])


def test_the_forecast_is_what_the_next_residual_is_measured_from():
    filters = Whitening(np.array([5.0]), np.array([[0.5, 0.2]]), np.array([inf]), np.array([0.1]))
    memory = filters.start(1)
    assert filters.forecast(memory) == 5
    filters.apply(memory, np.array([[6.0]]))
    assert 9 - filters.forecast(memory) == filters.apply(memory, np.array([[9.0]]))
