import math

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.tables.slots import LONGEST_GAP, Grid, Slotter, parse_duration, spell_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("250ms", 0.25), ("10s", 10), ("1.5s", 1.5), ("5min", 300), ("2h", 7200), ("1d", 86400)],
)
def test_durations_are_read_and_spelt(text, seconds):
    assert parse_duration(text) == seconds
    assert spell_duration(seconds) == text


@pytest.mark.parametrize("text", ["10", "0s", "-1s", "1m", "nan", "1e400s", "99999999d", math.nan, True])
def test_a_bad_duration_is_refused(text):
    with pytest.raises(InputError, match="period"):
        parse_duration(text)


def test_an_edge_belongs_to_the_slot_that_it_starts():
    tenths = 17_000_000_000 + np.arange(1000)
    assert (Grid(0.1).index(tenths / 10) == tenths).all()
    assert Grid(60, 45).index([44.999999, 45, -15.000001]).tolist() == [-1, 0, -2]


@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_any_order_within_the_allowance_gives_each_sensors_latest_reading(batch):
    rng = np.random.default_rng(1)
    times, sensors, values = rng.integers(100, 400, 300) / 2, rng.integers(0, 3, 300), rng.normal(size=300)
    values[::11] = np.nan
    expected = np.full((int(times.max() // 2) - int(times.min() // 2) + 1, 3), np.nan)
    for time, sensor, value in sorted(
        row for row in zip(times, sensors, values, strict=True) if row[2] == row[2]
    ):
        expected[int(time // 2) - int(times.min() // 2), sensor] = value
    arrival = np.argsort(times + rng.uniform(0, 9, 300))
    slotter, closed = Slotter(Grid(2), 3, lateness=9), []
    for start in range(0, 300, batch):
        rows = arrival[start : start + batch]
        assert not np.any(slotter.push(times[rows], sensors[rows], values[rows]))
        closed += slotter.close(slotter.due)
    closed += slotter.finish()
    np.testing.assert_array_equal(np.concatenate([slots.readings for slots in closed]), expected)


def test_late_rows_and_wild_times_are_refused_and_change_nothing():
    slotter = Slotter(Grid(1), 1)
    slotter.push([0, 1, 2], 0, [5, 6, 7])
    assert [slots.first for slots in slotter.close(slotter.due)] == [0]
    refused = slotter.push([1.5, 2 * LONGEST_GAP, np.nan, 1e300, 3], 0, 9)
    assert refused.late.tolist() == [True, False, False, False, False]
    assert refused.far.tolist() == [False, True, True, True, False]
    assert [slots.readings.tolist() for slots in slotter.finish()] == [[[7], [9]]]
