from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.analysis.simulation.trials import run_trials
from testbed.core.copies import Copies
from testbed.core.scheme import Reception
from testbed.core.state import allot
from testbed.core.windows import Windows, _spread
from testbed.scenario.build import build_network

NORMAL = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
SHIFTS = {
    "normal": ({"dist": "norm", "loc": 5, "scale": 2}, {"dist": "norm", "loc": 4, "scale": 2}),
    "heavy": ({"dist": "t", "df": 3}, {"dist": "t", "df": 3, "loc": 1}),
    "skewed": ({"dist": "expon"}, {"dist": "expon", "scale": 2}),
    "counts": ({"dist": "poisson", "mu": 3}, {"dist": "poisson", "mu": 5}),
    "rare": ({"dist": "poisson", "mu": 0.05}, {"dist": "poisson", "mu": 0.5}),
    "busy": ({"dist": "poisson", "mu": 900}, {"dist": "poisson", "mu": 930}),
    "coin": ({"dist": "bernoulli", "p": 0.2}, {"dist": "bernoulli", "p": 0.6}),
    "spread": ({"dist": "norm"}, {"dist": "norm", "scale": 2}),
}
LUMPY = {
    "gaps": [stats.rv_discrete(values=([0, 2, 7], p)) for p in ([0.2, 0.5, 0.3], [0.1, 0.2, 0.7])],
    "bins": [stats.rv_histogram((counts, np.arange(5.0))) for counts in ([5, 0.1, 3, 1], [1, 0.1, 3, 5])],
}


def scenario(count, laws=NORMAL, threshold=1e6, keys=(), **tables):
    detector = {"scheme": "running-sums", "threshold": threshold, **dict(keys)}
    return testbed.Scenario(sensors=[{"name": "m", "count": count, **laws}], detector=detector, **tables)


def frozen(law):
    if not isinstance(law, dict):
        return law
    return getattr(stats, law["dist"])(**{key: value for key, value in law.items() if key != "dist"})


@pytest.mark.parametrize("name", SHIFTS | LUMPY)
def test_scores_are_standard_and_a_change_moves_them(name):
    f0, f1 = (SHIFTS | LUMPY)[name]
    scores = build_network(scenario(1, {"f0": f0, "f1": f1})).scheme.scores
    evenly = (np.arange(20_000)[:, None] + 0.5) / 20_000
    before, after = (scores(frozen(law).ppf(evenly)) for law in (f0, f1))
    # A mean of 0.002 is a sixteenth of a standard deviation over the longest usual window.
    assert before.mean() == pytest.approx(0, abs=0.002)
    assert before.var() == pytest.approx(1, abs=0.01)
    assert abs(after.mean()) > 0.45
    assert scores.rising[0] == (name != "spread")


def test_many_kinds_of_counts_have_standard_scores():
    laws = {"f0": {"dist": "poisson", "mu": {"from": 1, "to": 400}}, "f1": {"dist": "poisson", "mu": 450}}
    scores = build_network(scenario(20, laws)).scheme.scores(counts := np.tile(np.arange(600.0), (20, 1)).T)
    chances = stats.poisson.pmf(counts, np.linspace(1, 400, 20))
    assert (chances * scores).sum(axis=0) == pytest.approx(0, abs=0.002)
    assert (chances * scores**2).sum(axis=0) == pytest.approx(1, abs=0.015)


def test_the_score_table_is_all_that_a_sensor_needs():
    groups = [{"name": n, "f0": SHIFTS[n][0], "f1": SHIFTS[n][1]} for n in ("normal", "counts", "spread")]
    network = build_network(scenario(1).replace(sensors=groups))
    copies, table = Copies(network), network.scheme.score_table(network.sensors)
    lines = [(table.reading[table.sensor == m], table.score[table.sensor == m]) for m in range(len(groups))]
    total, last = np.zeros((2, len(groups)))
    for slot in range(1, 200):
        total += [np.interp(x, *line) for x, line in zip(copies.bank.draw(slot)[0], lines, strict=True)]
        packets = copies.step(slot)[0].packets
        assert packets.send[0].tolist() == (abs(total - last) >= table.step).tolist()
        assert (packets.value[0] + 5e5) % 1e6 - 5e5 == pytest.approx(total, abs=1e-3)
        last = np.where(packets.send[0], total, last)


@pytest.mark.parametrize("shift", [0, 3])
def test_the_statistic_is_the_formula(shift):
    size, slots = 7, 90
    moves = np.random.default_rng(1).normal(size=(slots, 1, size)).astype(np.float32)
    moves[60:, :, 0] += shift
    windows, one = Windows(size, 32), np.ones((1, size), np.float32)
    memory = allot(windows.start(), 1)
    chances = np.array([1, (2 * size**0.5) ** 0.5, 2 * size**0.5, size])[:, None] / size
    v = np.array([[_spread(size, p)] for p in chances[:, 0]])
    for slot in range(slots):
        (statistic,), _ = windows.advance(memory, moves[slot], one, 0 * one)
        lengths, total = np.sort(memory["lengths"][memory["lengths"] > 0]), 1.0
        for w in lengths:
            square = moves[slot + 1 - w : slot + 1, 0].sum(axis=0, dtype=float) ** 2 / w
            ratio = np.exp(square * v / (2 + 2 * v)) / np.sqrt(1 + v)
            total += w / (w + 32) * (1 - chances + chances * ratio).prod(axis=1).mean()
        assert statistic == pytest.approx(np.log(total), abs=0.02)
        assert lengths[0] == 1
        assert (lengths[1:] <= 2 * lengths[:-1]).all()
        assert lengths[-1] >= min(slot + 1, 16)


def test_memory_grows_with_the_logarithm_of_the_window():
    assert [len(Windows(3, longest).start()["sums"]) for longest in (2**10, 2**20)] == [20, 40]


@pytest.mark.parametrize(("step", "loss"), [(0, 0), (0, 0.3), (1, 0), (2.6, 0), (2.6, 0.3), (6.5, 0)])
def test_no_window_is_biased_toward_an_alarm(step, loss):
    # On a large network, a z² whose mean is a little over 1 would add up to constant alarms.
    size = 4000
    copies = Copies(build_network(scenario(size, keys={"step": step, "window": 128}, link={"loss": loss})))
    for slot in range(1, 192):
        copies.step(slot)
    memory = copies.center.memories["rule"]
    means = (memory["sums"][0] ** 2 / memory["variances"][0].clip(min=1e-9)).mean(axis=1)
    error = np.sqrt(2 / size)
    assert means.max() < 1 + 3.5 * error
    assert means[memory["lengths"][0].argmax()] == pytest.approx(1, abs=3.5 * error)


@pytest.mark.parametrize(("step", "rate"), [(0, 1), (2.6, 0.096), (6.5, 0.02)])
def test_the_send_rate_follows_the_step(step, rate):
    network = build_network(scenario(100, keys={"step": step, "window": 2}))
    found = run_trials(network, range(2), change_slot=None, max_slots=1500).send_rate().value
    assert found == pytest.approx(rate, rel=0.04)


def test_it_beats_the_published_delays_on_a_tenth_of_the_packets():
    # benchmarks/nine_cells.py designs this threshold, and confirms its ARLFA.
    for norm, sensors, published in [(2, 100, 19.4), (1, 10, 51.5)]:
        network = build_network(scenario(100, threshold=5.6, change={"norm": norm, "sensors": sensors}))
        assert run_trials(network, range(200), change_slot=1, max_slots=500).delay().value < published
    assert run_trials(network, range(60), change_slot=None, max_slots=500).alarmed.sum() <= 14  # 6 expected


def test_it_names_the_sensors_their_directions_and_the_start():
    groups = [
        {"name": "up", **NORMAL},
        {"name": "down", **NORMAL, "true_f1": {"dist": "norm", "loc": -1.0}},
        {"name": "rest", "count": 48, "affected": False, **NORMAL},
    ]
    changed = scenario(1, threshold=9, change={"slot": 100}).replace(sensors=groups)
    options = {"slots": 260, "runtime": "local"}
    episodes = [testbed.run(changed, seed=seed, **options).episodes[0] for seed in range(12)]
    named = [episode.directions for episode in episodes]
    assert sum(ways.items() <= {"up": "up", "down": "down"}.items() for ways in named) >= 11
    assert sum(len(ways) == 2 for ways in named) >= 8
    assert np.median([abs(episode.began - 100) for episode in episodes]) <= 5


def test_a_later_fault_is_not_blamed_on_an_earlier_one():
    readings = np.random.default_rng(3).normal(size=(500, 1, 10))
    readings[20:80, :, 0] += 2
    readings[110:, :, 1] -= 0.4
    copies = Copies(build_network(scenario(10, threshold=8)))
    outcomes = [copies.step(slot, row)[2] for slot, row in enumerate(readings, 1)]
    for stretch, sensor in ((outcomes[:110], 0), (outcomes[110:], 1)):
        named = {tuple(outcome.shares[0].nonzero()[0]) for outcome in stretch if outcome.alarm.item()}
        assert named == {(sensor,)}


class Center:
    """The fusion rule of one sensor, fed by hand."""

    def __init__(self):
        self.sensors = (network := build_network(scenario(1))).sensors
        self.rule = network.scheme.fusion_rule(self.sensors)
        self.memory = allot(self.rule.start(), 1)

    def hear(self, total=np.nan, **masks):
        value = np.array([[total]], float)
        received = Reception(self.sensors, ~np.isnan(value), value, np.zeros((1, 1), int))
        self.rule.step(self.memory, replace(received, **{name: np.array([[True]]) for name in masks}))
        longest = self.memory["lengths"][0].argmax()
        return self.memory["sums"][0, longest, 0], self.memory["variances"][0, longest, 0]


def test_a_total_that_starts_again_is_no_move():
    center = Center()
    assert center.hear(7e6 + 3) == (3, 1)
    assert center.hear(2e6 - 2.75) == (0.25, 2)


def test_a_center_that_joins_late_counts_from_the_first_report():
    center = Center()
    assert center.hear(7e6 + 400) == (0, 0)
    assert center.hear(7e6 + 403) == (3, 1)


@pytest.mark.parametrize(("masks", "readings"), [({"absent"}, 51), ({"absent", "missing"}, 1)])
def test_a_sensor_out_of_reach_reads_on_and_one_without_readings_does_not(masks, readings):
    center = Center()
    for _ in range(50):
        assert center.hear(**dict.fromkeys(masks)) == (0, 0)
    assert center.hear(3.0) == (3, readings)


def test_one_wild_reading_raises_no_alarm_and_a_wild_shift_soon_does():
    readings = np.random.default_rng(5).normal(size=(140, 1, 20))
    readings[10:100:10, 0, :9] += 1000 * np.eye(9)
    readings[130:, :, 3] += 1000
    copies = Copies(build_network(scenario(20, threshold=6)))
    alarms = [slot for slot, row in enumerate(readings, 1) if copies.step(slot, row)[2].alarm.item()]
    assert alarms[0] in (132, 133)


def test_loss_that_the_center_was_not_told_of_raises_few_false_alarms():
    lossy = build_network(scenario(20, threshold=6, link={"loss": 0.3}))
    unaware = replace(lossy, sensors=replace(lossy.sensors, loss=np.zeros(20)))
    assert run_trials(unaware, range(100), change_slot=None, max_slots=500).alarmed.mean() < 0.25


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": -1}, "detector.step: must be at least 0"),
        ({"step": 1e9}, "at most 1,000"),
        ({"window": 0}, "detector.window: must be a whole number"),
    ],
)
def test_a_wrong_key_is_named(keys, message):
    with pytest.raises(testbed.ScenarioError, match=message):
        build_network(scenario(3, keys=keys))
