import numpy as np
import pytest

import testbed


@pytest.mark.parametrize(
    "detector",
    [
        {"scheme": "local-cusum", "threshold": 90, "send_above": 2.4},
        {"scheme": "local-cusum", "threshold": 135, "send_above": 0.1},
        {"scheme": "de-cusum", "threshold": 60, "send_above": 2.4, "floor": 2, "skip_step": 0.125},
    ],
)
def test_a_sum_that_is_never_zero_still_dates_the_change(detector):
    group = {"name": "mote", "count": 100, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 0.5}}
    scenario = testbed.Scenario(sensors=[group], detector=detector, change={"slot": 200})
    began = [testbed.run(scenario, seed=seed, runtime="local").detection.began for seed in range(15)]
    assert abs(np.median(began) - 200) <= 10
