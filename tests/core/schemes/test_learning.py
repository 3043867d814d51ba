"""The scheme `learning` on one sensor whose f0 is N(0, 1), and the tail that it fits."""

from math import log

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import testbed
from testbed.core.copies import Copies
from testbed.core.learner import Settings, as_learners, blank, watch
from testbed.core.peaks import KEPT, fit_tail
from testbed.core.scheme import ACCEPTED
from testbed.results.episodes import spans
from testbed.runtime.local import LocalBackend, RoleBackend
from testbed.runtime.roles.layout import Layout
from testbed.scenario.build import build_network
from tests.runtime.networks import legs_of, motes, play, scenario

DETECTOR = {"scheme": "learning", "threshold": 12, "rate": 0.1}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def watched(readings, threshold=12.0, rate=0.1, **keys):
    """Whether each reading was sent, whether it raised an alarm, and the way that it told."""
    readings = readings.reshape(len(readings), -1, 1)
    learners = as_learners(blank(readings.shape[1]))[:, None]
    sent, surprise, way, _ = watch(learners, readings, np.array([rate]), Settings(threshold, 1, **keys))
    return sent.squeeze(), surprise.squeeze() >= threshold, way.squeeze()


def episodes(alarms):
    slots = np.flatnonzero(alarms).tolist()
    return [(slots[span[0]], slots[span[-1]]) for span in spans(slots)]


def test_the_tail_of_exponential_peaks_is_found():
    """10,000 peaks with mean 2, one a slot: a height of h comes once in exp(h / 2) slots."""
    peaks = np.sort(np.random.default_rng(0).exponential(2, (400, 10_000)))[:, : -KEPT - 1 : -1].copy()
    foot, rarity, gap = np.transpose([fit_tail(own, 10_000.0, 0.0, 2.0) for own in peaks])
    assert np.median(rarity + (20 - foot) / gap) == pytest.approx(10, abs=0.4)


def test_one_wild_peak_hardly_moves_the_tail():
    peaks = np.log(1000 / np.arange(1, KEPT + 1))
    wild = np.array([1e6, *peaks[1:]])
    assert fit_tail(wild, 1000.0, 0.0, 1.0)[2] < 1.5 * fit_tail(peaks, 1000.0, 0.0, 1.0)[2]


@pytest.mark.parametrize("arlfa", [1000, 10_000])
@pytest.mark.parametrize("degrees", [3, 1000])
def test_the_threshold_sets_the_arlfa_whatever_the_tails(arlfa, degrees):
    readings = np.random.default_rng(1).standard_t(degrees, (6 * arlfa, 12))
    alarms = watched(readings, log(arlfa))[1][arlfa:]
    assert 60 / 4 < sum(len(episodes(run)) for run in alarms.T) < 60 * 3


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.5])
def test_the_send_rate_holds_while_the_level_and_spread_wander(rate):
    slot = np.arange(20_000)
    sent, alarms, _ = watched(noise(20_000) * 2 ** (slot / 10_000) + slot / 1000, rate=rate)
    assert sent[1000:].mean() == pytest.approx(rate, rel=0.15)
    assert len(episodes(alarms)) <= 1


@pytest.mark.parametrize(
    ("scale", "shift", "within", "way"), [(1, 3, 10, 1), (1, -8, 0, -1), (4, 0, 10, None), (0, 0, 40, 0)]
)
def test_a_lasting_change_is_reported_once_and_accepted(scale, shift, within, way):
    readings = noise(6000)
    readings[3000:] = scale * readings[3000:] + shift
    sent, alarms, ways = watched(readings)
    ((first, last),) = episodes(alarms)
    assert 3000 <= first <= 3000 + within
    assert way in (ways[first], None)
    assert np.flatnonzero(np.abs(ways) == ACCEPTED).tolist() == [last]
    assert sent[alarms].all()
    assert not scale or sent[3200:].mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("length", [1, 12, 25])
def test_a_fault_that_has_passed_is_not_accepted(length):
    readings = noise(3000)
    readings[2000 : 2000 + length] += 8
    _, alarms, ways = watched(readings)
    ((first, last),) = episodes(alarms)
    assert first == 2000
    assert 0 <= last - (1999 + length) < 5
    assert np.abs(ways).max() < ACCEPTED


def test_a_short_history_is_enough_to_notice_a_spike():
    readings = noise(201, 40)
    readings[200] = 7
    assert watched(readings)[1][200].all()


def test_a_second_step_soon_after_is_reported_and_the_way_back_is_not():
    slot = np.arange(4000)
    steps = 5.0 * (slot >= 2000) + 5 * (slot >= 2200) - 5 * (slot >= 2400)
    assert [first // 10 for first, _ in episodes(watched(noise(4000) + steps)[1])] == [200, 220]
    assert len(episodes(watched(noise(4000) + steps, forget_after=1)[1])) == 3


@pytest.mark.parametrize(("size", "length"), [(10, 1), (4, 15), (4, 200)])
def test_the_same_fault_is_found_every_time(size, length):
    readings, starts = noise(30_000), range(3000, 30_000, 2000)
    for start in starts:
        readings[start : start + length] += size
    _, alarms, _ = watched(readings, log(10_000))
    assert all(alarms[start : start + 15].any() for start in starts)


def test_a_spike_that_keeps_coming_is_reported_twice_and_a_higher_one_again():
    readings = noise(8000)
    readings[2000::300] = 30
    readings[7000] = 60
    assert [first for first, _ in episodes(watched(readings)[1])] == [2000, 2300, 7000]


def test_an_absurd_reading_leaves_no_trace_and_a_missing_one_changes_nothing():
    readings = noise(3000)
    readings[1000], readings[2000:] = 1e300, readings[2000:] + 4
    _, alarms, _ = watched(readings)
    assert [first // 10 for first, _ in episodes(alarms)] == [100, 200]
    assert_array_equal(watched(np.c_[readings, np.full(3000, np.nan)].ravel())[1][::2], alarms)


def test_the_operator_accepts_one_sensor_at_once():
    copies = Copies(build_network(motes(detector=DETECTOR | {"accept_after": 500})))
    readings, drivers = noise(700, 1, 3), []
    readings[600:, 0, 1:] += 9
    for slot, row in enumerate(readings):
        if slot == 640:
            copies.bank.rule.accept(copies.bank.memories["rule"], np.array([[True, True, False]]))
        outcome = copies.step(slot + 1, row)[2]
        drivers.append(np.flatnonzero(outcome.shares[0] * outcome.alarm[0]).tolist())
    assert drivers[620:] == [[1, 2]] * 20 + [[2]] * 60
    assert copies.bank.rule.expects(copies.bank.memories["rule"])[0] == pytest.approx([0, 9, 0], abs=0.5)


def test_actors_give_the_local_result_over_a_lossy_link():
    network = build_network(scenario(detector=DETECTOR | {"threshold": 0.01}, link={"loss": 0.1}))
    rows, counts = play(LocalBackend(network), legs_of([1000]))
    assert any(row[-1] for row in rows)
    split = RoleBackend(network, Layout(network.size, "packet", 3))
    assert play(split, legs_of([400, 600])) == (rows, counts)


@pytest.mark.parametrize("keys", [{"accept_after": 0}, {"forget_after": "long"}])
def test_bad_keys_are_refused_by_name(keys):
    with pytest.raises(testbed.InputError, match=f"detector.{next(iter(keys))}"):
        build_network(motes(detector=DETECTOR | keys))
