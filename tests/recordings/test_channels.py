import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from testbed.recordings.fit.autoregression import Autoregression, Series
from testbed.recordings.fit.channels import Channels
from testbed.recordings.fit.diagnostics import diagnose, unusable
from testbed.recordings.fit.inputs import Stretch

ROWS = 2000


@pytest.fixture
def noise():
    random = np.random.default_rng(0)
    return lambda: random.normal(size=ROWS)


def test_the_fit_solves_the_yule_walker_equations_at_the_true_order(noise):
    x = lfilter([1], [1, -0.5, 0.3], noise())
    centred = x - x.mean()
    covariances = [centred[: ROWS - lag] @ centred[lag:] for lag in range(3)]
    weights = Autoregression.fit(Series.of(np.c_[x, noise()])).weights
    assert_allclose(weights[0, :2], solve_toeplitz(covariances[:2], covariances[1:]))
    assert not weights[0, 2:].any()
    assert not weights[1].any()


def test_each_column_gets_its_kind_of_law(noise):
    random = np.random.default_rng(1)
    columns = [noise(), random.standard_t(3, ROWS), random.poisson(3, ROWS), random.random(ROWS) < 0.3]
    channels = Channels.fit(
        np.array([*columns, noise().cumsum(), (20 + noise()).round()], float).T, whiten=True
    )
    assert channels.heavy_tailed.nonzero()[0].tolist() == [1]
    assert channels.counts.nonzero()[0].tolist() == [2, 3]
    assert channels.drifts.nonzero()[0].tolist() == [4]
    assert channels.weights[4].sum() == pytest.approx(1, abs=1e-12)


def test_gaps_and_a_wild_reading_do_not_spoil_a_fit(noise):
    x = lfilter([1], [1, -0.5], noise())
    x[500], x[1000:1200] = 1e12, np.nan
    channels = Channels.fit(x[:, None], whiten=True)
    assert channels.weights[0, 0] == pytest.approx(0.5, abs=4 * (0.75 / 1800) ** 0.5)
    assert channels.spread[0] == pytest.approx(1, abs=4 / 3600**0.5)


def test_each_flaw_is_found_in_its_own_column_and_nowhere_else(noise):
    row = np.arange(ROWS)
    clean, echo = noise(), noise()
    columns = {
        "clean": clean,
        "correlated": lfilter([1], [1, -0.9], noise()),
        "walk": noise().cumsum(),
        "slope": noise() + row / ROWS,
        "step": np.where(row < 50, np.nan, noise() + 3 * (row >= 1200)),
        "seasonal": echo + 0.5 * np.roll(echo, 18),
        "coarse": noise().round(),
        "spike": noise() + 50 * (row == 7),
        "copy": 32 - 1.8 * clean,
    }
    training = Stretch(101, np.array(list(columns.values())).T)
    findings = diagnose(list(columns), Channels.fit(training.readings, whiten=True), training, whiten=True)
    texts = {(finding.sensor, finding.kind): finding.text for finding in findings}
    assert set(texts) - {("step", "correlation")} == {
        ("walk", "drift"),
        ("slope", "drift"),
        ("step", "change"),
        ("seasonal", "correlation"),
        ("coarse", "few_values"),
        ("spike", "outliers"),
        ("copy", "duplicate"),
    }
    assert "row 1,301" in texts["step", "change"]
    assert "lag 18" in texts["seasonal", "correlation"]
    assert "row 108" in texts["spike", "outliers"]


def test_columns_without_a_law_are_named(noise):
    row = np.arange(ROWS)
    columns = {
        "fine": noise(),
        "constant": 0.1 + 0 * row,
        "sparse": np.where(row < 5, noise(), np.nan),
        "counter": np.abs(noise()).cumsum(),
        "huge": np.where(row == 3, 1e308, noise()),
    }
    found = unusable(list(columns), np.array(list(columns.values())).T)
    assert {finding.sensor: finding.kind for finding in found} == {name: name for name in list(columns)[1:]}
