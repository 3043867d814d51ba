"""The solver where readings do not follow the model, and its quantiles of the delay."""

import numpy as np
import pytest
from scipy import stats

from testbed.analysis.exact import obstacle, solve
from testbed.analysis.simulation.trials import run_trials
from tests.analysis.exact.networks import PAPER, adaptive, cusum, group, law, network, normal


def shifted(mean):
    return law("norm", loc=mean)


def test_brook_and_evans_true_shift():
    found = solve(network([normal(1, true_f1=shifted(1.5))], cusum(3)))
    assert found.delay == pytest.approx(3.75, abs=0.005)
    assert found.arlfa == pytest.approx(solve(network([normal(1)], cusum(3))).arlfa, rel=1e-4)


@pytest.mark.parametrize("detector", [cusum(20), adaptive(6.3, (0.79, 0.27))])
def test_true_laws_next_to_the_models_give_its_figures(detector):
    near = [normal(0.5, 3, true_f0=shifted(1e-9), true_f1=shifted(0.5 + 1e-9))]
    found, expected = (solve(network(groups, detector, link={"loss": 0.1})) for groups in (near, PAPER))
    for name in ("arlfa", "delay", "steady_state_delay", "send_rate", "feedback_rate"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=2e-4)


def test_a_drifting_baseline_is_another_cusum_scaled():
    """With mean 0.25, the evidence x - 0.5 is twice the log-likelihood ratio of a shift of 0.5."""
    found = solve(network([normal(1, true_f0=shifted(0.25))], cusum(2 * 6.555656138)), horizon=3000)
    assert found.arlfa == pytest.approx(10_000, rel=2e-4)
    twin = solve(network([normal(0.5)], cusum(6.555656138)), horizon=3000)
    assert found.false_alarm_chance == pytest.approx(twin.false_alarm_chance, rel=2e-4)


def test_one_reading_in_ten_alarms_and_the_others_reset():
    coin = group(law("bernoulli", p=0.01), law("bernoulli", p=0.99), true_f1=law("bernoulli", p=0.1))
    found = solve(network([coin], cusum(1)))
    assert found.delay == pytest.approx(10)
    assert found.delay_quantiles == {q: stats.geom(0.1).ppf(float(q)) for q in ("0.5", "0.9", "0.99")}


def test_a_constant_reading_climbs_in_a_known_number_of_slots():
    found = solve(network([normal(1, true_f1=law("randint", low=2, high=3))], cusum(4)))
    assert found.delay == pytest.approx(3)
    assert set(found.delay_quantiles.values()) == {3}


def test_a_shift_the_wrong_way_is_waited_for_like_a_false_alarm():
    found = solve(network([normal(1, true_f1=shifted(-1))], cusum(4)))
    assert found.delay_quantiles["0.5"] == pytest.approx(np.log(2) * found.delay, rel=1e-3)


def test_readings_that_can_never_alarm_give_a_bound():
    found = solve(network([normal(1, true_f0=law("uniform", loc=-1))], cusum(4)))
    assert found.lower_bounds == ["arlfa"]


@pytest.mark.parametrize(
    "groups",
    [
        [normal(0.5, 3, true_f0=law("t", df=3), true_f1=law("t", df=3, loc=0.5))],
        [group(law("expon"), law("expon", scale=2), 2, true_f0=shifted(1.5))],
        [
            normal({"from": 0.1, "to": 0.4}, 30, true_f0=shifted({"from": -0.05, "to": 0.1})),
            normal(0.5, 2, name="spared", affected=False, true_f0=law("laplace"), true_f1=shifted(9)),
        ],
    ],
    ids=["heavy tails", "readings that fit no law", "unlike sensors"],
)
def test_it_agrees_with_simulation(groups):
    built = network(groups, adaptive(3.0, (0.8, 0.3)))
    found = solve(built)
    quiet, changed = (run_trials(built, range(3000), change_slot=slot, max_slots=300) for slot in (None, 1))
    for exact, (value, error) in [
        (found.arlfa, quiet.arlfa()),
        (found.send_rate, quiet.send_rate()),
        (found.delay, changed.delay()),
    ]:
        assert abs(exact - value) < 3.5 * error
    for share, slots in found.delay_quantiles.items():
        margin = 3.5 * np.sqrt(float(share) * (1 - float(share)) / 3000)
        assert (
            (changed.delays < slots).mean() - margin
            < float(share)
            < (changed.delays <= slots).mean() + margin
        )


@pytest.mark.parametrize(
    ("groups", "tables", "reason"),
    [
        (PAPER, {"noise": {"shared": 0.1}}, "correlated noise"),
        (PAPER, {"change": {"sensors": 2}}, "random sensors"),
        (PAPER, {"change": {"norm": 1, "lasts": 5}}, "random direction and a change that passes"),
        (PAPER, {"change": {"stagger": 2}}, "spreads"),
        ([normal(0.5, 3, true_f0=law("cauchy"))], {}, "too heavy"),
    ],
)
def test_other_worlds_are_named(groups, tables, reason):
    assert reason in obstacle(network(groups, cusum(4), **tables))
