from collections import defaultdict
from math import exp, log, sqrt

import numpy as np
import pytest
from scipy import stats

from testbed.analysis.exact import obstacle, solve
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.simulation.trials import run_trials
from testbed.errors import InputError
from tests.analysis.exact.networks import PAPER, adaptive, cusum, group, law, network, normal

COIN = [group(law("bernoulli", p=1 / 3), law("bernoulli", p=2 / 3))]
"""Its statistic is a walk in steps of ln 2."""


def walk(up, steps):
    """The transitions of that walk among its `steps` states below the threshold."""
    moves = up * np.eye(steps, k=1) + (1 - up) * np.eye(steps, k=-1)
    moves[0, 0] = 1 - up
    return moves


def test_a_lattice_walk_has_its_closed_form():
    found = solve(network(COIN, cusum(4.5 * log(2))), horizon=50)
    before, after = walk(1 / 3, 5), walk(2 / 3, 5)
    delays = np.linalg.solve(np.eye(5) - after, np.ones(5))
    late = np.linalg.matrix_power(before, 500)[0]
    assert found.arlfa == pytest.approx(np.linalg.solve(np.eye(5) - before, np.ones(5))[0], rel=1e-8)
    assert (found.delay, found.steady_state_delay) == pytest.approx((delays[0], late @ delays / late.sum()))
    assert found.false_alarm_chance == pytest.approx(1 - np.linalg.matrix_power(before, 50)[0].sum())


def test_a_threshold_on_the_lattice_is_flagged_and_its_error_covers_both_sides():
    found = solve(network(COIN, cusum(4 * log(2))))
    assert not found.converged
    assert "exactly on the threshold" in found.notes[-1]
    for steps in (4, 5):
        either = np.linalg.solve(np.eye(steps) - walk(1 / 3, steps), np.ones(steps))[0]
        assert abs(found.arlfa - either) <= found.arlfa_error


def enumerated_run_length(mean, old, new, threshold):
    """Of a Poisson CuSum, by following every path of an excursion from 0 as (total count, slots)."""
    chances, alive, length, alarms = stats.poisson(mean).pmf(np.arange(40)), {0: 1.0}, 0.0, 0.0
    slot = 0
    while sum(alive.values()) > 1e-13:
        length, slot, paths, alive = length + sum(alive.values()), slot + 1, alive, defaultdict(float)
        for total, weight in paths.items():
            for count, chance in enumerate(chances):
                statistic = (total + count) * log(new / old) - slot * (new - old)
                if statistic >= threshold:
                    alarms += weight * chance
                elif statistic > 0:
                    alive[total + count] += weight * chance
    return length / alarms


@pytest.mark.parametrize(
    ("old", "new", "threshold"), [(2, 4, 4), (0.5, 1.5, 3.3), (5, 2.5, 4.9), (2, 3, 2.5)]
)
def test_the_error_is_honest_for_discrete_laws(old, new, threshold):
    found = solve(network([group(law("poisson", mu=old), law("poisson", mu=new))], cusum(threshold)))
    assert abs(found.arlfa - enumerated_run_length(old, old, new, threshold)) <= found.arlfa_error
    assert abs(found.delay - enumerated_run_length(new, old, new, threshold)) <= found.delay_error
    assert found.converged


def test_a_huge_arlfa_loses_no_digits():
    """Once the threshold is high, each unit of it multiplies the ARLFA by e, and the alarms are Poisson."""
    low, high = solve(network(PAPER, cusum(16))), solve(network(PAPER, cusum(28)), horizon=10**12)
    assert high.arlfa / low.arlfa == pytest.approx(exp(12), rel=1e-4)
    assert high.false_alarm_chance == pytest.approx(1 - exp(-1e12 / high.arlfa), rel=1e-6)


def test_strong_evidence_alarms_from_a_single_slot():
    found = solve(network([normal(1.5, 100)], cusum(5)))
    assert found.arlfa == pytest.approx(1 / stats.norm.sf(5, -112.5, 15), rel=1e-3)
    assert found.delay == pytest.approx(1)


def test_an_arlfa_beyond_reach_is_a_lower_bound():
    found = solve(network([normal(60)], cusum(5)))
    assert (found.lower_bounds, found.arlfa) == (["arlfa"], 1e15)


@pytest.mark.parametrize("count", [60, 10_000])
def test_many_unlike_sensors_add_up_to_one_normal_sensor(count):
    ends = np.array([0.2, 1.6]) / sqrt(count)
    many = solve(network([normal({"from": ends[0], "to": ends[1]}, count)], cusum(6)))
    one = solve(network([normal(np.linalg.norm(np.linspace(*ends, count)))], cusum(6)))
    assert (many.arlfa, many.delay) == pytest.approx((one.arlfa, one.delay), rel=1e-4)


def test_with_no_sensor_affected_the_delay_is_the_arlfa():
    found = solve(network([normal(1, affected=False)], adaptive(3, (1, 0.3))))
    assert found.delay == pytest.approx(found.arlfa)


def test_the_worst_state_need_not_be_zero():
    """From 0 the affected sensor alarms at once. From above the level, the crowd drowns it for one slot."""
    groups = [normal(12, name="loud", rates=[1.0]), normal(1, 600, name="crowd", affected=False)]
    ladder = network(groups, adaptive(6, (1, 1e-6), reset=False))
    assert run_trials(ladder, range(50), change_slot=1, max_slots=100).delay().value == 1
    assert solve(ladder).delay == pytest.approx(2, abs=1e-6)


def random_group(rng, number):
    mean, p, shift = rng.uniform(1, 6), rng.uniform(0.2, 0.5), rng.uniform(0.6, 1.2)
    pairs = [
        (law("norm"), law("norm", loc=shift, scale=rng.uniform(0.7, 1.5))),
        (law("poisson", mu=mean), law("poisson", mu=1.7 * mean)),
        (law("expon"), law("expon", scale=p)),
        (law("laplace"), law("laplace", loc=shift)),
        (law("binom", n=3, p=p), law("binom", n=3, p=p + 0.25)),
        (law("logistic"), law("logistic", loc=2 * shift)),
    ]
    pair = pairs[rng.integers(len(pairs))]
    return group(*pair, int(rng.integers(1, 3)), f"g{number}", affected=number != 2)


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_agree_with_simulation(seed):
    rng = np.random.default_rng(seed)
    a, rate = rng.uniform(1.8, 2.4), rng.uniform(0.1, 0.5)
    groups = [random_group(rng, number) for number in range(3)]
    detector = [
        adaptive(a, (0.3 * a, rate)),
        adaptive(a, (0.6 * a, rate), (0.2 * a, rate / 3), reset=False),
        adaptive(a, (0.6 * a, rate), (0.2 * a, rate / 3)),
        {"scheme": "censored", "threshold": a, "rate": rate},
        {"scheme": "random", "threshold": a, "rate": rate},
        adaptive(a, (0.4 * a, rate), reset=False),
    ][seed]
    if seed == 5:
        groups[0] |= {"rates": [0.05], "link": {"loss": 0.5}}
    tested = network(groups, detector, seed=seed, link={"loss": 0.2 * (seed % 2)})
    exact, simulated = solve(tested, horizon=40).to_dict(), simulate(tested, 3000, horizon=40).to_dict()
    for key in ("arlfa", "delay", "steady_state_delay", "send_rate", "feedback_rate", "false_alarm_chance"):
        assert exact[key] == pytest.approx(simulated[key], abs=4 * simulated[f"{key}_error"] + 1e-9), key


@pytest.mark.parametrize(
    ("detector", "link", "reason"),
    [
        ({"scheme": "local-cusum", "threshold": 5, "send_above": 2}, {}, "local-cusum"),
        (adaptive(5, (1, 0.2)), {"rebroadcast": 10}, "re-broadcasts"),
        (cusum(1000), {}, "threshold is above"),
    ],
)
def test_what_is_outside_the_model_says_why(detector, link, reason):
    outside = network(PAPER, detector, link=link)
    assert reason in obstacle(outside)
    with pytest.raises(InputError, match=reason):
        solve(outside)
