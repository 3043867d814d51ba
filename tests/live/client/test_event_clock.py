"""`feed` and SensorClient on the event clock, held to `replay --period`."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import pytest
from typer.testing import CliRunner

import testbed
from testbed.cli.app import build_app
from testbed.live.client import event_session, inbox
from tests.live.client.timed_rows import (
    CENSORED,
    LONG,
    START,
    SUMS,
    WIDE,
    delayed,
    piped,
    replayed,
    untimed,
    wide_lines,
)
from tests.live.harness import (
    CATCH_UP,
    CUSUM_AC,
    MOTES,
    alarms_of,
    essence,
    eventually,
    motes,
    server_process,
    status_of,
)
from tests.manual import blocks

CLOCK = {"period": "1s", "lateness": "5s"}
LINES = wide_lines()
FILTER = {"ar": [0.3], "follow": 0.01}
LEVELS = {"scheme": "level-triggered", "threshold": 4.0, "step": 1.0}


@pytest.fixture
def data(tmp_path):
    (path := tmp_path / "rows.csv").write_text(WIDE + "".join(LINES))
    return path


@pytest.fixture(autouse=True)
def _patient_with_feedback(monkeypatch):
    monkeypatch.setattr(event_session, "WAIT_SECONDS", 100)


@pytest.mark.parametrize(
    ("detector", "uncensored"),
    [
        (CENSORED, False),
        (SUMS, False),
        (CUSUM_AC, True),
        (CATCH_UP, False),
        (LEVELS, False),
    ],
)
def test_rows_out_of_order_give_the_result_of_replay(serve, tmp_path, detector, uncensored):
    scenario = motes(detector, whiten=FILTER)
    with piped(serve(scenario, **CLOCK).address, WIDE, uncensored=uncensored) as write:
        for line in delayed(LINES, 5):
            write([line])
        result = write.end()
    expected = replayed(scenario, tmp_path, WIDE, LINES)
    assert untimed(result) == untimed(expected)
    assert datetime.fromisoformat(result.alarm_times[0]).timestamp() == START + result.alarms[0] - 1
    assert not any(result.skipped.values())


def test_two_feeds_of_a_file_need_not_be_told_what_the_scenario_says(serve, tmp_path):
    scenario = motes(SUMS, recording={"period": "1s", "offset": "100ms", "missing": ["-77"]})
    lines = [line.replace(",,", ",-77,") for line in LINES]
    expected, address = replayed(scenario, tmp_path, WIDE, lines), serve(scenario).address
    with ThreadPoolExecutor() as threads:
        feeds = [
            threads.submit(testbed.feed, tmp_path / "replayed.csv", to=address, columns=names)
            for names in (MOTES[:1], MOTES[1:])
        ]
    assert [essence(feed.result()) for feed in feeds] == [essence(expected)] * 2


def test_a_pipe_may_show_a_sensor_later(serve, tmp_path):
    scenario = motes(CENSORED).replace(
        sensors=[motes().to_dict()["sensors"][0] | {"name": f"{n}/x", "count": 1} for n in "abc"]
    )
    rows = [line.strip().split(",") for line in LINES]
    lines = [
        f"{row[0]},{n},{x}\n"
        for k, row in enumerate(rows)
        for n, x in zip("abc", row[1:], strict=True)
        if n != "c" or k > 60
    ]
    with piped(address := serve(scenario, **CLOCK, quorum=2).address, LONG) as write:
        write((arriving := delayed(lines, 5))[:80])
        eventually(lambda: status_of(address).sources)
        write(arriving[80:])
        result = write.end()
    assert (result.alarms, result.columns) == (
        replayed(scenario, tmp_path, LONG, lines).alarms,
        ["a/x", "b/x", "c/x"],
    )


def test_a_burst_after_the_server_was_killed_loses_and_doubles_nothing(tmp_path):
    (scenario := motes(SUMS, whiten=FILTER)).save(path := tmp_path / "s.toml")
    lines, flags = wide_lines(600), ("--period", "1s", "--lateness", "5s", "--state", tmp_path / "state")
    arriving = delayed(lines, 5)
    with server_process(path, *flags) as first, piped(first.address, WIDE, retry_seconds=None) as write:
        write(arriving[:400])
        eventually(lambda: status_of(first.address).slots > 100)
        first.kill()
        first.wait()
        write(arriving[400:])
        with server_process(path, *flags, listen=first.address):
            result, incidents = write.end(), status_of(first.address).incidents
    expected = replayed(scenario, tmp_path, WIDE, lines)
    assert (untimed(result), incidents) == (untimed(expected), len(expected.episodes))


def test_breaks_do_not_lose_a_restart_of_the_sensors(serve, tmp_path):
    scenario = motes(LEVELS, whiten=FILTER)
    with testbed.SensorClient(address := serve(scenario, period="1s", lateness="0s").address) as client:
        for count, line in enumerate(LINES):
            moment, *row = (float(cell or "nan") for cell in line.strip().split(","))
            client.send(row, moment)
            if count % 25 == 24:
                eventually(lambda: not client._session._arrivals.inbox)
                client._session._stream.cancel()
    expected, status = replayed(scenario, tmp_path, WIDE, LINES), status_of(address)
    assert [alarm.slot for alarm in alarms_of(address)] == expected.alarms
    assert (status.totals.sent, status.totals.late) == (expected.packets.sent, 0)


def test_the_command_shows_what_was_really_exchanged_and_skipped(serve, data):
    data.write_text(WIDE + "".join([*LINES[:30], "soon,1,2,3\n", *LINES[30:60]]))
    done = CliRunner().invoke(build_app(), ["feed", str(data), "--to", serve(**CLOCK).address])
    assert re.search(r"really exchanged \d+ messages up .*\n +Skipped +1 garbled\n$", done.stdout), (
        done.output
    )


def test_a_feed_that_broke_off_is_resumed_exactly(serve, data, tmp_path):
    scenario = motes(SUMS, whiten=FILTER)
    address = serve(scenario, **CLOCK).address
    (start := tmp_path / "start.csv").write_text(
        WIDE + "".join(line for line in LINES if line < f"{START + 70}")
    )
    testbed.feed(start, to=address)
    resumed = testbed.feed(data, to=address, resume=True)
    assert untimed(resumed) == untimed(replayed(scenario, tmp_path, WIDE, LINES))
    assert "70 rows were passed over" in " ".join(resumed.warnings)
    assert resumed.skipped["late"] == 0


def test_a_pipe_goes_on_when_the_server_starts_afresh(serve):
    server = serve(motes(CENSORED), **CLOCK)
    with piped(server.address, WIDE) as write:
        write(LINES[:50])
        eventually(lambda: status_of(server.address).slots)
        server.stop()
        serve(motes(CUSUM_AC), listen=server.address, **CLOCK)
        write(LINES[50:])
        result = write.end()
    assert (result.scheme, result.skipped["late"]) == ("cusum-ac", 0)
    assert result.slots >= 180


def test_what_is_garbled_late_or_early_is_counted_and_named(serve, tmp_path):
    scenario = motes(CENSORED)
    bad = [f"{START + 40.5},1,oops,3\n", "yesterday,1,2,3\n", "\0\0,\n", f"{time.time() + 9e4:.3f},9,9,9\n"]
    with piped(address := serve(scenario, **CLOCK).address, WIDE) as write:
        write(LINES[:45])
        eventually(lambda: status_of(address).slots > 5)
        write([*bad, f"{START + 2.5},9,9,\n", *LINES[45:]])
        result = write.end()
    assert result.alarms == replayed(scenario, tmp_path, WIDE, LINES).alarms
    assert result.skipped == {"late": 2, "early": 3, "garbled": 3, "overflowed": 0}
    totals = status_of(address).totals
    assert (totals.late, totals.early, totals.garbled) == (2, 3, 3)
    assert "'feed of mote-0' skipped 2 reading(s) that came after" in " ".join(result.warnings)


def test_a_garbled_line_among_the_first_is_counted_once(serve):
    lines = [json.dumps({"ts": START + k, **dict.fromkeys(MOTES, k / 9)}) + "\n" for k in range(9)]
    with piped(serve(**CLOCK).address, "".join([*lines[:4], "{oops\n", *lines[4:]])) as write:
        result = write.end()
    assert (result.slots, result.skipped["garbled"]) == (9, 1)


def test_the_summary_names_a_stuck_sensor_and_a_source_that_has_stopped(serve, caplog):
    address = serve(motes(CENSORED), period="1s", lateness="0s", patience=0, heartbeat=0.05).address
    lines = [f"{START + k},{np.sin(k) if k < 30 else 0.5},{np.cos(k)},0\n" for k in range(80)]
    with (
        testbed.SensorClient(address, "mote-2", name="idler"),
        piped(address, WIDE, columns=MOTES[:2]) as write,
    ):
        write(lines)
        result = write.end()
    assert "idler" in [problem.name for problem in result.problems]
    assert "'mote-0' is stuck at 0.5" in " ".join(result.warnings)
    assert "'mote-0' is stuck at 0.5" in caplog.text


def test_a_quiet_sensor_costs_a_fifth_and_both_ends_count_alike(serve, tmp_path):
    rows = np.column_stack([START + np.arange(800), np.random.default_rng(1).normal(size=800)])
    np.savetxt(path := tmp_path / "a.csv", rows, "%.3f", ",", header="time,mote", comments="")
    sizes = []
    for uncensored in (False, True):
        address = serve(motes(CENSORED | {"rate": 0.05, "threshold": 30}, count=1), **CLOCK).address
        ours, theirs = (
            testbed.feed(path, to=address, uncensored=uncensored).traffic,
            status_of(address).traffic,
        )
        assert ours.messages_down < 12
        assert theirs.messages_up in (ours.messages_up, ours.messages_up - 1)
        sizes.append(ours.bytes_up + ours.bytes_down)
    assert sizes[0] < sizes[1] / 5


def test_a_reload_that_renumbers_and_removes_sensors_is_followed(serve, tmp_path):
    group = motes().to_dict()["sensors"][0]
    (scenario := motes(CENSORED | {"threshold": 99}, whiten=FILTER)).save(path := tmp_path / "s.toml")
    server = serve(path, **CLOCK, quorum=2)
    with piped(server.address, WIDE) as write:
        write(LINES[:50])
        eventually(lambda: status_of(server.address).slots > 30)
        scenario.replace(sensors=[group | {"name": "new"}, group | {"count": 2}], detector=CENSORED).save(
            path
        )
        server.reload()
        write(LINES[50:])
        result = write.end()
    assert (result.columns, result.slots, result.skipped["late"]) == (MOTES[:2], 230, 0)
    assert result.columns_sent > 100
    assert result.alarms == [alarm.slot for alarm in alarms_of(server.address)] != []


def test_the_client_takes_times_in_any_order(serve, tmp_path):
    scenario = motes(SUMS)
    with testbed.SensorClient(address := serve(scenario, **CLOCK).address) as client:
        results = []
        for line in delayed(LINES, 5):
            moment, *row = (float(cell or "nan") for cell in line.strip().split(","))
            results.append(
                client.send(row, datetime.fromtimestamp(moment, UTC) if len(results) % 2 else moment)
            )
        results.append(client.flush())
        with pytest.raises(testbed.InputError, match="`time`"):
            client.send([0, 0, 0], np.nan)
    expected = replayed(scenario, tmp_path, WIDE, LINES)
    assert [alarm.slot for alarm in alarms_of(address)] == expected.alarms
    assert (results[-1].slot, sum(result.sent for result in results)) == (230, expected.packets.sent)
    assert any(result.alarm for result in results)


def test_readings_without_a_time_are_of_now_and_then_missing(serve):
    address = serve(motes(CENSORED), period="50ms", lateness="30s", heartbeat=0.05).address
    with testbed.SensorClient(address) as client:
        client.send([9, 9, 9])
        assert abs(eventually(lambda: alarms_of(address))[0].time_ns / 1e9 - time.time()) < 25
        eventually(lambda: status_of(address).totals.missing >= 9)


def test_a_pipe_without_times_is_stamped_as_it_comes(serve):
    address = serve(motes(CENSORED), period="50ms").address
    with piped(address, ",".join(MOTES) + "\n") as write:
        eventually(lambda: write(["9,9,9\n"]) or alarms_of(address))
        result = write.end()
    assert abs(datetime.fromisoformat(result.alarm_times[0]).timestamp() - time.time()) < 200


def test_without_a_server_the_buffer_fills_and_the_caller_waits(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(inbox, "BUFFER_BYTES", 20_000)
    options = CLOCK | {"state": tmp_path}
    server, given = serve(motes(CENSORED), **options), []
    with testbed.SensorClient(server.address) as client, ThreadPoolExecutor(1) as thread:
        server.stop()
        eventually(lambda: client._session._stream.error)
        sending = thread.submit(lambda: [given.append(client.send([0, 0, 0], START + k)) for k in range(200)])
        eventually(lambda: len(given) > 20)
        time.sleep(0.1)
        assert len(given) < 100
        serve(motes(CENSORED), listen=server.address, **options)
        sending.result(60)
        assert client.flush().slot == 200


def test_mistakes_are_named(serve, data):
    with pytest.raises(testbed.InputError, match="the server's is 1s"):
        testbed.feed(data, to=serve(**CLOCK).address, period="2s")
    with (
        testbed.SensorClient(serve().address) as client,
        pytest.raises(testbed.InputError, match="no event clock"),
    ):
        client.send([0, 0, 0], START)


def test_the_manuals_examples_run(capsys):
    for code in blocks("docs/feeding.md", "python"):
        exec(code, {})
    assert capsys.readouterr().out.count("alarm=True") == 2
