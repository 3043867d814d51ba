"""Splitting, held to the exact solver, to reference figures and to plain trials."""

import numpy as np
import pytest

import testbed
from testbed.analysis.metrics import chance
from testbed.analysis.simulation.trials import run_trials
from testbed.analysis.splitting import effort, replicates
from testbed.analysis.splitting.curve import threshold_by_splitting
from testbed.analysis.splitting.ensemble import Layout, _draw_anew
from testbed.analysis.splitting.replicates import Replicates, run_replicates
from testbed.analysis.workers import LOCAL, open_workers
from testbed.core.scheme import Decision, Packets
from testbed.plugins import registry
from testbed.scenario.build import build_network

LADDER = {"scheme": "cusum-ac", "levels": [{"below": 0.79, "rate": 0.27}]}
ROUGH = {
    "loss": 0.1,
    "burst": {"enter": 0.05, "leave": 0.4},
    "feedback": {"loss": 0.2, "jitter_ms": 250.0},
    "rebroadcast": 9,
}


def scenario(threshold, scheme="cusum", count=3, shift=0.5, tables=None, **keys):
    group = {"name": "mote", "count": count, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": shift}}
    detector = {"scheme": scheme, "threshold": threshold, **keys}
    return testbed.Scenario(seed=4, sensors=[group], detector=detector, **(tables or {}))


def split(given, count, copies, quarter, hold=0.0, workers=LOCAL):
    network = build_network(given)
    layout = Layout(network, np.array([network.threshold]), copies, quarter, 1e-9, hold, 4 * quarter)
    return run_replicates(layout, range(count), workers, lambda _: None)


def evaluate(given, **options):
    return testbed.evaluate(given, runtime="local", **options)


def agree(one, other):
    return abs(one[0] - other[0]) < 3.5 * np.hypot(one[1], other[1])


def figure(found, key):
    return getattr(found, key), getattr(found, f"{key}_error")


@pytest.fixture
def own_scheme(monkeypatch):
    """Registers a scheme that sends all, and whose statistic is a function of its memory and the ratios."""
    monkeypatch.setattr(registry, "_registered", {})

    def register(statistic):
        class Sensor(testbed.SensorRule):
            def step(self, memory, seen):
                return Packets(np.ones(seen.reading.shape, bool), seen.reading)

        class Center(testbed.FusionRule):
            def start(self):
                return {"sum": 0.0, "slots": 0}

            def step(self, memory, received):
                memory["sum"] = np.maximum(memory["sum"] + received.llr.sum(axis=1), 0)
                memory["slots"] = np.broadcast_to(memory["slots"][0] + 1, memory["sum"].shape)  # read-only
                return Decision(statistic(memory, received))

        @testbed.register_scheme
        class Own(testbed.Scheme):
            name = "own"

            def __init__(self, sensors):
                pass

            def sensor_rule(self, sensors):
                return Sensor()

            def fusion_rule(self, sensors):
                return Center()

    return register


def test_it_is_picked_for_a_rare_alarm_and_matches_the_reference():
    found = evaluate(scenario(22, "local-cusum", send_above=2.4), trials=100)
    assert (found.method, found.converged, found.lower_bounds) == ("split", True, [])
    assert agree(figure(found, "arlfa"), (2.23e8, 0.014 * 2.23e8))
    assert found.arlfa_error < 0.08 * found.arlfa
    assert found.reading_rate == 1
    assert "splitting" in repr(found)


def test_the_largest_of_a_hundred_cusums_has_its_exact_arlfa():
    found = split(scenario(20, "any-sensor", 100, 1.0, both_ways=False), 8, 160, 60)
    assert agree(found.estimate(0), (3.09e7, 0))
    assert found.error[0] < 0.25


def test_it_matches_the_exact_solver_at_a_billion():
    given = scenario(17.82, **LADDER)
    exact, found = evaluate(given), evaluate(given, method="split", trials=200, horizon=10**9)
    assert exact.arlfa == pytest.approx(1e9, rel=0.01)
    for key in ("arlfa", "send_rate", "feedback_rate", "delay"):
        assert agree(figure(found, key), figure(exact, key)), key
    assert agree(figure(found, "false_alarm_chance"), (1 - np.exp(-1e9 / exact.arlfa), 0))
    assert found.arlfa_error < 0.06 * found.arlfa


def test_a_common_alarm_counts_its_fresh_start():
    given = scenario(2.0, **LADDER)
    exact, found = evaluate(given, horizon=20), evaluate(given, method="split", trials=2000, horizon=20)
    assert found.converged
    for key in ("arlfa", "send_rate", "false_alarm_chance"):
        assert agree(figure(found, key), figure(exact, key)), key


def test_two_errors_cover_the_truth_19_times_in_20():
    given = scenario(12, count=1, shift=1.5)
    truth, many = evaluate(given).arlfa, split(given, 40 * 32, 128, 20)
    estimates = [Replicates(many.layout, part).estimate(0) for part in np.split(many.sums, 40)]
    assert sum(abs(value - truth) < 2 * error for value, error in estimates) >= 35
    assert np.std([(value - truth) / error for value, error in estimates]) == pytest.approx(1, abs=0.3)
    assert agree(many.estimate(0), (truth, 0))
    assert many.error[0] < 0.02


@pytest.mark.parametrize(
    "given",
    [
        scenario(4.5, **LADDER, tables={"link": ROUGH}),
        scenario(3.5, "random", rate=0.4, tables={"noise": {"shared": 0.2, "memory": 0.3}}),
        scenario(4, "de-cusum", send_above=1.5, floor=2.0, skip_step=0.2, tables={"link": {"loss": 0.2}}),
        scenario(5, "catch-up", send_above=1.5, quiet_below=2.0, backlog=8),
        scenario(5, "level-triggered", step=1.2),
        scenario(2.5, "running-sums", step=2.0, window=32),
        scenario(8, "dual-cusum", send_above=1.5),
    ],
    ids=lambda given: given.detector.scheme,
)
def test_clones_carry_the_whole_state_and_draw_their_own_numbers(given):
    plain = run_trials(build_network(given), range(6000), change_slot=None, max_slots=32)
    found = split(given, 30, 100, 8, hold=0.9).false_alarm_chance()
    assert agree(found, chance(plain.alarmed))
    assert found.error < 0.12 * found.value


def test_drawing_anew_keeps_each_copys_expected_weight():
    rng, size, draws = np.random.default_rng(0), 40, 4000
    peaks = np.maximum(rng.normal(size=size), 0).round(1)
    weights = np.exp(-peaks) * rng.random(size) * (peaks < peaks.max())
    after = np.tile(weights, (draws, 1))
    ranks = np.tile(np.argsort(-peaks, kind="stable"), (draws, 1))
    parents, clones = _draw_anew(
        np.tile(peaks, (draws, 1)), ranks, after, (np.arange(draws) + 0.5) / draws, 1e-9
    )
    origin = np.arange(after.size)
    origin[clones] = parents
    assert clones.size > 5 * draws
    assert not np.isin(parents, clones).any()
    np.testing.assert_allclose(after.sum(axis=1), weights.sum())
    inherited = np.bincount(origin % size, after.ravel(), size) / draws
    np.testing.assert_allclose(inherited, weights, rtol=0.03)


def test_batches_and_ray_do_not_change_a_replicate(monkeypatch, shared_ray):
    given = scenario(6, **LADDER, tables={"link": ROUGH})
    together = split(given, 4, 50, 8).sums
    assert together[:, 0, 2].all()
    monkeypatch.setattr(replicates, "_BATCH_CELLS", 1)
    with open_workers("ray") as workers:
        np.testing.assert_array_equal(split(given, 4, 50, 8, workers=workers).sums, together)


def test_it_finds_the_threshold_for_an_arlfa():
    given = scenario(1, count=1, shift=1.5)
    threshold = threshold_by_splitting(build_network(given), 1e7)
    assert np.log(evaluate(scenario(threshold, count=1, shift=1.5)).arlfa / 1e7) == pytest.approx(0, abs=0.2)


def test_a_users_statistic_that_comes_and_goes_is_held(own_scheme):
    """A CuSum that is shown only in every third slot has about the ARLFA of the plain one."""
    own_scheme(lambda memory, _: memory["sum"] * (memory["slots"] % 3 == 0))
    network = build_network(scenario(16, "own", 1, 1.0))
    survey = effort.Splitter().survey(network, np.linspace(1, 16, 16))
    assert survey.layout.hold > 0
    assert 1 < survey.arlfa[-1] / evaluate(scenario(16, count=1, shift=1.0)).arlfa < 5


def test_an_alarm_that_comes_in_one_jump_gives_only_a_true_bound(monkeypatch):
    monkeypatch.setattr(effort, "USUAL_WORK", 1e7)
    monkeypatch.setattr(effort, "_WORK_AN_ALARM", 0)
    given = scenario(16, count=1, shift=5.0)
    found = evaluate(given, method="split", trials=100)
    assert (found.converged, found.lower_bounds) == (False, ["arlfa"])
    assert 1e4 < found.arlfa < evaluate(given).arlfa
    assert "cannot be trusted" in found.notes[0]


def test_a_rate_that_never_settles_is_reported(own_scheme):
    own_scheme(lambda memory, _: memory["sum"] - 2 * np.log(memory["slots"]))
    found = evaluate(scenario(3, "own", 1, 1.5), method="split", trials=30)
    assert not found.converged
    assert "still falling" in found.notes[0]


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (scenario(20, tables={"link": {"mean_life": 1e4}}), "sensors die"),
        (scenario(20, count=2_000_000, shift=0.001), "too large"),
        (scenario(20, "running-sums", 40_000, step=0.5), "more than 1 GB"),
    ],
)
def test_what_cannot_be_split_is_refused(given, reason):
    with pytest.raises(testbed.ScenarioError, match=reason):
        evaluate(given, method="split")
