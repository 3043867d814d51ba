"""From readings in order of arrival to whole slots."""

from collections import Counter

import numpy as np
import pytest

from testbed.live.client.ordering import PAUSE_SECONDS, Ordering
from testbed.tables.chunk import Timed
from testbed.tables.slots import Grid

NOW, OLD = 1_800_000_000, 1_700_000_000


class Watched:
    """One sensor, slots of a second and a lateness of 5. A reading's value is its time."""

    def __init__(self):
        self.skipped, self.slots = Counter(), {}
        self.ordering = Ordering(Grid(1.0), 1, 5.0, self.skipped)

    def push(self, times, now=NOW):
        times = np.array(times, float, ndmin=1)
        rows = Timed(times, np.zeros(times.size, int), np.nan_to_num(times))
        return self.take(self.ordering.push(rows, np.full(times.size, float(now))))

    def take(self, blocks):
        for first, readings in blocks:
            assert first > max(self.slots, default=-1)
            self.slots.update(enumerate(readings[:, 0].tolist(), first))
        return self

    def finish(self):
        self.take(self.ordering.finish())
        return [value for value in self.slots.values() if not np.isnan(value)]


@pytest.mark.parametrize("seed", range(8))
def test_any_order_within_the_lateness_gives_each_slots_latest_reading(seed):
    random = np.random.default_rng(seed)
    times = OLD + np.cumsum(random.choice([0.3, 1, 4, 8, 60], 150, p=[0.4, 0.4, 0.08, 0.06, 0.06])).round(1)
    arriving, watched = times[np.argsort(times + random.uniform(0, 5, times.size))], Watched()
    for part in np.split(arriving, np.unique(random.integers(1, 150, 20 * seed))):
        watched.push(part)
    assert max(watched.slots) > times[-1] - 250
    assert watched.finish() == list({int(time): time for time in times}.values())
    assert not +watched.skipped


@pytest.mark.parametrize("start", [OLD, NOW])
@pytest.mark.parametrize("place", [0, 1, 10])
@pytest.mark.parametrize("error", [3600, 10**9, -OLD])
def test_one_wrong_time_loses_no_right_reading(start, place, error):
    watched = Watched()
    for second in range(30):
        watched.push([start + error] * (second == place) + [start + second], NOW + second)
    assert [value - start for value in watched.finish() if abs(value - start) < 99] == list(range(30))


@pytest.mark.parametrize(("ahead", "early"), [(4, 0), (3600, 30)])
def test_a_device_whose_clock_is_fast_does_not_make_the_others_late(ahead, early):
    watched = Watched()
    for now in range(NOW, NOW + 30):
        watched.push(now - 4.5, now).push(now + ahead, now)
    assert watched.skipped == Counter(early=early)


def test_a_backlog_yields_to_the_present_at_the_second_reading_and_not_the_first():
    watched = Watched().push([*(NOW - 900 + np.arange(20)), NOW - 1, NOW - 880])
    assert (max(watched.slots), +watched.skipped) == (NOW - 886, Counter())
    assert max(watched.push(NOW).slots) == NOW - 6


def test_a_clock_that_was_always_ahead_is_followed_across_a_gap():
    times = NOW + 7200 + np.append(np.arange(20), np.arange(100, 120))
    assert max(Watched().push(times).slots) == times[-1] - 6


def test_a_reading_beyond_the_lateness_is_counted():
    assert Watched().push(OLD + np.arange(20)).push(OLD + 13).push(OLD + 14).skipped == Counter(late=1)


def test_when_live_readings_stop_their_slots_close_by_the_clock():
    watched = Watched().push(NOW - 0.5)
    assert not watched.take(watched.ordering.wait(NOW + 5.4)).slots
    assert list(watched.take(watched.ordering.wait(NOW + 8)).slots) == [NOW - 1, NOW, NOW + 1]


def test_an_old_recording_may_pause_but_its_last_slots_are_not_held_for_ever():
    watched = Watched().push(OLD + np.arange(20))
    assert max(watched.take(watched.ordering.wait(NOW + PAUSE_SECONDS)).slots) == OLD + 13
    assert max(watched.take(watched.ordering.wait(NOW + 2 * PAUSE_SECONDS)).slots) == OLD + 19


def test_readings_stamped_on_arrival_do_not_wait_for_the_lateness():
    watched = Watched().push(np.nan, NOW + 0.5)
    assert list(watched.take(watched.ordering.wait(NOW + 1.3)).slots) == [NOW]


def test_a_gap_of_years_is_not_spelt_out():
    times = np.append(OLD + np.arange(20), NOW + np.arange(3))
    watched = Watched().push(times)
    assert (watched.finish(), len(watched.slots)) == (times.tolist(), 23)
