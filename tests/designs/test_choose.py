from math import log

import pytest

from testbed.analysis.exact import solve
from testbed.designs.choose import choose
from testbed.designs.exact.designer import Designer
from testbed.designs.exact.threshold import threshold_for
from testbed.designs.targets import Targets
from testbed.errors import InputError
from testbed.scenario.build import build_network, build_sensors
from testbed.scenario.model import Scenario
from tests.analysis.exact.networks import MIXED, PAPER, cusum, group, law, network, normal


def checked(design, arlfa, rate):
    """The figures of the written scenario, solved afresh, once they are seen to meet the targets."""
    found = solve(build_network(Scenario(**design.scenario.to_dict())))
    assert (found.arlfa, found.delay) == (design.estimate.arlfa, design.estimate.delay)
    assert found.arlfa >= arlfa
    assert found.send_rate <= rate
    return found


def designed(groups, arlfa, rate, scheme="cusum-ac", link=None, **options):
    scenario = Scenario(sensors=groups, link=link or {})
    return checked(choose(scenario, scheme, arlfa, rate, **options), arlfa, rate or 1)


@pytest.mark.parametrize(
    ("scheme", "rate", "threshold"),
    [("cusum", None, 7.22736), ("censored", 0.1, 6.698), ("random", 0.4, 6.574)],
)
def test_a_single_strategy_gets_the_known_threshold(scheme, rate, threshold):
    assert designed(PAPER, 10_000, rate, scheme).threshold == pytest.approx(threshold, abs=3e-3)


@pytest.mark.parametrize(
    ("rate", "reset", "best_known"),
    [(0.1, True, 26.71), (0.1, False, 25.18), (0.2, True, 22.66), (0.05, False, 32.33)],
)
def test_two_strategies_are_as_quick_as_the_best_known(rate, reset, best_known):
    found = designed(PAPER, 10_000, rate, reset=reset)
    assert found.delay <= best_known
    assert (found.arlfa, found.send_rate) == pytest.approx((10_000, rate), rel=2e-3)


def test_more_strategies_are_never_worse():
    scenario = Scenario(sensors=PAPER)
    designer = Designer(scenario, "cusum-ac", build_sensors(scenario), Targets(10_000, 0.1), even=False)
    delays = [checked(design, 10_000, 0.1).delay for design in designer.adaptive(8, resets=False)]
    assert delays == sorted(delays, reverse=True)
    assert delays[2] <= 22.9
    assert delays[-1] < delays[2]


def test_a_cap_on_broadcasts_is_kept_and_costs_delay():
    free, capped = designed(PAPER, 1000, 0.1), designed(PAPER, 1000, 0.1, feedback_rate=0.02)
    assert capped.feedback_rate <= 0.02 < free.feedback_rate
    assert capped.delay > free.delay


@pytest.mark.parametrize("scheme", ["cusum-ac", "censored"])
def test_a_telling_sensor_gets_more_of_the_budget(scheme):
    groups = [normal(1, name="near"), normal(0.2, 4, name="far")]
    design = choose(Scenario(sensors=groups), scheme, 1000, 0.05)
    near, far = (group.rates[0] for group in design.scenario.sensors)
    assert near > 10 * far
    assert checked(design, 1000, 0.05).delay < 0.9 * designed(groups, 1000, 0.05, scheme, even=True).delay


def test_a_large_unlike_network_stays_a_short_file(tmp_path):
    design = choose(Scenario(sensors=[normal({"from": 0.005, "to": 0.05}, 1000)]), "cusum-ac", 1000, 0.1)
    design.scenario.save(tmp_path / "design.toml")
    checked(design, 1000, 0.1)
    assert design.scenario.sensors[0].rates[0].last > 10 * design.scenario.sensors[0].rates[0].first
    assert (tmp_path / "design.toml").stat().st_size < 600


def test_loss_is_allowed_for():
    ideal, lossy = (designed(MIXED, 500, 0.2, link={"loss": loss}, even=True) for loss in (0, 0.3))
    assert lossy.arlfa == pytest.approx(500, rel=5e-3)
    assert lossy.delay > 1.15 * ideal.delay


def test_a_network_whose_full_rate_threshold_is_tiny():
    assert designed([normal(1, 100)], 10_000, 0.001, reset=False).arlfa == pytest.approx(10_000, rel=0.02)


def test_a_stepped_arlfa_takes_the_first_step_that_is_enough():
    """In steps of ln 2 the ARLFA is 3 · (2^(n+1) − n − 2): 741 for n = 7 and 1,506 for n = 8."""
    coin = [group(law("bernoulli", p=1 / 3), law("bernoulli", p=2 / 3))]
    assert 7 * log(2) < threshold_for(network(coin, cusum(1)), 1000) < 8 * log(2)
    design = choose(Scenario(sensors=coin), "cusum", 1000)
    assert design.estimate.arlfa == pytest.approx(1506)
    assert "above its target" in design.estimate.notes[0]


def test_a_link_beyond_the_exact_model_is_finished_by_simulation():
    scenario = Scenario(sensors=[normal(1, 2)], link={"rebroadcast": 20})
    found = choose(scenario, "cusum-ac", 100, 0.3, trials=200).estimate
    assert (found.method, found.arlfa >= 100, found.send_rate <= 0.3) == ("simulate", True, True)
    assert "re-broadcasts" in found.notes[-1]


@pytest.mark.parametrize(
    ("scheme", "arlfa", "rate", "options", "reason"),
    [
        ("cusum-ac", 1, 0.1, {}, "no alarm comes before slot 1"),
        ("cusum-ac", float("nan"), 0.1, {}, "`arlfa` must be"),
        ("cusum-ac", 100, 0, {}, "nothing can be detected"),
        ("cusum-ac", 100, 1.5, {}, "at most one packet"),
        ("cusum-ac", 100, None, {}, "needs a packet budget"),
        ("cusum-ac", 100, 0.1, {"levels": 1}, '`scheme="censored"`'),
        ("cusum-ac", 100, 0.1, {"levels": 1000}, "from 2 to 16"),
        ("cusum-ac", 100, 0.1, {"feedback_rate": 0}, "without broadcasts"),
        ("cusum-ac", 100, 0.1, {"feedback_rate": 1e-300}, "`feedback_rate` must be"),
        ("cusum", 100, 0.1, {}, "sends every reading"),
        ("censored", 100, 0.1, {"reset": False}, "are for cusum-ac"),
        ("catch-up", 100, 0.1, {"feedback_rate": 0.1}, "needs exact figures"),
        ("cusum-ca", 100, 0.1, {}, "Did you mean 'cusum-ac'"),
    ],
)
def test_an_impossible_request_gets_its_reason(scheme, arlfa, rate, options, reason):
    with pytest.raises(InputError, match=reason):
        choose(Scenario(sensors=PAPER), scheme, arlfa, rate, **options)


def test_a_change_that_reaches_nobody_cannot_be_designed_for():
    with pytest.raises(InputError, match="reaches no sensor"):
        choose(Scenario(sensors=[normal(1, affected=False)]), "cusum", 100)
