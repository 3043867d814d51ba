import tracemalloc

import numpy as np
import pytest

import testbed
from testbed.analysis.simulation import trials as engine
from testbed.analysis.simulation.threshold import ThresholdCurve
from testbed.analysis.simulation.trials import run_trials
from testbed.analysis.workers import open_workers
from testbed.scenario.build import build_network

ARLFA = 335.367578  # N(0,1) to N(1,1) at threshold 4, from R's spc

DETECTORS = {
    "cusum-ac": {"threshold": 3.0, "levels": [{"below": 0.8, "rate": 0.3}]},
    "random": {"threshold": 2.5, "rate": 0.4},
    "de-cusum": {"threshold": 4.0, "send_above": 1.5, "floor": 2.0, "skip_step": 0.2},
    "level-triggered": {"threshold": 3.5, "step": 1.2},
    "catch-up": {"threshold": 3.5, "send_above": 1.5, "quiet_below": 2.0, "backlog": 20},
}
ROUGH = {
    "loss": 0.1,
    "burst": {"enter": 0.05, "leave": 0.4},
    "capacity": 2,
    "feedback": {"loss": 0.2, "jitter_ms": 250.0},
    "rebroadcast": 9,
    "mean_life": 3000.0,
}


def scenario(scheme="cusum-ac", count=3, shift=0.5, keys=None, **tables):
    group = {"name": "mote", "count": count, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": shift}}
    detector = {"scheme": scheme, **(keys or DETECTORS[scheme])}
    return testbed.Scenario(seed=3, sensors=[group], detector=detector, **tables)


def plain_cusum(threshold=4.0):
    return build_network(scenario("cusum", 1, 1.0, {"threshold": threshold}))


def same(one, other):
    return all(np.array_equal(one.ends[name], other.ends[name]) for name in one.ends)


@pytest.mark.parametrize("link", [{}, ROUGH], ids=["ideal", "rough"])
@pytest.mark.parametrize("scheme", DETECTORS)
def test_trial_zero_is_the_run_with_that_seed(scheme, link):
    keys = DETECTORS[scheme] | {"threshold": DETECTORS[scheme]["threshold"] + 5}
    given = scenario(scheme, keys=keys, link=link, change={"slot": 150}, energy={"sample_uj": 9.0})
    run = testbed.run(given, runtime="local")
    network = build_network(given)

    among_others = run_trials(network, range(6), change_slot=150, max_slots=2000).ends
    assert among_others["slot"][0] == run.alarms[0] > 128  # past the slot where packets grow a byte
    counted = [among_others[name][0] for name in ("packets", "broadcasts", "bytes_up", "bytes_down")]
    assert counted == [run.packets.sent, run.packets.feedback, run.packets.bytes_up, run.packets.bytes_down]
    alone = run_trials(network, range(1), change_slot=150, max_slots=2000)
    assert alone.joules().value * 3 * run.slots == pytest.approx(sum(run.energy.joules.values()), rel=1e-4)


@pytest.mark.parametrize("scheme", ["cusum-ac", "catch-up"])
def test_batches_legs_and_ray_do_not_change_a_trial(scheme, monkeypatch, shared_ray):
    network = build_network(scenario(scheme, link=ROUGH))
    asked = {"numbers": range(40), "change_slot": 30, "max_slots": 42}
    whole = run_trials(network, **asked)
    assert 0 < whole.cut_short < 40
    monkeypatch.setattr(engine, "_BATCH_CELLS", 40)
    monkeypatch.setattr(engine, "_LEG_SECONDS", 0.003)
    assert same(whole, run_trials(network, **asked))
    with open_workers("ray") as workers:
        assert same(whole, run_trials(network, **asked, workers=workers))


@pytest.mark.parametrize("peaks", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        scenario(),
        scenario("random", link={"loss": 0.2, "jitter_ms": 120.0, "feedback": {"jitter_ms": 50.0}}),
        scenario(count=200, shift=0.1),
        scenario(change={"sensors": 2, "norm": 1.0, "stagger": 9.0}, noise={"shared": 0.3}),
        testbed.Scenario.load("mixed"),
    ],
    ids=["paper", "lossy", "wide", "world", "mixed"],
)
def test_a_ladder_leaves_the_same_marks_in_blocks_as_slot_by_slot(given, peaks, monkeypatch):
    asked = {"network": build_network(given), "numbers": range(50), "change_slot": 130, "max_slots": 141}
    assert engine.walks_in_blocks(asked["network"])
    blocks = run_trials(**asked, peaks=peaks).marks
    monkeypatch.setattr(engine, "walks_in_blocks", lambda _: False)
    np.testing.assert_equal(blocks, run_trials(**asked, peaks=peaks).marks)


@pytest.mark.parametrize("scheme", ["cusum-ac", "level-triggered"])
def test_peaks_give_the_trials_of_every_lower_threshold(scheme):
    def trials(threshold, peaks):
        network = build_network(scenario(scheme, keys=DETECTORS[scheme] | {"threshold": threshold}))
        return run_trials(network, range(100), change_slot=None, max_slots=300, peaks=peaks)

    once = trials(5.0, peaks=True)
    for threshold in (1.0, 2.7):
        lower, direct = once.at(threshold), trials(threshold, peaks=False)
        assert np.array_equal(lower.slots, direct.slots)
        assert np.array_equal(lower.alarmed, direct.alarmed)
        assert np.array_equal(lower.packets, direct.packets)


def test_short_trials_find_the_arlfa_and_its_threshold():
    trials = run_trials(plain_cusum(6.0), range(20_000), change_slot=None, max_slots=120, peaks=True)
    value, error = trials.at(4.0).arlfa()
    assert trials.at(4.0).cut_short > 10_000
    assert abs(value - ARLFA) < 3.5 * error < 0.06 * ARLFA
    assert ThresholdCurve(trials, joins_ties=False).within_reach(ARLFA) == pytest.approx(
        4.0, abs=3.5 * error / ARLFA
    )
    assert ThresholdCurve(trials, joins_ties=False).within_reach(1e5) is None


@pytest.mark.parametrize("figure", ["run_length", "arlfa", "send_rate", "feedback_rate", "joules"])
def test_standard_errors_match_the_spread_between_repeats(figure, repeats):
    values, errors = np.transpose([getattr(trials, figure)() for trials in repeats])
    # The spread of 200 values is itself known to 5%.
    assert values.std(ddof=1) / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.17)


@pytest.fixture(scope="module")
def repeats():
    network = build_network(scenario(keys=DETECTORS["cusum-ac"] | {"threshold": 1.5}))
    trials = run_trials(network, range(40_000), change_slot=None, max_slots=60)
    parts = {name: column.reshape(200, -1) for name, column in trials.marks.items()}
    return [engine.Trials(trials.network, {name: parts[name][at] for name in parts}) for at in range(200)]


def test_memory_does_not_grow_with_trials_times_sensors():
    network = build_network(scenario(count=20_000, shift=0.01))
    run_trials(network, range(2), change_slot=None, max_slots=1)
    tracemalloc.start()
    trials = run_trials(network, range(600), change_slot=None, max_slots=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert trials.slots.size == 600
    assert peak < 600 * 20_000 * 8 / 2  # half of one array of all their readings
