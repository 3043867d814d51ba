import gzip
import io
import json
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from testbed.errors import RecordingError
from testbed.tables import source

VALUES = np.random.default_rng(0).normal([18, 62], 1, (30, 2)).round(2)
TIMES = [datetime(2025, 5, 12, 7) + timedelta(seconds=2 * row) for row in range(len(VALUES))]
FRAME = pd.DataFrame({"time": TIMES, "tank": VALUES[:, 0], "damp": VALUES[:, 1]})
SPELT = FRAME.astype({"time": str})
RECORDS = SPELT.to_dict("records")
PLAIN = "{t},{a},{b}"


def lines(pattern, above="", below=""):
    rows = (
        pattern.format(t=time, c=time.time(), s=1747000000 + 2 * row, n=row + 1, a=f"{a:.2f}", b=f"{b:.2f}")
        for row, (time, (a, b)) in enumerate(zip(TIMES, VALUES, strict=True))
    )
    return above + "\n".join(rows) + "\n" + below


def table(pattern=PLAIN, under="", below=""):
    return lines(pattern, "time,tank,damp\n" + under, below)


def workbook(engine, **sheets):
    with pd.ExcelWriter(stream := io.BytesIO(), engine=engine) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return stream.getvalue()


FORMS = {
    "json lines": lines('{{"time": "{t}", "tank": {a}, "damp": {b}}}'),
    "nested": lines(
        '{{"ts": {s}000, "data": {{"tank": {{"v": {a}}}, "damp": {{"v": "{b}"}}}}, "ok": "yes"}}'
    ),
    "list of named items": lines('{{"t": {s}, "e": [{{"n": "tank", "v": {a}}}, {{"n": "damp", "v": {b}}}]}}'),
    "a json line per sensor": lines('{{"ts":{s},"id":"tank","v":{a}}}\n{{"ts":{s},"id":"damp","v":{b}}}'),
    "bare lists": lines("[{s}, {a}, {b}]"),
    "topic and json": lines('{t} barn/one {{"tank": {a}, "damp": {b}}}'),
    "json cut off": lines('{{"tank": {a}, "damp": {b}}}', below='{"tank": 18.1, "da'),
    "gzipped json": gzip.compress(json.dumps(RECORDS).encode()),
    "json array": json.dumps(RECORDS),
    "indented json array": json.dumps(RECORDS, indent=2),
    "array within an object": json.dumps({"channel": {"id": 9}, "feeds": RECORDS}, indent=1),
    "json in a code fence": f"```json\n{json.dumps(RECORDS, indent=2)}\n```\n",
    "pairs under a padded title": lines("tank:{a},damp:{b}", "Barn,\n,\n"),
    "json columns": json.dumps({"hourly": SPELT.to_dict("list")}),
    "pandas json": SPELT.to_json(),
    "pandas split json": SPELT.to_json(orient="split", index=False),
    "name=value": lines("tank={a} damp={b}"),
    "logfmt": lines('time="{t}" level=info msg="a reading" tank={a} damp={b}'),
    "logger": lines("{t},113 INFO tank={a}, damp={b}"),
    "line protocol": lines("air,site=barn tank={a},damp={b} {s}000000000"),
    "name:value with tabs": lines("tank:{a}\tdamp:{b}", "Booting...\n"),
    "sentence": lines("Tank level: {a} cm  Humidity: {b}%"),
    "spaced equals": lines("[{c}] tank = {a}; damp = {b}"),
    "a line per reading": lines("tank: {a} *C\ndamp: {b} %\n"),
    "stamped pairs": lines("{c}.113 -> tank:{a},damp:{b}"),
    "stamp and arrow": lines("{c}.113 -> {a} {b}"),
    "stamp in brackets": lines("[{t}] {a};{b}", "[2025-05-12 06:59:59] tank;damp\n"),
    "uptime in brackets": lines("[ {n}.000] {a},{b}"),
    "stamp and space": lines("{t} {a},{b}"),
    "epoch and colon": lines("{s}: {a}, {b}"),
    "units": table("{t},{a} °C,{b}%"),
    "units and decimal commas": lines("{t};{a} m³/h;{b}kPa", "time;tank;damp\n").replace(".", ","),
    "types": table(under="datetime,float,float\n"),
    "widths": table(under="20d,14n,14n\n"),
    "rule": lines("{c}  {a}  {b}", "time      tank   damp\n--------  -----  -----\n"),
    "campbell": lines(
        '"{t}",{n},{a},{b}',
        '"TOA5","barn","CR1000","12"\n"TIMESTAMP","RECORD","tank","damp"\n"TS","RN","m","%"\n"","","Avg","Smp"\n',
    ),
    "row names": lines('"{n}" {a} {b}', '"tank" "damp"\n'),
    "row names in csv": lines('"{n}",{a},{b}', '"","tank","damp"\n'),
    "footer": table(below="\nEnd of data\nRows: 30\n"),
    "footer of figures": table(below="\nMinimum,15.1,60.2\nStd dev,1.0,1.1\n"),
    "count of rows": table(below="(30 rows)\n"),
    "cut in the time": table(below="2025-05-12 07:0"),
    "cut in the last cell": table(below="2025-05-12 07:01:00,18.11,6"),
    "cut in a quote": table('"{t}",{a},{b}', below='"2025-05-'),
    "cut and padded": table(below="2025-05-12 07:01:00,18\0\0\0\0"),
    "array cut off": json.dumps([*RECORDS, RECORDS[0]])[:-9],
    "broken into": "3,61.2\n" + lines("{s},{a},{b}"),
    "a sentence above": lines("{a} {b}", "Initializing SD card...card initialized.\n"),
    "bare widths": table(under="19,8,8\n"),
    "python dicts": lines("{{'t': {s}, 'tank': {a}, 'damp': {b}}}"),
    "topics without times": lines("barn/tank {a}\nbarn/damp {b}"),
    "nodes without times": lines("node=1 v={a}\nnode=2 v={b}"),
    "two units": lines("Temperature: {a}°C {b}°F"),
    "pandas": FRAME,
    "pandas with a time index": FRAME.set_index("time"),
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.table(FRAME),
    "array": VALUES,
    "lists": VALUES.tolist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_readings(read, form):
    got = read(FORMS[form])
    assert_array_equal(got.readings, VALUES)
    assert got.moments is None or len(set(np.diff(got.moments).round(6))) == 1
    assert ("Unfinished" in got.warnings) == ("cut" in form)


@pytest.mark.parametrize("form", ["json lines", "indented json array", "a line per reading", "footer"])
def test_where_a_read_ends_does_not_matter(read, monkeypatch, form):
    monkeypatch.setattr(source, "READ_BYTES", 37)
    assert_array_equal(read(FORMS[form]).readings, VALUES)


@pytest.mark.parametrize("engine", ["openpyxl", "odf"])
def test_a_workbook_gives_its_fullest_sheet_or_the_one_named(read, engine):
    book = workbook(engine, About=pd.DataFrame({"x": [1.5, 2.5]}), Log=FRAME)
    got = read(book)
    assert_array_equal(got.readings, VALUES)
    assert (got.columns, got.times[1]) == (["tank", "damp"], "2025-05-12 07:00:02")
    assert "Only sheet 'Log'" in got.warnings
    assert read(book, sheet="About").readings.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(
    "under", ["UTC,degree_C,m s-1", "A19,F8.2,F6.1", "yyyy-mm-dd,Celsius,RH", "TIMESTAMP,REAL,INT"]
)
def test_a_line_under_the_header_does_not_name_the_sensors(read, under):
    assert read(table(under=under + "\n")).columns == ["tank", "damp"]


def test_a_row_cut_off_before_the_logger_starts_again_is_skipped(read):
    got = read("a,b\n1,2\n3,4\n5\na,b\n6,7\n8,9\n")
    assert got.readings.tolist() == [[1, 2], [3, 4], [6, 7], [8, 9]]
    assert "Unfinished last rows, skipped: 1, at line 4" in got.warnings


def test_a_name_that_comes_late_is_a_sensor(read):
    got = read('{"a": 1.5}\n' * 400 + '{"a": 2.5, "b": 7}\n')
    assert_array_equal(got.readings[-2:], [[1.5, np.nan], [2.5, 7]])


@pytest.mark.parametrize(
    "cells",
    [
        ["ERR"] * 400 + ["1.5"] * 9,
        ["level 1.5 ok", "level 2.5 ok"],
        ["<0.5", "<1"],
        [f"T{n}" for n in range(20)],
    ],
)
def test_no_column_of_numbers_is_left_out_in_silence(read, cells):
    assert (
        "'b' was left out as text, but holds numbers"
        in read("a,b\n" + "".join(f"1,{c}\n" for c in cells)).warnings
    )


def far_corner():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<c r="A1"><v>1</v></c><c r="XFD1048576"><v>1</v></c>')
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1}\n' + '{"a":' * 40 + "1" + "}" * 40 + "\n", "line 2.*nested over 32 deep"),
        ("[" * 100_000, "nested over 32 deep"),
        ('{"a": 1}\n{"a": oops}\n{"a": 2}\n', "line 2: this JSON cannot be read"),
        ("a,b\n" + "1," * 200_000, "a line of over 300,000 characters"),
        (far_corner(), "too large for a workbook"),
        (
            table("{t},{a} V,{b}", below="2025-05-12 07:01:00,18 mV,1\n"),
            "is in mV, but earlier cells are in V",
        ),
        (np.zeros((2, 2, 2)), "3 dimensions"),
    ],
    ids=range(7),
)
def test_what_is_broken_or_past_a_limit_is_refused(read, monkeypatch, content, message):
    monkeypatch.setattr(source, "LONGEST_LINE", 300_000)
    with pytest.raises(RecordingError, match=message):
        read(content)
