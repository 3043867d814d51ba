"""Designs by simulation, held to published values, the exact solver and trials of the test's own."""

import numpy as np
import pytest

import testbed
from testbed.analysis.simulation.trials import run_trials
from testbed.analysis.splitting import effort
from testbed.core.schemes import BUILT_IN
from testbed.designs.simulated import search
from testbed.designs.simulated.designer import Designed, tune
from testbed.designs.simulated.experiments import Experiments, Stage
from testbed.designs.simulated.search_space import axes_for
from testbed.scenario.build import build_network, build_sensors

PAPER = testbed.Scenario.load("paper")
LAWS = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}


def assert_holds_up(tuned, arlfa, rate):
    """On complete trials with another seed. The figures reported must agree with them."""
    network = build_network(tuned.scenario.replace(seed=77))
    quiet, found = run_trials(network, range(500), change_slot=None, max_slots=10**5), tuned.estimate
    assert found.arlfa >= arlfa
    assert found.send_rate <= rate
    for (value, error), name in ((quiet.run_length(), "arlfa"), (quiet.send_rate(), "send_rate")):
        spread = np.hypot(error, getattr(found, f"{name}_error"))
        assert value == pytest.approx(getattr(found, name), abs=3.5 * spread)


def test_cusums_threshold_is_the_published_one_and_a_margin():
    # spc gives an ARLFA of 335.37 at 4. The aim is two standard errors of 1/sqrt(2500) above.
    tuned = tune(PAPER.replace(sensors=[{"name": "a", **LAWS}]), "cusum", 335.367578, trials=2500)
    assert tuned.scenario.detector.threshold == pytest.approx(4.04, abs=3.5 * 0.02)


def test_short_trials_give_the_exact_arlfa_and_send_rate():
    scenario = PAPER.replace(detector={"threshold": 4.5, "levels": [{"below": 1.5, "rate": 0.05}]})
    exact = testbed.evaluate(scenario, method="exact")
    curve = Experiments(build_sensors(scenario), exact.arlfa, 1.0, 1000, lambda _: None).curve(
        scenario, Stage.SEARCH, 1
    )
    rate = curve.send_rate(4.5)
    assert curve.trials.slots.max() < exact.arlfa / 3
    assert curve.meeting(exact.arlfa).threshold == pytest.approx(4.5, abs=3.5 / np.sqrt(1000))
    assert rate.value == pytest.approx(exact.send_rate, abs=3.5 * rate.error)
    assert curve.forecast(100 * exact.arlfa) == pytest.approx(4.5 + np.log(100), abs=0.6)


def test_a_forecast_within_reach_lies_between_the_steps_around_the_target():
    scenario = PAPER.replace(detector={"scheme": "level-triggered", "step": 1.5, "threshold": 1.0})
    curve = Experiments(build_sensors(scenario), 400, 1.0, 500, lambda _: None).curve(
        scenario, Stage.SEARCH, 1
    )
    bit = build_network(scenario).scheme.up[0]
    for arlfa in (30, 100, 400):
        top = curve.meeting(arlfa).top
        assert top / bit == pytest.approx(round(top / bit), abs=0.001)
        assert top - bit < curve.forecast(arlfa) <= top


@pytest.mark.parametrize("scheme", ["local-cusum", "de-cusum", "catch-up"])
def test_a_design_spends_its_budget_and_meets_its_arlfa(scheme):
    tuned = tune(PAPER, scheme, 200, 0.05, trials=400)
    assert_holds_up(tuned, 200, 0.05)
    assert tuned.estimate.arlfa < 1.35 * 200
    assert tuned.estimate.send_rate > 0.8 * 0.05


def test_level_triggered_lands_a_step_on_the_target():
    # With the smallest Δ within this budget, the first ARLFA above the target is about 1,250.
    tuned = tune(PAPER, "level-triggered", 250, 0.1, trials=400)
    assert_holds_up(tuned, 250, 0.1)
    assert tuned.estimate.arlfa < 1.35 * 250


def test_a_ladder_is_tuned_over_a_link_beyond_the_exact_model():
    link = {"burst": {"enter": 0.03, "leave": 0.2}, "feedback": {"loss": 0.3}, "rebroadcast": 10}
    sensors = [{"name": "a", **LAWS, "rates": [0.4]}, {"name": "b", **LAWS}]
    tuned = tune(PAPER.replace(link=link, sensors=sensors), "cusum-ac", 100, 0.2, trials=200)
    assert_holds_up(tuned, 100, 0.2)
    (own,), (level,) = tuned.scenario.sensors[0].rates, tuned.scenario.detector.levels
    assert own / level.rate == pytest.approx(0.4 / 0.27, rel=0.01)


def test_when_few_sensors_change_it_pays_to_send_less_than_the_budget():
    sensors = [{"name": "hit", **LAWS}, {"name": "rest", "count": 29, "affected": False, **LAWS}]
    assert tune(PAPER.replace(sensors=sensors), "local-cusum", 100, 0.2, trials=100).estimate.send_rate < 0.05


def test_a_seed_fixes_the_design_and_deaths_are_set_aside():
    alive, dying = (
        tune(PAPER.replace(link=link), "local-cusum", 50, 0.1, trials=100) for link in ({}, {"dies_at": 9})
    )
    assert dying.scenario.detector == alive.scenario.detector
    assert dying.scenario.link.dies_at == 9
    assert "every sensor alive" in dying.estimate.notes[-1]


def test_keys_that_are_not_searched_are_kept():
    given = {"scheme": "de-cusum", "threshold": 5.0, "send_above": 1.0, "floor": 7.0, "skip_step": 0.5}
    (axis,) = axes_for(PAPER.replace(detector=given), BUILT_IN["de-cusum"], build_sensors(PAPER), 100, 0.1)
    turned = axis.turn(np.log(3)).detector
    assert (turned.send_above, turned.floor, turned.skip_step) == (3.0, 7.0, 0.5)


@pytest.mark.parametrize(
    ("scenario", "scheme", "arlfa", "rate", "message"),
    [
        (
            PAPER.replace(sensors=[{"name": "a", "count": 10**6, **LAWS}]),
            "catch-up",
            1e9,
            0.1,
            "too much to simulate",
        ),
        (PAPER, "catch-up", float("nan"), 0.1, "arlfa`? must"),
        (PAPER, "catch-up", 100, 0.0, "rate`? must"),
        (PAPER, "catchup", 100, 0.1, "Did you mean 'catch-up'"),
        (PAPER.replace(sensors=[{"name": "a", "affected": False, **LAWS}]), "cusum", 50, None, "no sensor"),
    ],
)
def test_what_cannot_be_designed_is_refused(scenario, scheme, arlfa, rate, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.design(scenario, scheme=scheme, arlfa=arlfa, rate=rate, trials=100)


def test_a_scheme_that_cannot_keep_to_the_budget_is_refused():
    with pytest.raises(testbed.InputError, match=r"over the budget of 0\.5"):
        tune(PAPER, "cusum", 50, 0.5, trials=100)


def test_a_rare_arlfa_is_calibrated_by_splitting():
    scenario = PAPER.replace(sensors=[{"name": "a", **LAWS}])
    tuned = tune(scenario, "cusum", 1e6, trials=100)
    exact = testbed.evaluate(tuned.scenario)
    assert tuned.estimate.method == "split"
    assert 1e6 < exact.arlfa < 1.4e6
    assert tuned.estimate.arlfa == pytest.approx(exact.arlfa, abs=3.5 * tuned.estimate.arlfa_error)


@pytest.mark.parametrize("world", [{"noise": {"shared": 0.4}}, {"change": {"sensors": 2, "lasts": 30}}])
@pytest.mark.parametrize("scheme", ["censored", "local-cusum"])
def test_a_design_meets_its_targets_in_the_world_as_it_is(scheme, world):
    found = testbed.design(
        PAPER.replace(**world), scheme=scheme, arlfa=60, rate=0.2, trials=100, runtime="local"
    )
    assert_holds_up(Designed(found.scenario, found), 60, 0.2)
    assert (found.catch_chance is None) == ("noise" in world)


def test_a_rare_target_that_any_threshold_meets_is_not_refused(monkeypatch):
    """The statistic of so large a shift leaves 0 once in 10^15 slots, so splitting sees nothing at all."""
    monkeypatch.setattr(effort, "USUAL_WORK", 1e6)
    group = {"name": "a", "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 16.0}}
    found = tune(PAPER.replace(sensors=[group]), "cusum", 5e4).estimate
    assert found.arlfa > 5e4
    assert (found.lower_bounds, found.delay) == (["arlfa"], 1)


def test_a_design_recovers_when_the_search_misjudged_the_rate(monkeypatch):
    """As short runs do under noise with memory: the budget is placed too early, on too steep a slope."""
    monkeypatch.setattr(search, "_limit", lambda *_: search.Limit(0.3, -40.0, binds=True))
    monkeypatch.setattr(search, "_climb", lambda _, first: first)
    assert_holds_up(tune(PAPER, "local-cusum", 100, 0.1, trials=100), 100, 0.1)
