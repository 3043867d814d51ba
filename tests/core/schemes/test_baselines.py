"""Each baseline against its formula. test_figures.py holds them to their reference figures."""

import numpy as np
import pytest

import testbed
from benchmarks.baselines import plain_mixture
from testbed.core.copies import Copies
from testbed.scenario.build import build_network


def network(size, **detector):
    group = {"name": "m", "count": size, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
    return build_network(testbed.Scenario(sensors=[group], detector={"threshold": 1e6} | detector))


def outcomes(readings, **detector):
    copies = Copies(network(readings.shape[1], **detector))
    return [copies.step(slot, row[None])[2] for slot, row in enumerate(readings, 1)]


def statistics(readings, **detector):
    return [outcome.statistic.item() for outcome in outcomes(readings, **detector)]


@pytest.fixture
def readings():
    """From slot 51 on, one sensor is far down."""
    readings = np.random.default_rng(2).normal(size=(80, 9))
    readings[50:, 4] -= 3
    return readings


def test_mixture_is_the_plain_rule(readings):
    expected = list(plain_mixture(readings, window=25))
    assert statistics(readings, scheme="mixture", window=25) == pytest.approx(expected, abs=1e-4)


def test_mixture_names_the_sensor_its_direction_and_the_start(readings):
    outcome = outcomes(readings, scheme="mixture")[59]
    assert (outcome.shares[0].nonzero()[0].tolist(), outcome.directions[0, 4]) == ([4], -1)
    assert outcome.age.item() == pytest.approx(10, abs=1)


def test_mixture_standardises_by_the_readings_that_came():
    readings = np.array([[2.0], [np.nan], [np.nan], [2.0]])
    assert statistics(readings, scheme="mixture") == pytest.approx([2, 2, 2, 4], abs=1e-5)


def test_shiryaev_roberts_is_its_recursion(readings):
    r, expected = 0.0, []
    for ratio in np.exp((readings[:, :2] - 0.5).sum(axis=1)):
        expected.append(np.log(r := (1 + r) * ratio))
    assert statistics(readings[:, :2], scheme="shiryaev-roberts") == pytest.approx(expected, abs=1e-7)


def test_local_cusum_that_always_sends_is_the_plain_sum(readings):
    own, expected = np.zeros(9), []
    for row in readings:
        expected.append((own := np.maximum(0, own + row - 0.5)).sum())
    assert statistics(readings, scheme="local-cusum", send_above=0) == pytest.approx(expected)


def test_dual_cusum_hears_the_sum_of_the_signals_in_noise():
    # All three signal throughout, so each slot adds I (3 + noise - I/2) / σ².
    steps = np.diff(statistics(np.full((1001, 3), 9.0), scheme="dual-cusum", send_above=1, noise=0.5))
    assert steps.mean() == pytest.approx(16, abs=3.5 * 4 / 1000**0.5)
    assert steps.std() == pytest.approx(4, rel=3.5 / 2000**0.5)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ({"scheme": "mixture", "window": 5000}, "detector.window: must be a whole number from 1 to 1,024"),
        (
            {"scheme": "mixture", "affected_share": 2},
            "detector.affected_share: must be above 0 and at most 1",
        ),
        ({"scheme": "shiryaev-roberts", "step": 2}, "unknown key 'step'"),
        ({"scheme": "dual-cusum", "send_above": 2, "noise": 1e-200}, "detector.noise: must be at least"),
        ({"scheme": "dual-cusum", "send_above": 2, "expected_sum": 7}, "at most 6"),
    ],
)
def test_a_wrong_key_is_named(detector, message):
    with pytest.raises(testbed.ScenarioError, match=message):
        network(3, **detector)
