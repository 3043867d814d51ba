"""The vectorised core against the method written out plainly, one sensor and one slot at a time."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from testbed import Scenario
from testbed.core.fusion_center import FusionCenter
from testbed.core.sensors import SensorBank
from testbed.runtime.backend import Leg
from testbed.runtime.local import LocalBackend
from testbed.scenario.build import build_network

PAIRS = [
    (stats.norm(0, 1), stats.norm(0.8, 1)),
    (stats.norm(20, 2), stats.norm(18.5, 2)),
    (stats.norm(0, 1), stats.norm(0, 1.8)),
    (stats.poisson(2), stats.poisson(3.5)),
    (stats.laplace(0, 1), stats.laplace(1, 1)),
    (stats.expon(scale=1), stats.expon(scale=2)),
    (stats.t(3), stats.t(3, loc=1)),
]
SLOTS = 60
ROUNDING = 1e-9  # with a flat ratio the statistic can return to exactly a level, which floats may miss

rates = st.sampled_from([0.05, 0.2, 0.5, 0.9, 1.0])
ladders = st.builds(
    lambda belows, chances, reset: {
        "scheme": "cusum-ac",
        "levels": [
            {"below": below, "rate": rate}
            for below, rate in zip(sorted(belows, reverse=True), sorted(chances, reverse=True), strict=False)
        ],
        "reset": reset,
    },
    st.sets(st.sampled_from([0.3, 0.79, 1.4, 2.2]), min_size=1),
    st.lists(rates, min_size=4, max_size=4),
    st.booleans(),
)
detectors = st.one_of(
    ladders,
    st.builds(dict, scheme=st.sampled_from(["random", "censored"]), rate=rates),
    st.just({"scheme": "cusum"}),
)


def log_density(law, x):
    return law.logpmf(x) if hasattr(law.dist, "pmf") else law.logpdf(x)


def chance_of_sending(strategy, m, llr):
    if abs(llr - strategy.low[m]) <= strategy.tie[m]:
        return strategy.send_at_low[m]
    if abs(llr - strategy.high[m]) <= strategy.tie[m]:
        return strategy.send_at_high[m]
    return 0.0 if strategy.low[m] < llr < strategy.high[m] else 1.0


def reference(pairs, detector, table, readings, coins):
    """Rows of (statistic, index in force, packets, broadcast, alarm)."""
    levels = [level["below"] - ROUNDING for level in detector.get("levels", [])]
    llrs = [log_density(f1, x) - log_density(f0, x) for (f0, f1), x in zip(pairs, readings.T, strict=True)]
    s, index, rows = 0.0, len(levels), []
    for k in range(len(readings)):
        evidence, sent, strategy = 0.0, 0, table[index]
        for m in range(len(pairs)):
            if math.isnan(readings[k, m]):
                continue
            if coins[k, m] < chance_of_sending(strategy, m, llrs[m][k]):
                evidence += llrs[m][k]
                sent += 1
            else:
                evidence += math.log(strategy.quiet_after[m] / strategy.quiet_before[m])
        proposed = max(0.0, s + evidence)
        s = reached = (
            levels[0] + ROUNDING if detector.get("reset") and s < levels[0] <= proposed else proposed
        )
        if alarm := s >= detector["threshold"] - ROUNDING:
            s = 0.0
        following = sum(level > s for level in levels)
        rows.append((reached, index, sent, following != index, alarm))
        index = following
    return rows


@settings(max_examples=40)
@given(st.lists(st.sampled_from(PAIRS), min_size=1, max_size=4), detectors, st.integers(0, 999))
def test_a_run_follows_the_method(pairs, detector, seed):
    detector = detector | {"threshold": 3.0}
    groups = [{"name": f"s{m}", "f0": f0, "f1": f1} for m, (f0, f1) in enumerate(pairs)]
    network = build_network(Scenario(seed=seed, sensors=groups, detector=detector))
    rng = np.random.default_rng(seed)
    readings = np.array([np.concatenate([f.rvs(SLOTS // 2, random_state=rng) for f in fs]) for fs in pairs])
    readings = np.where(rng.random((SLOTS, len(pairs))) < 0.1, np.nan, readings.T)
    coins = SensorBank(network).coins(np.arange(1, SLOTS + 1))

    rows = LocalBackend(network).advance(Leg(range(1, SLOTS + 1), False, readings)).rows

    expected = reference(pairs, detector, network.scheme.table, readings, coins)
    assert rows["statistic"] == pytest.approx([row[0] for row in expected], abs=1e-6)
    assert rows[["strategy", "sent", "feedback", "alarm"]].tolist() == [row[1:] for row in expected]
    assert rows["missing"].sum() == np.isnan(readings).sum()


def statistics(network, trials, slots=80):
    bank, center = SensorBank(network, trials=trials), FusionCenter(network, trials)
    path = []
    for slot in range(1, slots + 1):
        _, outcome = center.close(slot, bank.sense(slot))
        bank.hear(slot, outcome.feedback)
        path.append(outcome.statistic)
    return np.array(path)


def test_a_copy_does_not_depend_on_the_copies_beside_it():
    network = build_network(Scenario.load("mixed").replace(change={"slot": 30}))
    together = statistics(network, np.arange(5))
    assert (together[:, 3] == statistics(network, np.array([3]))[:, 0]).all()
    assert (together[:, 3] != together[:, 2]).any()


def test_every_scheme_sees_the_same_readings():
    paper = Scenario.load("paper")
    plain = paper.replace(detector={"scheme": "cusum", "threshold": 5})
    first, second = (SensorBank(build_network(s)).draw(np.arange(1, 100)) for s in (paper, plain))
    assert (first == second).all()


def test_the_change_starts_at_its_slot_and_spares_unaffected_sensors():
    laws = {"f0": stats.norm(0, 1), "f1": stats.norm(20, 1)}
    groups = [{"name": "hit", **laws}, {"name": "spared", "affected": False, **laws}]
    scenario = Scenario(sensors=groups, detector={"scheme": "cusum", "threshold": 5}, change={"slot": 4})
    changed = SensorBank(build_network(scenario)).draw(np.arange(1, 7)) > 10
    assert changed.T.tolist() == [[False] * 3 + [True] * 3, [False] * 6]


def test_impossible_readings_add_nothing_and_huge_ones_stay_finite():
    groups = [{"name": "counts", "f0": stats.poisson(2), "f1": stats.poisson(3)}]
    groups.append({"name": "level", "f0": stats.norm(0, 1), "f1": stats.norm(1, 1)})
    network = build_network(Scenario(sensors=groups, detector={"scheme": "cusum", "threshold": 5}))
    readings = np.array([[-1, 2.5], [2.5, np.inf], [np.nan, -1e300], [np.nan, 1e300], [np.nan, 1.5]])
    rows = LocalBackend(network).advance(Leg(range(1, 6), False, readings)).rows
    assert rows["statistic"].tolist() == pytest.approx([2, 2, 0, 2**20, 1])
    assert rows["missing"].tolist() == [1, 2, 1, 1, 1]
