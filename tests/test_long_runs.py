"""Long runs against figures worked out independently, by a grid solver and by Monte Carlo."""

import numpy as np
import pandas as pd
import pytest

import testbed


def long_run(name, change, slots, folder):
    scenario = testbed.Scenario.load(name).replace(change=change)
    result = testbed.run(scenario, slots=slots, runtime="local", fidelity="block", out=folder)
    return result, pd.read_csv(folder / "trace.csv", usecols=["sent", "feedback"])


def assert_mean(samples, expected, expected_error):
    error = np.hypot(np.std(samples) / np.sqrt(len(samples)), expected_error)
    assert np.mean(samples) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(
    ("name", "arlfa", "send_rate", "feedback_rate", "rounding"),
    [("paper", 10_000, 0.401, 0.17, 0.003), ("mixed", 1123, 0.241, 0.129, 0.0003)],
)
def test_while_nothing_changes(tmp_path, name, arlfa, send_rate, feedback_rate, rounding):
    result, trace = long_run(name, None, 600_000, tmp_path)
    stretches = trace.groupby(trace.index // 3000).mean()  # long enough to be nearly independent
    assert_mean(np.diff([0, *result.alarms]), arlfa, 0.005 * arlfa)
    assert_mean(stretches.sent / result.sensors, send_rate, 0.0003)
    assert_mean(stretches.feedback, feedback_rate, rounding)


@pytest.mark.parametrize(("name", "delay"), [("paper", 20.82), ("mixed", 10.95)])
def test_after_a_change(tmp_path, name, delay):
    result, _ = long_run(name, {"slot": 1}, 100_000, tmp_path)
    assert_mean(np.diff([0, *result.alarms]), delay, 0.01)
