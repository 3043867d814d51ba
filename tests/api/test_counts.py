"""Every call takes a count by one rule."""

import json

import numpy as np
import pytest

import testbed

LOCAL = {"runtime": "local"}
CALLS = {
    "slots": lambda n: testbed.run("paper", slots=n, **LOCAL).alarms,
    "episode_gap": lambda n: testbed.run("paper", slots=300, episode_gap=n, **LOCAL).to_dict()["episodes"],
    "horizon": lambda n: testbed.evaluate("paper", horizon=n).to_dict(),
    "trials": lambda n: testbed.design("paper", scheme="cusum", arlfa=50, trials=n).to_dict(),
    "levels": lambda n: (
        testbed.compare("paper", schemes="censored", arlfa=20, levels=n, trials=1e2, **LOCAL).rows
    ),
}


@pytest.mark.parametrize("keyword", CALLS)
def test_a_float_or_numpy_integer_stands_for_the_int(keyword):
    count = 3 if keyword == "levels" else 200
    plain, *others = (json.dumps(CALLS[keyword](kind(count))) for kind in (int, float, np.int32))
    assert others == [plain, plain]


@pytest.mark.parametrize("keyword", CALLS)
@pytest.mark.parametrize("wrong", [2.5, float("nan"), float("inf"), True, "200", -1, 10**30])
def test_anything_else_is_refused_by_name(keyword, wrong):
    with pytest.raises(testbed.InputError, match=f"^`{keyword}` must be"):
        CALLS[keyword](wrong)


def test_a_dict_is_told_how_to_become_a_scenario():
    with pytest.raises(testbed.ScenarioError, match=r"Scenario\(\*\*keys\)"):
        testbed.run(testbed.Scenario.load("paper").to_dict())
