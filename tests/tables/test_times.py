from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from testbed.errors import RecordingError
from testbed.tables import source

ROWS = 60
VALUES = np.random.default_rng(0).normal([18, 62], 1, (ROWS, 2)).round(2)
NEW_YEAR = [datetime(1999, 12, 31, 20, tzinfo=UTC) + timedelta(minutes=10 * row) for row in range(ROWS)]
MAY = [time.replace(tzinfo=UTC) for time in (datetime(2025, 5, 12, 20) + (t - NEW_YEAR[0]) for t in NEW_YEAR)]


def wide(header, stamps, separator=","):
    rows = (separator.join([stamp, *map(str, row)]) for stamp, row in zip(stamps, VALUES, strict=True))
    return "\n".join([separator.join([header, "a", "b"])] * bool(header) + list(rows)) + "\n"


def stacked(stamps, order):
    rows = [(at, sensor) for at in range(ROWS) for sensor in (0, 1)]
    rows = sorted(rows, key=lambda row: row[1]) if "sensor" in order else rows
    rows = rows[::-1] if "newest" in order else rows
    return "time,sensor,v\n" + "".join(f"{stamps[at]},{'ab'[who]},{VALUES[at, who]}\n" for at, who in rows)


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("time", "%Y-%m-%d %H:%M:%S UTC"),
        ("time", "%Y-%m-%dT%H:%M:%S.%f+00:00"),
        ("when", "%a %b %d %H:%M:%S %Y"),
        ("when", '"%a, %d %b %Y %H:%M:%S GMT"'),
        ("when", "%d-%b-%y %H:%M"),
        ("when", '"%B %d, %Y at %I:%M%p"'),
        ("when", "%m/%d/%y %I:%M:%S %p"),
        ("when", "%d.%m.%Y %H.%M.%S"),
        ("when", "%Y%m%dT%H%M%S"),
        ("when", "%Y-%m-%d_%H-%M-%S"),
        ("when", "%b %d %H:%M:%S"),
        ("when", "%H:%M"),
        ("when", "%I:%M:%S %p"),
        ("Time", "%H.%M.%S"),
        ("TIMESTAMP_START", "%Y%m%d%H%M"),
        ("date,time", "%Y%m%d,%H%M"),
        ("date,time", "%d/%m/%Y,%H.%M"),
        ("date,time", "%Y-%m-%d 00:00:00,%H:%M:%S"),
        ("time,date", "%H:%M:%S,%d.%m.%y"),
        ("date,time,ampm", "%m/%d/%Y,%I:%M,%p"),
        ("date,hour,minute", "%Y-%m-%d,%H,%M"),
        ("Year,Month,Day,Hour,Minute,Second", "%Y,%m,%d,%H,%M,%S"),
        ("day,month,year,time", "%d,%b,%Y,%H:%M"),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
        ("year,doy,hhmm", "%Y,%j,%H%M"),
        ("No,year,month,day,hour,min", "{row},%Y,%m,%d,%H,%M"),
        ("exported,time", "2025-06-01 09:00:00,%Y-%m-%d %H:%M"),
        ("date,timestamp", "%Y-%m-%d,%Y-%m-%d %H:%M"),
        ("time,hour,weekday", "%Y-%m-%d %H:%M,%H,%w"),
        ("start,elapsed (min)", "2025-06-01 09:00:00,{row}0"),
        ("created", "{epoch}"),
        ("ts", "{epoch}000"),
        ("millis", "{milliseconds}"),
        ("", "{epoch}"),
        ("", "%Y,%m,%d,%H,%M"),
    ],
)
def test_a_time_in_any_spelling_is_the_time_and_no_sensor(read, header, pattern):
    for times in [MAY] if "{epoch}" in pattern else [MAY, NEW_YEAR]:
        stamps = [
            time.strftime(pattern).format(row=row, epoch=int(time.timestamp()), milliseconds=600_000 * row)
            for row, time in enumerate(times)
        ]
        got = read(wide(header, stamps))
        assert_array_equal(got.readings, VALUES)
        assert_allclose(np.diff(got.moments), 600)
        assert not got.warnings


@pytest.mark.parametrize("order", ["time", "sensor", "time, newest first", "sensor, newest first"])
@pytest.mark.parametrize(
    ("zone", "start", "minutes", "pattern"),
    [
        ("Europe/Berlin", datetime(2025, 10, 25, 21), 10, "%Y-%m-%d %H:%M"),
        ("Europe/Berlin", datetime(2025, 10, 25, 3), 60, "%d.%m.%Y %H:%M"),
        ("Europe/Berlin", datetime(2025, 10, 25, 21), 10, "%Y-%m-%d %H:%M %Z"),
        ("America/New_York", datetime(2024, 11, 2, 22), 30, "%m/%d/%Y %I:%M %p"),
        ("Australia/Sydney", datetime(2025, 4, 5, 12), 15, "%Y-%m-%d %H:%M"),
        ("UTC", datetime(2025, 5, 12, 20), 120, "%H:%M:%S"),
        ("UTC", datetime(2049, 12, 31, 20), 10, "%d.%m.%y %H:%M"),
    ],
)
def test_rows_keep_their_order_where_the_clock_starts_again(
    read, monkeypatch, order, zone, start, minutes, pattern
):
    monkeypatch.setattr(source, "READ_BYTES", 900)
    times = (start.replace(tzinfo=UTC) + timedelta(minutes=minutes * row) for row in range(ROWS))
    stamps = [time.astimezone(ZoneInfo(zone)).strftime(pattern) for time in times]
    got = read(stacked(stamps, order), ["a/v", "b/v"])
    assert_array_equal(got.readings, VALUES)
    assert (got.times, got.warnings) == (stamps, "")


def test_a_zone_in_its_own_column_moves_the_time(read):
    start = datetime(2024, 11, 3, 2, tzinfo=UTC)
    times = [(start + timedelta(minutes=15 * row)).astimezone(ZoneInfo("US/Eastern")) for row in range(ROWS)]
    got = read(wide("datetime\ttz_cd", [f"{time:%Y-%m-%d %H:%M\t%Z}" for time in times], "\t"))
    assert got.moments.tolist() == [time.timestamp() for time in times]


def test_a_pattern_reads_what_is_not_recognised(read):
    text = wide("d,t", [f"{time:%d%m%y,%Hh%Mm}" for time in MAY])
    for column in (None, "d,t"):
        got = read(text, time_format="%d%m%y %Hh%Mm", time_column=column)
        assert (got.columns, got.moments.tolist()) == (["a", "b"], [time.timestamp() for time in MAY])
    with pytest.raises(RecordingError, match="'%Y/%j' does not read"):
        read(text, time_format="%Y/%j")


def test_a_late_day_over_twelve_settles_the_order_of_dates(read):
    times = [datetime(2025, 5, 1, tzinfo=UTC) + timedelta(minutes=50 * row) for row in range(400)]
    got = read("time,a\n" + "".join(f"{time:%m/%d/%Y %H:%M},1.5\n" for time in times), period="50min")
    assert (len(got.readings), got.decisions.dates) == (400, "month-first")


@pytest.mark.parametrize("name", ["hr", "min", "T", "response_time", "second", "day"])
def test_a_reading_with_a_name_like_a_times_is_a_reading(read, name):
    got = read(f"time,{name}\n" + "".join(f"{row},{a}\n" for row, a in enumerate(VALUES[:, 1])))
    assert got.columns == [name]
