"""The Python client and `feed`."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.live.client import sensors as client_sensors
from testbed.live.description import Description
from tests.live.harness import (
    CATCH_UP,
    MOTES,
    alarms_of,
    as_csv,
    essence,
    eventually,
    motes,
    readings,
    server_process,
    start,
    status_of,
    write_csv,
)

ROWS = readings(120)


@pytest.fixture
def data(tmp_path):
    return write_csv(tmp_path / "rows.csv", ROWS)


def test_the_pump_with_a_process_for_each_column(public_data):
    pump, data = public_data.parent / "scenarios" / "pump.toml", public_data / "skab" / "valve1-7.csv"
    expected = testbed.replay(pump, data, runtime="local")
    with server_process(pump) as server:
        names = [group.name for group in testbed.Scenario.load(pump).sensors]
        feeds = [start("feed", data, "--to", server.address, "--column", name, "--json") for name in names]
        results = [json.loads(feed.communicate()[0]) for feed in feeds]
    assert (len(expected.alarms), expected.alarms[0]) == (149, 633)
    for result in results:
        assert essence(result) == essence(expected)
        assert result["alarm_times"] == expected.alarm_times
        assert result["latency_ms"]["p50"] > 0
    assert sum(result["columns_sent"] for result in results) == expected.packets.sent


def test_a_feed_takes_the_columns_that_the_server_knows(serve, data, tmp_path):
    scenario = motes(CATCH_UP)
    address = serve(scenario).address
    files = [
        write_csv(tmp_path / "a.csv", ROWS[:, [2, 0, 1]], ["MOTE-2", "mote-0", "humidity"]),
        write_csv(tmp_path / "b.csv", ROWS[:, [1, 0]], ["mote-1", "noise"]),
    ]
    with ThreadPoolExecutor() as threads:
        results = list(
            threads.map(lambda file, raw: testbed.feed(file, to=address, uncensored=raw), files, [0, 1])
        )
    assert [result.columns for result in results] == [["mote-0", "mote-2"], ["mote-1"]]
    assert (
        essence(results[0]) == essence(results[1]) == essence(testbed.replay(scenario, data, runtime="local"))
    )


def test_a_second_feed_goes_on_where_the_first_ended(serve, data, tmp_path):
    address, whole = serve().address, testbed.replay(motes(), data, runtime="local")
    first = testbed.feed(write_csv(tmp_path / "a.csv", ROWS[:55]), to=address)
    second = testbed.feed(write_csv(tmp_path / "b.csv", ROWS[55:]), to=address)
    assert (second.first_slot, second.slots) == (56, 65)
    assert first.alarms + [55 + row for row in second.alarms] == whole.alarms
    assert first.packets.sent + second.packets.sent == whole.packets.sent
    assert "--resume" in second.notes[-1]


def test_resume_passes_over_closed_rows_but_filters_them(serve, data, tmp_path):
    scenario = motes(whiten={"ar": [0.3], "follow": 0.01})
    address = serve(scenario).address
    testbed.feed(write_csv(tmp_path / "start.csv", ROWS[:55]), to=address)
    resumed = testbed.feed(data, to=address, resume=True)
    assert essence(resumed) == essence(testbed.replay(scenario, data, runtime="local"))
    assert "55 rows were passed over" in resumed.warnings[-1]


def test_absent_sensors_are_reported(serve, data):
    result = testbed.feed(data, to=serve(quorum=1).address, columns=["Mote-1"])
    assert result.absent == 240
    assert "'mote-0', 'mote-2'" in result.warnings[-1]


def test_standard_input_is_fed_as_it_comes_and_without_ray(serve, data):
    address, lines = serve().address, as_csv(ROWS).splitlines(keepends=True)
    program = (
        f"import json, sys, testbed; result = testbed.feed('-', to={address!r});"
        "assert 'ray' not in sys.modules; print(json.dumps(result.to_dict()))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as feed:
        feed.stdin.writelines(lines[:31])
        feed.stdin.flush()
        eventually(lambda: status_of(address).slots == 30)
        output, _ = feed.communicate("".join(lines[31:]))
    assert essence(json.loads(output)) == essence(testbed.replay(motes(), data, runtime="local"))


def test_a_paced_feed_takes_its_time(serve, tmp_path):
    assert testbed.feed(write_csv(tmp_path / "a.csv", ROWS[:10]), to=serve().address, pace=25).seconds >= 0.36


def test_readings_come_in_the_callers_order_or_by_name(serve):
    address = serve(motes({"scheme": "cusum", "threshold": 3.0})).address
    with testbed.SensorClient(address, ["mote-2", "mote-0", "mote-1"]) as client:
        assert client.sensors == ["mote-2", "mote-0", "mote-1"]
        assert client.send([2.25, None, np.inf]) == testbed.SlotResult(1, False, 1.0, 0, 1)
        assert client.send({"mote-1": 4.25}) == testbed.SlotResult(2, True, 3.0, 0, 1)
        for wrong in ([1.0], {"mote-9": 1.0}, ["a", "b", "c"], [[1, 2, 3]]):
            with pytest.raises(testbed.InputError):
                client.send(wrong)
        assert client.slot == 3
    assert not status_of(address).sources
    with pytest.raises(testbed.RunError, match="closed"):
        client.send([0, 0, 0])


def test_a_slot_too_large_for_one_message_is_split(serve, data, monkeypatch):
    monkeypatch.setattr(client_sensors, "MESSAGE_BYTES", 80)
    scenario = motes(CATCH_UP)
    result = testbed.feed(data, to=serve(scenario).address)
    assert essence(result) == essence(testbed.replay(scenario, data, runtime="local"))


def test_on_the_wall_clock_a_quiet_client_sends_only_heartbeats(serve):
    address = serve(slot_ms=150, heartbeat=0.3).address
    with testbed.SensorClient(address) as client:
        results = [client.send([0, 0, 0]) for _ in range(8)]
        totals = status_of(address).totals
    assert [result.sent for result in results] == [0] * 8
    assert totals.sent == 0
    assert 1 <= totals.heartbeats < results[-1].slot


def test_on_the_wall_clock_a_caller_who_stays_away_has_missing_readings(serve):
    address = serve(slot_ms=150).address
    with testbed.SensorClient(address) as client:
        eventually(lambda: status_of(address).totals.missing >= 6)
        eventually(lambda: client.send([9, 9, 9]).alarm)
    assert alarms_of(address)


def test_on_the_wall_clock_a_feed_gives_a_row_to_each_slot(serve, tmp_path):
    data = write_csv(tmp_path / "rows.csv", np.full((6, 3), 9.0))
    result = testbed.feed(data, to=serve(slot_ms=200).address)
    assert result.first_slot > 1
    assert result.slots >= 6
    assert result.alarms


def test_a_law_defined_in_python_needs_the_clients_own_copy(serve, data):
    edges = np.linspace(-5, 6, 23)
    f0, f1 = (stats.rv_histogram((stats.norm(loc).pdf(edges[1:]), edges)) for loc in (0.25, 0.75))
    scenario = motes().replace(sensors=[{"name": "mote", "count": 3, "f0": f0, "f1": f1}])
    address = serve(scenario).address
    for copy, words in ((None, "Pass your copy"), (motes(), "another scenario")):
        with pytest.raises(testbed.InputError, match=words):
            testbed.feed(data, to=address, scenario=copy)
    result = testbed.feed(data, to=address, scenario=scenario)
    assert essence(result) == essence(testbed.replay(scenario, data, runtime="local"))


def test_a_served_scenario_cannot_make_the_client_read_a_file(data):
    keys = motes().to_dict()
    keys["sensors"][0]["f1"]["loc"] = {"file": str(data), "column": MOTES[0]}
    with pytest.raises(testbed.RunError, match="names a file"):
        Description(None, None, "", json.dumps(keys).encode()).scenario(None)


def test_mistakes_are_named(serve, data, tmp_path):
    address = serve().address
    with testbed.SensorClient(address, "mote-1", name="probe"):
        for options, words in (
            ({}, "'mote-1' is held by 'probe'"),
            ({"columns": ["mote-7"]}, "Did you mean"),
            ({"pace": 0}, "`pace`"),
            ({"to": "localhost"}, "HOST:PORT"),
        ):
            with pytest.raises(testbed.InputError, match=words):
                testbed.feed(data, **{"to": address} | options)
    with pytest.raises(testbed.RecordingError, match="no column for any"):
        testbed.feed(write_csv(tmp_path / "other.csv", ROWS, ["a", "b", "c"]), to=address)
    for sensors in (["mote", "mote-1"], [], range(2, 5), ["pump"]):
        with pytest.raises(testbed.InputError):
            testbed.SensorClient(address, sensors)


def test_the_client_gives_up_on_a_server_that_stays_away(serve):
    server = serve()
    with testbed.SensorClient(server.address, retry_seconds=0.3) as client:
        server.stop()
        began = time.monotonic()
        with pytest.raises(testbed.RunError, match="Cannot reach"):
            client.send([0, 0, 0])
        assert time.monotonic() - began >= 0.3
        serve(listen=server.address)
        assert client.send([9, 0, 0]).slot == 1
