import csv
import json

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed import InputError, Scenario, ScenarioError

FIGURES = ("arlfa", "steady_state_delay", "send_rate", "feedback_rate", "false_alarm_chance")


def random_laws(rng):
    size = rng.uniform(0.6, 1.4)
    return [
        (stats.norm(3, 2), stats.norm(3 - size, 2)),
        (stats.norm(0, 1), stats.norm(0.2, 1 + size / 2)),
        (stats.poisson(2 * size), stats.poisson(3.1 * size)),
        (stats.bernoulli(0.2 * size), stats.bernoulli(0.43 * size)),
        (stats.laplace(0, 1), stats.laplace(0.7 * size, 1)),
        (stats.gamma(2, scale=1), stats.gamma(2, scale=1 + size / 2)),
    ][rng.integers(6)]


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    groups = [
        dict(zip(("f0", "f1"), random_laws(rng), strict=True), name=name, count=int(rng.integers(1, 3)))
        for name in "abc"
    ]
    groups[2]["affected"] = seed % 3 != 0
    levels = [{"below": rng.uniform(0.9, 1.5), "rate": 0.45}, {"below": rng.uniform(0.2, 0.7), "rate": 0.12}]
    detector = [
        {"scheme": "cusum"},
        {"scheme": "random", "rate": 0.55},
        {"scheme": "censored", "rate": 0.25},
        {"scheme": "cusum-ac", "levels": levels[1:]},
        {"scheme": "cusum-ac", "levels": levels[:1]},
        {"scheme": "cusum-ac", "levels": levels},
        {"scheme": "cusum-ac", "levels": levels, "reset": False},
    ][seed % 7]
    link = {"loss": rng.uniform(0.1, 0.3)} if seed % 2 else {}
    return Scenario(
        seed=seed, sensors=groups, detector=detector | {"threshold": rng.uniform(1.8, 2.6)}, link=link
    )


def distance(one, other, key):
    """In standard errors."""
    error = np.hypot(getattr(one, f"{key}_error"), getattr(other, f"{key}_error"))
    return (getattr(one, key) - getattr(other, key)) / max(error, 1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_exact_and_simulated_figures_agree(seed):
    scenario = random_scenario(seed)
    exact = testbed.evaluate(scenario, horizon=30)
    simulated = testbed.evaluate(
        scenario, method="simulate", trials=6000, max_slots=10_000, horizon=30, runtime="local"
    )
    assert (exact.method, simulated.method, simulated.cut_short) == ("exact", "simulate", 0)
    assert simulated.arlfa_error < 0.015 * exact.arlfa
    assert {key: z for key in FIGURES if abs(z := distance(simulated, exact, key)) > 4} == {}
    # A fresh start is never slower than the worst state.
    assert (-4 if simulated.delay_is_worst_case else -np.inf) < distance(simulated, exact, "delay") < 4


def test_a_long_ray_run_agrees_with_the_exact_figures(shared_ray):
    scenario = random_scenario(5)
    exact = testbed.evaluate(scenario)
    run = testbed.run(scenario, slots=500_000, fidelity="block", actors=1)
    gaps = np.diff([0, *run.alarms])
    assert run.actors
    assert abs(gaps.mean() - exact.arlfa) < 4 * stats.sem(gaps) < 0.15 * exact.arlfa
    # The run's own standard errors are those of as many trials.
    errors = testbed.evaluate(
        scenario, method="simulate", trials=gaps.size, max_slots=10_000, runtime="local"
    )
    assert abs(run.send_rate - exact.send_rate) < 4 * errors.send_rate_error
    assert abs(run.packets.feedback / run.slots - exact.feedback_rate) < 4 * errors.feedback_rate_error


def test_the_lossy_mixed_network_matches_a_long_independent_simulation():
    scenario = Scenario.load("mixed").replace(link={"loss": 0.2})
    found = testbed.evaluate(scenario, method="simulate", trials=1500, max_slots=3000, runtime="local")
    reference = {
        "arlfa": (1214, 6),
        "delay": (13.39, 0.01),
        "send_rate": (0.244, 5e-4),
        "feedback_rate": (0.123, 5e-4),
    }
    for key, (value, error) in reference.items():
        assert abs(getattr(found, key) - value) < 3.5 * np.hypot(error, getattr(found, f"{key}_error")), key


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"link": {"burst": {"enter": 0.1, "leave": 0.5}}}, "bursts"),
        ({"detector": {"scheme": "local-cusum", "threshold": 3, "send_above": 1}}, "local-cusum"),
    ],
)
def test_outside_the_exact_model_it_says_why(tables, reason):
    scenario = Scenario.load("paper").replace(**tables)
    found = testbed.evaluate(scenario, trials=20, max_slots=50, runtime="local")
    assert found.method == "simulate"
    assert reason in found.notes[0]
    with pytest.raises(ScenarioError, match=f'^paper: .*{reason}.*`method="simulate"`'):
        testbed.evaluate(scenario, method="exact")


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"method": "simulated"}, "Did you mean 'simulate'"),
        ({"trials": 1}, "`trials` must be from 2"),
        ({"trials": 10**9}, "`trials` must be from 2"),
        ({"trials": 2.5}, "whole number"),
        ({"max_slots": 0}, "`max_slots`"),
        ({"horizon": 0}, "`horizon`"),
        ({"runtime": "locl"}, "Did you mean 'local'"),
    ],
)
def test_bad_options_are_refused(options, cure):
    with pytest.raises(InputError, match=cure):
        testbed.evaluate("paper", **options)


def test_the_command_explains_each_figure(cli):
    said = cli("evaluate", "paper", "--horizon", 1000).stdout
    found = testbed.evaluate("paper", horizon=1000)
    assert f"{found.delay:.2f}" in said
    assert all(words in said for words in ("Exact", "to a false alarm", "worst moment", "within 1,000 slots"))


def test_the_command_gives_bounds_as_json_with_a_note(cli):
    words = ["--method", "simulate", "--trials", 30, "--max-slots", 100, "--runtime", "local", "--json"]
    done = cli("evaluate", "paper", *words)
    assert done.json["lower_bounds"] == ["arlfa"]
    assert "lower bound" in done.stderr


def test_the_result_its_stopping_times_and_its_figure_are_saved(tmp_path):
    found = testbed.evaluate(random_scenario(0), method="simulate", trials=50, out=tmp_path, runtime="local")
    assert json.loads((tmp_path / "evaluation.json").read_text())["arlfa"] == found.arlfa
    rows = csv.DictReader((tmp_path / "stopping_times.csv").read_text().splitlines())
    assert np.mean([int(row["slot"]) for row in rows if row["set"] == "change"]) == found.delay
    assert (tmp_path / "evaluation.pdf").read_bytes().startswith(b"%PDF")
    assert repr(found).startswith("<Evaluation: cusum at threshold")
    assert "slots to a false alarm" in found._repr_html_()
