import json
from dataclasses import replace
from math import exp

import pytest
from scipy import stats

import testbed
from testbed.analysis.simulation import effort
from testbed.analysis.simulation.delays import settling_slots
from testbed.analysis.simulation.effort import Effort, plan, plan_delays
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.simulation.trials import run_trials
from testbed.scenario.build import build_network


def network(threshold, count=1, shift=1.0, affected=True, link=None, **detector):
    laws = {"f0": stats.norm(), "f1": stats.norm(shift)}
    group = {"name": "mote", "count": count, "affected": affected, **laws}
    detector = {"scheme": "cusum", "threshold": threshold} | detector
    return build_network(testbed.Scenario(seed=5, sensors=[group], detector=detector, link=link or {}))


def agrees(found, key, truth):
    return abs(getattr(found, key) - truth) < 3.5 * getattr(found, f"{key}_error")


def test_plain_cusum_matches_spc():
    found = simulate(network(4.0), 4000, delay_trials=60_000)
    assert agrees(found, "arlfa", 335.367578)
    assert agrees(found, "delay", 8.383202)
    assert agrees(found, "steady_state_delay", 7.721862)
    assert found.delay_error < 0.025
    assert (found.send_rate, found.feedback_rate, found.cut_short, found.notes) == (1, 0, 0, [])
    assert found.delay_is_worst_case


def test_a_tiny_threshold_gives_geometric_run_lengths():
    """Any positive ratio raises the alarm, so each slot is a fresh try."""
    found = simulate(network(1e-9), 20_000, horizon=3)
    before, after = stats.norm.sf(0.5), stats.norm.cdf(0.5)
    assert agrees(found, "arlfa", 1 / before)
    assert agrees(found, "delay", 1 / after)
    assert agrees(found, "steady_state_delay", 1 / after)
    assert agrees(found, "false_alarm_chance", 1 - (1 - before) ** 3)


def test_a_change_that_reaches_no_sensor_takes_as_long_as_a_false_alarm():
    found = simulate(network(2.0, affected=False), 500)
    assert found.delay == found.arlfa


def test_trials_cut_short_stay_in_and_make_bounds():
    found = simulate(network(4.0), 500, max_slots=6, horizon=50)
    assert found.trials == found.delay_trials == 500
    assert 5.9 < found.arlfa <= 6
    assert found.delay < 6
    assert found.lower_bounds == ["arlfa", "delay", "steady_state_delay", "false_alarm_chance"]
    assert found.cut_short > 900
    assert all("lower bound" in note for note in found.notes)


def test_settled_trials_are_continued_and_still_reported():
    found = simulate(network(4.0), 5000, max_slots=160)
    assert agrees(found, "arlfa", 335.367578)
    assert found.cut_short == pytest.approx(5000 * exp(-160 / 335), rel=0.05)
    assert not found.lower_bounds
    assert "cut short" in found.notes[0]


def test_a_late_change_waits_for_the_sensors_own_sums():
    """Fifty weak sensors detect in a few slots, but take hundreds to climb to where they start sending."""
    slow = network(4.0, count=50, shift=0.1, scheme="catch-up", send_above=2.0, quiet_below=2.0, backlog=4)
    quick = run_trials(network(4.0, count=50, shift=0.1), range(20), change_slot=1, max_slots=500)
    assert settling_slots(quick) < 100
    assert settling_slots(replace(quick, network=slow)) == pytest.approx(3 / (0.1**2 / 2))


def test_an_event_never_seen_keeps_an_error():
    found = simulate(network(9.0), 200, max_slots=40, horizon=5)
    assert found.false_alarm_chance == 0 < found.false_alarm_chance_error


@pytest.mark.parametrize("trials", [None, 100])
def test_a_hopeless_arlfa_gets_bounded_work(trials):
    chosen = plan(network(60.0), None, Effort(trials))
    assert chosen.max_slots <= 20_000
    assert chosen.trials * chosen.max_slots <= effort._DEFAULT_READINGS


def test_trials_end_once_every_sensor_has_died():
    found = simulate(network(4.0, link={"dies_at": 200}), 100)
    assert found.arlfa <= 200
    assert found.lower_bounds[0] == "arlfa"
    assert "can never end" in found.notes[-1]


def test_the_default_effort_suits_the_run_length():
    chosen = plan(network(4.0), None, Effort())
    assert chosen.trials == 10_000
    assert chosen.max_slots > 25 * 335


@pytest.mark.parametrize(
    ("keys", "worst"),
    [
        ({"scheme": "cusum-ac", "levels": [{"below": 1.0, "rate": 0.3}]}, True),
        ({"scheme": "cusum-ac", "levels": [{"below": 1.0, "rate": 0.3}], "reset": False}, False),
        ({"scheme": "local-cusum", "send_above": 1.0}, False),
        ({"link": {"burst": {"enter": 0.1, "leave": 0.5}}}, False),
    ],
)
def test_the_delay_is_called_worst_case_only_where_it_is(keys, worst):
    assert simulate(network(2.0, **keys), 20, max_slots=50).delay_is_worst_case is worst


def test_delay_quantiles_are_those_of_the_geometric_law():
    found = simulate(network(1e-9, shift=0.1), 20_000)
    law = stats.geom(stats.norm.cdf(0.05))
    assert found.delay_quantiles == {share: law.ppf(float(share)) for share in ("0.5", "0.9", "0.99")}
    cut = simulate(network(1e-9, shift=0.1), 20_000, max_slots=5)
    assert cut.delay_quantiles == found.delay_quantiles | {"0.99": None}


def passing(threshold, lasts):
    group = {"name": "mote", "f0": stats.norm(), "f1": stats.norm(0.1)}
    detector = {"scheme": "cusum", "threshold": threshold}
    return build_network(testbed.Scenario(sensors=[group], detector=detector, change={"lasts": lasts}))


def test_a_passing_change_is_caught_as_the_geometric_law_says():
    found, law = simulate(passing(1e-9, lasts=3), 20_000), stats.geom(stats.norm.cdf(0.05))
    assert agrees(found, "catch_chance", law.cdf(3))
    assert agrees(found, "delay", law.expect(ub=3, conditional=True))
    assert (found.delay_quantiles, found.lower_bounds) == ({"0.5": 1, "0.9": 3, "0.99": 3}, [])


def test_a_change_that_lasts_for_ages_gets_bounded_work():
    assert plan_delays(passing(1e5, lasts=10**9), Effort()).max_slots <= 20_000


def test_stopping_times_are_kept_but_not_printed():
    found = simulate(network(3.0), 300)
    assert found.stopping_times["no_change"].slots.mean() == found.arlfa
    assert found.stopping_times["change"].slots.mean() == found.delay
    assert found.stopping_times["late_change"].change_slot == 50
    assert len(json.dumps(found.to_dict())) < 1500 > len(repr(found))


def test_a_known_arlfa_is_not_simulated_again():
    both, one = (network(3.0, count=2) for _ in range(2))
    one.affected[1] = False
    known = simulate(both, 300, max_slots=12)
    found, afresh = simulate(one, 200, known=known), simulate(one, 200)
    assert (found.arlfa, found.trials, found.lower_bounds) == (known.arlfa, 300, ["arlfa"])
    assert (found.delay, found.delay_quantiles) == (afresh.delay, afresh.delay_quantiles)
    assert found.notes[0] == known.notes[0]
