import gzip
import os
import sys
import threading
import tracemalloc
from contextlib import contextmanager
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from testbed.errors import RecordingError
from testbed.tables import source
from testbed.tables.options import ReadOptions
from testbed.tables.reader import open_recording, read_columns
from testbed.tables.source import decode_text

CLEAN = """\
time,Température,flow rate
2024-01-02 10:00:00,1.5,1234.5
2024-01-02 10:00:01,-0.25,
2024-01-02 10:00:02,1.234,1200
"""
NAMES = ["Température", "flow rate"]
VALUES = [[1.5, 1234.5], [-0.25, nan], [1.234, 1200]]
SEMICOLONS = CLEAN.replace(",", ";")
HEADER, BODY = CLEAN.split("\n", 1)


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n  \n"),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "typographic minus": CLEAN.replace("-0.25", "−0.25"),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "fortran exponent": CLEAN.replace("1.5,", "0.15D+01,"),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    "line break in a name": CLEAN.replace("flow rate", '"flow\nrate"'),
    "title": "Pump report\n\n" + CLEAN,
    "padded title": "Pump report,,\n,,\n" + CLEAN,
    "settings above": "Logger,7\nSample rate,100\n" + CLEAN,
    "comments": "# Exported: 2024-01-31\n" + CLEAN + "# end\n",
    "commented header": "# " + CLEAN,
    "excel hint": "sep=;\n" + SEMICOLONS,
    "group names": "When,Values,\n" + CLEAN,
    "units": f"{HEADER}\ns,°C,l/min\n{BODY}",
    "dashes for units": f"{HEADER}\n,-,-\n{BODY}",
    "joined logs": CLEAN.replace("1234.5\n", f"1234.5\n{HEADER}\n"),
    "totals": CLEAN + "Total,2.484,2434.5\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in data only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "case and spaces": CLEAN.replace(HEADER, "TIME, TEMPÉRATURE , Flow_Rate"),
    "n/a": CLEAN.replace("-0.25,", "-0.25,N/A"),
}


@pytest.mark.parametrize("piece", [5, source.READ_BYTES])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_clean_files_readings(read, monkeypatch, form, piece):
    monkeypatch.setattr(source, "READ_BYTES", piece)
    got = read(SAME_TABLE[form], NAMES)
    assert_array_equal(got.readings, VALUES)
    assert len(got.columns) == 2
    assert got.times == [f"2024-01-02 10:00:0{second}" for second in range(3)]


@settings(max_examples=40)
@given(
    st.integers(1, 4).flatmap(
        lambda width: st.lists(st.lists(st.floats(-1e9, 1e9), min_size=width, max_size=width), min_size=1)
    ),
    st.sampled_from([",", ";", "\t", "  "]),
    st.booleans(),
)
def test_numbers_come_back_exactly(tmp_path, rows, separator, header):
    names = [f"x{at}" if header else str(at + 1) for at in range(len(rows[0]))]
    lines = [names] * header + [list(map(repr, row)) for row in rows]
    (tmp_path / "log").write_text("\n".join(map(separator.join, lines)))
    assert_array_equal(read_columns(tmp_path / "log", names), rows)


@pytest.mark.parametrize(
    ("content", "columns", "readings"),
    [
        ("a,b\n1,2\n\n,\n3,4\n", ["a", "b"], [[1, 2], [nan, nan], [3, 4]]),
        ("a,b\n1,2\n,\n", ["a", "b"], [[1, 2], [nan, nan]]),
        ("a,b\nNaN,\n,\n", ["a", "b"], [[nan, nan], [nan, nan]]),
        ("flow\u00a0rate,b\n1,2\n", ["flow rate", "b"], [[1, 2]]),
        ("a\tb\n\t\n1\t2\n", ["a", "b"], [[nan, nan], [1, 2]]),
        (",\n1,2\n", ["1", "2"], [[nan, nan], [1, 2]]),
        ("a,b\nNaN,NaN\n1,2\n", ["a", "b"], [[nan, nan], [1, 2]]),
        ('flow rate\n1\n\n""\n2\n', ["flow rate"], [[1], [nan], [2]]),
        ("flow\n1,5\n2\n2,25\n", ["flow"], [[1.5], [2], [2.25]]),
        ("1,5\n2,6\n", ["1", "2"], [[1, 5], [2, 6]]),
        ("  1e0   2\n  3     4\n", ["1", "2"], [[1, 2], [3, 4]]),
        ("1,5 2,5\n3,5 4,5\n", ["1", "2"], [[1.5, 2.5], [3.5, 4.5]]),
        ("My title\n1.5,2\n3,4\n", ["1", "2"], [[1.5, 2], [3, 4]]),
        ("flow in   flow out\n1 2\n", ["flow in", "flow out"], [[1, 2]]),
        ("time a\n2024-01-02 10:00:00 1.5\n", ["a"], [[1.5]]),
        ("time,101,102\n0,1.5,2\n1,3,4\n", ["101", "102"], [[1.5, 2], [3, 4]]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", ["0", "1"], [[0.5, 1.5], [2.5, 3.5]]),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", ["0", "1"], [[0.5, 1.5], [2.5, 3.5]]),
        (",a\n0,5\n1,7\n", ["a"], [[5], [7]]),
        ("T,p\n20.5,1\n20.1,2\n20.9,3\n", ["T", "p"], [[20.5, 1], [20.1, 2], [20.9, 3]]),
        ("t,p,label,note\n0,1,0,x\n0.5,2,1,y\n", ["p"], [[1], [2]]),
        ("a,b\n#DIV/0!,1\n2,inf\n", ["a", "b"], [[nan, 1], [2, nan]]),
        ("time,device_id,a\n1,7,0.5\n2,7,1.5\n", ["device_id", "a"], [[7, 0.5], [7, 1.5]]),
        ("time,state,a\n1,on,0.5\n2,on,1.5\n3,off,2.5\n", ["a"], [[0.5], [1.5], [2.5]]),
    ],
)
def test_layouts(read, content, columns, readings):
    got = read(content)
    assert got.columns == columns
    assert_array_equal(got.readings, readings)


@pytest.mark.parametrize(
    ("content", "message", "cure", "readings"),
    [
        ("a;b\n1,234;2\n", "line 2, column 'a'.*`decimal", {"decimal": "comma"}, [[1.234, 2]]),
        ("a;b\n1,234;2\n", "1234 or 1.234", {"decimal": "point"}, [[1234, 2]]),
        (
            "a,b\n1,2\n3,ERR\n5,6\n",
            "line 3, column 'b'.*`missing`",
            {"missing": "err"},
            [[1, 2], [3, nan], [5, 6]],
        ),
        ("x,5\n1,2\n3,4\n", "line 1.*`header=True`", {"header": True}, [[1, 2], [3, 4]]),
        ("Logged by unit B\n1 2\n", "line 1.*`skip_lines` 1", {"skip_lines": 1}, [[1, 2]]),
        (
            "sec_no,sensor,v\n5,a,1\n5,b,2\n6,a,3\n6,b,4\n",
            "`time_column`",
            {"time_column": "sec_no"},
            [[1, 2], [3, 4]],
        ),
        ("a:b\n1.5:2.5\n", "`separator`", {"separator": ":"}, [[1.5, 2.5]]),
        (
            "date,sensor,v\n1/2/2024,a,1\n1/2/2024,b,2\n2/1/2024,a,3\n2/1/2024,b,4\n",
            "`dates",
            {"dates": "day-first"},
            [[3, 4], [1, 2]],
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, cure, readings):
    with pytest.raises(RecordingError, match=message):
        read(content)
    assert_array_equal(read(content, **cure).readings, readings)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n3\n4,5\n6,7\n", "line 3: 1 cell"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3: 3 cell"),
        ("a,b\n1,5,2,5\n", "2 names stand over rows of 4"),
        ("flow\nabout 1.5\n2\n3\n", "line 2, column 'flow': 'about 1.5' is not a number"),
        ("a,a\n1,2\n", "columns 1 and 2 are both called 'a'"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote opens"),
        (b"PK\x03\x04\x14\x00", "Save the sheet as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cut short"),
        (b"PAR1\x15 and no more", "damaged Parquet"),
        ("time,sensor,v\n1,a,1\n1,b,2\nnoon,a,3\n2,a,4\n2,b,5\n", "'noon' has no slot"),
    ],
)
def test_a_broken_file_is_refused_by_name(read, content, message):
    with pytest.raises(RecordingError, match=rf"log\.csv.*{message}"):
        read(content)


def test_an_unknown_column_suggests_the_nearest(read):
    with pytest.raises(RecordingError, match=r"no column 'flow rat'\. Did you mean 'flow rate'"):
        read(CLEAN, ["flow rat"])


def test_a_stated_encoding_and_sentinel_are_used(read):
    got = read("поток\n-9999.0\n2\n".encode("cp1251"), encoding="cp1251", missing=["-9999"])
    assert got.columns == ["поток"]
    assert_array_equal(got.readings, [[nan], [2]])


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %b %Y %H:%M:%S",
        "%d.%m.%Y,%H:%M:%S",
    ],
)
def test_gaps_repeats_and_steps_back_are_reported_with_their_rows(read, spelling):
    hours = [0, 1, 2, 3, 4, 7, 8, 8, 9, 10, 6, 7]
    times = [(datetime(2024, 1, 2, 21) + timedelta(hours=hour)).strftime(spelling) for hour in hours]
    header = "date,time,x\n" if "," in spelling else "time,x\n"
    got = read(header + "".join(f"{time},1.5\n" for time in times))
    assert len(got.readings) == len(hours)
    gaps, repeats, back = got.warnings.split("). ")
    assert gaps.startswith("Gaps") and ": 1, at row 6 " in gaps  # noqa: PT018
    assert repeats.startswith("Repeated") and ": 1, at row 8 " in repeats  # noqa: PT018
    assert back.startswith("Steps back") and ": 1, at row 11 " in back  # noqa: PT018


def stacked_frame(order):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        [
            (time, mote, *rng.normal(size=2), int(mote == 2 and time > 390))
            for mote in (1, 2, 3)
            for time in range(1, 401)
        ],
        columns=["reading", "mote_id", "h", "t2", "label"],
    ).drop(index=[*range(450, 460), *range(1150, 1200)])
    return (
        frame.sample(frac=1, random_state=1)
        if order == "shuffled"
        else frame.sort_values(order, kind="stable")
    )


@pytest.mark.parametrize("order", ["reading", "mote_id", "shuffled"])
def test_a_row_per_sensor_and_time_matches_a_pivot(read, monkeypatch, order):
    monkeypatch.setattr(source, "READ_BYTES", 3000)
    frame = stacked_frame(order)
    options = {"id_column": "mote_id", "time_column": "reading"} if order == "shuffled" else {}
    got = read(frame.to_csv(index=False), ["3/t2", "2/H"], "label", **options)
    wide = frame.pivot(index="reading", columns="mote_id")
    assert sorted(got.columns) == ["1/h", "1/t2", "2/h", "2/t2", "3/h", "3/t2"]
    assert_array_equal(got.readings, wide[[("t2", 3), ("h", 2)]])
    assert got.labels == [time > 390 for time in range(1, 401)]
    assert got.left_out == {"reading": "time", "mote_id": "sensor ids", "label": "labels"}


def test_a_sensors_repeated_time_is_reported_and_its_last_row_counts(read):
    got = read("time,sensor,v\n1,a,1\n1,b,2\n1,a,3\n2,a,4\n2,b,5\n", id_column="sensor")
    assert_array_equal(got.readings, [[3, 2], [4, 5]])
    assert "Repeated times for one sensor" in got.warnings


def test_one_id_may_be_spelt_in_several_ways(read):
    got = read("time,sensor,v\n1,north,1\n1,7,2\n2,North ,3\n2,7.0,4\n")
    assert (got.columns, got.readings.tolist()) == (["north/v", "7/v"], [[1, 2], [3, 4]])


def test_parquet_reads_like_csv(read):
    frame = pd.DataFrame(VALUES, columns=NAMES, index=pd.date_range("2024-01-02 10:00", periods=3, freq="s"))
    got = read(frame.assign(anomaly=[False, False, True]).to_parquet(), labels="anomaly")
    assert got.columns == NAMES
    assert_array_equal(got.readings, VALUES)
    assert (got.times[0], got.labels) == ("2024-01-02 10:00:00", [False, False, True])
    stacked = stacked_frame("mote_id")
    assert_array_equal(
        read(stacked.to_parquet(index=False)).readings, read(stacked.to_csv(index=False)).readings
    )


@contextmanager
def piped(monkeypatch):
    out, into = os.pipe()
    with open(out) as reading, open(into, "w", buffering=1) as writing:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", reading)
        yield writing


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("first", "first_rows", "second"),
    [
        ("a,b\n1,2\n", [[1, 2]], "3,4\n"),
        ("1 2\n", [[1, 2]], "3 4\n"),
        ('{"a": 1, "b": 2}\n', [[1, 2]], '{"b": 4, "a": 3}\n'),
        ("a:1 b:2\n", [[1, 2]], "a:3 b:4\n"),
        ("07:00:00.113 -> 1,2\n", [[1, 2]], "07:00:02.108 -> 3,4\n"),
        ("Run 7 of 9\ntime;a;b\n10:00;1,5;2\n", [[1.5, 2]], "10:01;3;4\n"),
        ("time,sensor,v\n1,a,1\n1,b,2\n2,a,3\n", [[1, 2]], "2,b,4\n"),
    ],
)
def test_a_pipe_gives_each_row_before_the_next_is_written(monkeypatch, first, first_rows, second):
    with piped(monkeypatch) as pipe:
        pipe.write(first)
        with open_recording("-") as recording:
            chunks = recording.chunks(recording.columns)
            assert_array_equal(next(chunks).readings, first_rows)
            pipe.write(second)
            chunk = next(chunks)
            assert (chunk.first_slot, chunk.readings.tolist()) == (2, [[3, 4]])


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("time,wo,v\n5,a,1\n6,a,2\n", "4,b,3\n", ["b/v", "c/v", "a/v"]),
        ('{"time": 5, "a": 1}\n{"time": 6, "a": 2}\n', '{"time": 4, "b": 3}\n', ["b", "c", "a"]),
    ],
)
def test_a_pipe_gives_timed_readings_as_they_come_even_of_a_late_sensor(monkeypatch, first, second, names):
    def readings(timed):
        return [row for row in zip(*timed, strict=True) if not np.isnan(row[2])]

    with piped(monkeypatch) as pipe:
        pipe.write(first)
        with open_recording("-", sensors=names) as recording:
            timed = recording.timed(names)
            assert readings(next(timed)) == [(5, 2, 1), (6, 2, 2)]
            pipe.write(second)
            assert readings(next(timed)) == [(4, 0, 3)]


@pytest.mark.timeout(20)
def test_with_a_period_a_pipes_slot_waits_one_more_period_for_late_rows(monkeypatch):
    with piped(monkeypatch) as pipe:
        pipe.write("time,a\n1,1.5\n11,2.5\n")
        with open_recording("-", ReadOptions(period="10s"), sensors=["a"]) as recording:
            pipe.write("8,3.5\n21,4.5\n")
            chunks = recording.chunks(["a"])
            assert next(chunks).readings.tolist() == [[3.5]]
            pipe.write("9,5.5\n")
            pipe.close()
            assert next(chunks).readings.tolist() == [[2.5], [4.5]]
    assert "their slot had closed: 1" in recording.warnings[0]


def test_a_tolerant_reader_counts_garbled_rows_and_goes_on(monkeypatch):
    with piped(monkeypatch) as pipe:
        pipe.write('a,b\n1,2\n3,4\n5\n6,x7\n"8,9\n10,11\n')
        pipe.close()
        with open_recording("-", tolerant=True) as recording:
            readings = np.vstack([chunk.readings for chunk in recording.chunks(["a", "b"])])
    assert_array_equal(readings, [[1, 2], [3, 4], [nan, nan], [10, 11]])
    assert recording.skipped == 3


def test_a_pipe_sorted_by_sensor_is_refused_live_and_read_whole(monkeypatch):
    def feed(pipe):
        pipe.write("time,sensor,v\n1,a,1\n2,a,3\n1,b,2\n2,b,4\n")
        pipe.close()

    with piped(monkeypatch) as pipe:
        feed(pipe)
        with open_recording("-") as recording, pytest.raises(RecordingError, match="in order of time"):
            list(recording.chunks(recording.columns))
    with piped(monkeypatch) as pipe:
        threading.Thread(target=feed, args=[pipe]).start()
        with open_recording("-", whole=True) as recording:
            assert_array_equal(
                np.vstack([c.readings for c in recording.chunks(["a/v", "b/v"])]), [[1, 2], [3, 4]]
            )


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "READ_BYTES", 10_000)

    def peak(rows):
        (tmp_path / "log").write_text("time,x\n" + "".join(f"{row},0.5\n" for row in range(rows)))
        tracemalloc.start()
        with open_recording(tmp_path / "log") as recording:
            assert sum(len(chunk.readings) for chunk in recording.chunks(["x"])) == rows
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(30_000) < 1.3 * peak(5_000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_small_files_decode_whatever_their_encoding(encoding):
    assert decode_text('name = "é"\r\n\r\nx = 1'.encode(encoding), "a.toml") == 'name = "é"\n\nx = 1\n'


def test_a_tolerant_reader_skips_a_first_time_that_is_far_from_the_rest(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "time,x\n5,9\n" + "".join(f"170000000{k},{k}.5\n" for k in range(9))
    )
    with open_recording(path, ReadOptions(period="1s"), sensors=["x"], tolerant=True) as recording:
        readings = [x for chunk in recording.chunks(["x"]) for x in chunk.readings[:, 0]]
        assert (readings, recording.skipped) == ([k + 0.5 for k in range(9)], 1)


def test_a_sensor_whose_readings_take_turns_is_not_the_id(tmp_path):
    lines = (f'{{"ts": {1700000000 + k}, "a": {1 + k % 3}.0, "b": {1 + k % 3}.0}}\n' for k in range(40))
    (path := tmp_path / "a.jsonl").write_text("".join(lines))
    with open_recording(path, sensors=["a", "b"]) as recording:
        assert recording.columns == ["a", "b"]
