import numpy as np
import pytest

from testbed.core.roster import Roster
from testbed.results.episodes import detection, episodes
from testbed.results.histogram import Histogram
from testbed.results.journal import MOST_BUCKETS, ROW, Journal, Trace
from testbed.results.result import Detection


def journal_of(statistic, leg):
    rows = np.zeros(len(statistic), ROW)
    rows["slot"], rows["statistic"], rows["sent"] = np.arange(1, len(rows) + 1), statistic, 2
    rows["alarm"] = rows["statistic"] >= 5
    journal = Journal(strategies=1)
    for start in range(0, len(rows), leg):
        journal.add(Trace(rows[start : start + leg]))
    return journal


@pytest.mark.parametrize("leg", [1, 3, 100])
def test_an_onset_is_the_slot_after_the_statistic_last_rested(leg):
    journal = journal_of([1, 0, 0, 2, 3, 6, 1, 7, 0, 9], leg)
    assert (journal.alarms, journal.onsets) == ([6, 8, 10], [4, 7, 10])
    assert detection(journal, 8) == Detection(8, false_alarms=1, alarm_slot=8, delay=1, began=7)
    assert detection(journal, 11) == Detection(11, 3, None, None, None)


def test_alarms_fewer_than_the_gap_apart_are_one_episode():
    statistic = np.zeros(100)
    statistic[[9, 28, 48]] = 5
    found = episodes(journal_of(statistic, 7), Roster([]), gap=20)
    assert [(e.first, e.last, e.alarms) for e in found] == [(10, 29, 2), (49, 49, 1)]


def test_an_episode_names_a_sensor_that_joins_it_later():
    journal = journal_of([5, 0, 5, 0, 0, 0, 5], 7)
    journal.drivers = {1: [2], 3: [0, 2], 7: [1]}
    found = episodes(journal, Roster([("mote", 3)]), gap=3)
    assert [e.drivers for e in found] == [["mote-2", "mote-0"], ["mote-1"]]


def test_the_outline_of_a_long_run_is_small_and_keeps_peaks_and_totals():
    statistic = np.random.default_rng(0).random(200_000)
    statistic[123_456] = 4.5
    outline = journal_of(statistic, 997).outline
    assert MOST_BUCKETS / 2 <= outline.buckets["first"].size <= MOST_BUCKETS
    assert outline.buckets["highest"][123_456 // outline.width] == 4.5
    assert outline.buckets["sent"].sum() == 400_000


def test_quantiles_are_good_to_one_percent():
    times = np.random.default_rng(0).lognormal(0, 2, 20_000)
    histogram = Histogram()
    histogram.add_each(times[1:])
    histogram.add(times[0])
    for share in (0.01, 0.5, 0.99):
        exact = np.quantile(times, share, method="inverted_cdf")
        assert histogram.quantile(share) == pytest.approx(exact, rel=0.0101)
