"""Incidents, notifications, operators and the stored state, on running servers."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import testbed
from testbed import Security
from testbed.api import operate
from testbed.cli.app import build_app
from testbed.live import limits
from testbed.live.server import gate, notifier, schema
from testbed.live.server.incidents import Incidents
from testbed.live.server.store import Store
from testbed.results.episodes import spans
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.fusion_pb2_grpc import FusionServiceStub
from tests.live.harness import Peer, alarms_of, batch, channel_to, eventually, mark, motes, status_of
from tests.manual import blocks

ANY_SENSOR = motes({"scheme": "any-sensor", "threshold": 3.0})


def raise_alarms(peer, slots, last, sensor=1):
    """Have `sensor` raise an alarm in each of these slots, and wait for the slot `last` to close."""
    peer.send(*(batch(slot, slot=slot, sensors=[sensor], values=[50.0]) for slot in slots), mark(last))
    while peer.closed().slot < last:
        pass


def attached(server):
    return Peer(server.address, "mote", censoring=wire.CENSORING_SERVER, name="hall").welcomed()


@settings(max_examples=30)
@given(st.sets(st.integers(1, 30)), st.integers(1, 5))
def test_incidents_are_a_replays_episodes_and_close_as_soon_as_that_is_sure(alarms, gap):
    with closing(Store(None)) as store:
        incidents, closed_in = Incidents(store, notifier.Notifier(store, {}), gap, 0), []
        for slot in range(1, 40):
            incidents.see(slot, wire.Alarm(slot=slot) if slot in alarms else None)
            closed_in += [slot] * (incidents.count - bool(incidents.open) - len(closed_in))
        store.commit()
        found = [(incident.first, incident.last, incident.alarms) for incident in store.incidents(0, 99)]
    alarms = sorted(alarms)
    assert found == [(alarms[span[0]], alarms[span[-1]], len(span)) for span in spans(alarms, gap)]
    assert closed_in == [last + gap - 1 for _, last, _ in found]


def test_a_lasting_shift_is_posted_twice_and_a_slow_receiver_holds_no_slot_up(serve, receiver):
    receiver.awake.clear()
    peer = attached(server := serve(ANY_SENSOR, notify=receiver.url, episode_gap=5))
    raise_alarms(peer, range(3, 60), 70)
    assert (status_of(server.address).notifications_waiting, receiver.posts) == (2, [])
    receiver.awake.set()
    opened, closed = eventually(lambda: len(receiver.posts) == 2 and receiver.posts)
    assert [(post["event"], post["incident"], post["alarms"]) for post in (opened, closed)] == [
        ("opened", 1, 1),
        ("closed", 1, 57),
    ]
    assert (opened["drivers"], opened["directions"]) == (["mote-1"], {"mote-1": "up"})
    assert opened["id"] != closed["id"]


def test_notifications_outlast_a_dead_receiver_and_a_restart(serve, receiver, tmp_path, caplog):
    receiver.status, options = 503, {"notify": receiver.url, "state": tmp_path, "episode_gap": 3}
    raise_alarms(attached(server := serve(ANY_SENSOR, **options)), [1, 6], 7)
    assert "status 503" in eventually(lambda: status_of(server.address).warnings)[0]
    server.stop()
    receiver.status = 200
    raise_alarms(attached(server := serve(ANY_SENSOR, **options)), [8], 12)
    eventually(lambda: not status_of(server.address).notifications_waiting)
    told = [(post["event"], post["incident"], post["alarms"]) for post in receiver.posts]
    assert told == [("opened", 1, 1), ("closed", 1, 1), ("opened", 2, 1), ("closed", 2, 2)]
    assert "secret" not in caplog.text


@pytest.mark.parametrize(
    "url", ["file:///tmp/hook", "example.org/hook", "http://", "http://a:b", "http://a/ b"]
)
def test_a_receiver_must_be_a_web_address(serve, url):
    with pytest.raises(testbed.InputError, match="not a web address"):
        serve(notify=url)


def test_the_commands(serve, tmp_path):
    def run(*words):
        done = CliRunner().invoke(build_app(), [*words, "--to", server.address], catch_exceptions=False)
        return json.loads(done.stdout) if "--json" in words else done.stdout

    ANY_SENSOR.save(file := tmp_path / "scenario.toml")
    raise_alarms(attached(server := serve(file, episode_gap=3)), [1, 2, 9, 20], 20)
    assert [(alarm["slot"], alarm["incident"]) for alarm in run("alarms", "--json")["alarms"]] == [
        (1, 1),
        (2, 1),
        (9, 2),
        (20, 3),
    ]
    assert "2 alarm(s) in 2 incident(s)" in run("alarms", "--after", "2")
    assert "Incident 2 (closed, acknowledged): alarm at slot 9, driven by mote-1 (up)" in run("ack", "2")
    assert run("status", "--json")["unacknowledged"] == 2
    assert [i["number"] for i in run("ack", "--note", "'); DROP", "--json")["acknowledged"]] == [1, 3]
    assert [i["note"] for i in run("alarms", "--json")["incidents"]] == ["'); DROP", "", "'); DROP"]
    assert all(words in run("status") for words in ("hall", "20 closed", "Incident 3 (open, acknowledged)"))
    with pytest.raises(testbed.InputError, match="numbered 1 to 3"):
        run("ack", "4")
    file.write_text(file.read_text().replace("3.0", "8.0"))
    assert run("reload") == "Reloaded from slot 21 on: threshold from 3.0 to 8.0.\n"


def test_a_sensors_token_cannot_acknowledge_or_reload(serve, tmp_path, caplog):
    sensor, operator = tmp_path / "sensor", tmp_path / "operator"
    sensor.write_text("for-sensors")
    operator.write_text("for-operators")
    with pytest.raises(testbed.InputError, match="their own"):
        serve("paper", security=Security(token_file=sensor, operator_token_file=sensor))
    for own in (
        {"token_file": sensor},
        {"operator_token_file": operator},
        {"token_file": sensor, "operator_token_file": operator},
    ):
        to = serve("paper", security=Security(**own)).address
        for command in (operate.ack, operate.reload):
            with pytest.raises(testbed.InputError, match="operator's token"):
                command(to=to, security=Security(token_file=sensor))
    assert operate.ack(to=to, security=Security(token_file=operator)) == {"acknowledged": []}
    assert operate.reload(to, security=Security(token_file=operator))["changes"] == []
    assert operate.status(to, security=Security(token_file=sensor))["totals"]["unauthorized"] == 2
    assert "for-sensors" not in caplog.text


def test_those_turned_away_are_logged_and_counted_but_cannot_flood_the_log(serve, monkeypatch, caplog):
    monkeypatch.setenv("TESTBED_TOKEN", "right")
    monkeypatch.setattr(gate, "LINES_A_MINUTE", 3)
    address, right = serve().address, [("authorization", "Bearer right")]
    Peer(address, "mote-0", name="first", metadata=right).welcomed()
    Peer(address, "mote-0", name="second", metadata=right).error()
    Peer(address, "pump", name="third", metadata=right).error()
    for _ in range(8):
        Peer(address, "mote-1", metadata=[("authorization", "Bearer wrong")]).error()
    lines = [line for line in caplog.messages if "refused" in line]
    for line, words in zip(lines, ("'second' from 127.0.0.1", "'pump'", "UNAUTHENTICATED"), strict=False):
        assert words in line
    assert 3 <= len(lines) <= 6  # A new minute may have begun.
    totals = status_of(address, metadata=right).totals
    assert (totals.refused, totals.unauthorized) == (2, 8)


def test_health_checks_and_sources_cannot_crowd_each_other_out(serve, monkeypatch):
    monkeypatch.setattr(limits, "OPEN_CALLS", 2)
    monkeypatch.setattr(limits, "HEALTH_WATCHERS", 1)
    with channel_to(address := serve().address) as channel:
        health, request = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest()
        watching = health.Watch(request)
        assert next(watching).status == 1
        with pytest.raises(grpc.RpcError, match="Too many are watching"):
            next(health.Watch(request))
        for name in ("mote-0", "mote-1"):
            Peer(address, name).welcomed()
        assert Peer(address, "mote-2").error().code().name == "RESOURCE_EXHAUSTED"
        assert (health.Check(request).status, status_of(address).absent_sensors) == (1, 1)
        watching.cancel()


def test_a_watcher_of_an_earlier_run_gets_every_alarm(serve):
    raise_alarms(peer := attached(server := serve(ANY_SENSOR)), [1, 2], 2)
    with channel_to(server.address) as channel:
        for run_id, slots in ((peer.welcome.run_id, []), ("an earlier one", [1, 2])):
            request = wire.WatchAlarmsRequest(after_slot=99, past_only=True, run_id=run_id)
            call = FusionServiceStub(channel).WatchAlarms(request)
            assert [response.alarm.slot for response in call] == slots
            assert dict(call.initial_metadata())["run-id"] == peer.welcome.run_id


def test_another_programs_lock_only_holds_slots_back(serve, tmp_path):
    peer = attached(server := serve(ANY_SENSOR, state=tmp_path))
    with closing(sqlite3.connect(tmp_path / schema.FILE, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        peer.send(batch(2, slot=1, sensors=[0], values=[50.0]))
        assert "locked" in eventually(lambda: status_of(server.address).warnings)[0]
        assert status_of(server.address).slots == 0
    assert [peer.closed().alarm, peer.closed().slot] == [True, 2]
    assert not status_of(server.address).warnings


def test_a_backup_of_a_running_server_is_whole_and_the_log_is_cut_back(serve, tmp_path, monkeypatch):
    raise_alarms(attached(server := serve(ANY_SENSOR, state=tmp_path / "state")), [2, 30], 33)
    copy = operate.backup(tmp_path / "state", tmp_path / "copy")
    assert list(copy.parent.iterdir()) == [copy]
    restored = serve(ANY_SENSOR, state=copy.parent).address
    assert operate.alarms(restored) == operate.alarms(server.address)
    assert status_of(restored).slots == 33
    for state, target, words in (("copy", "state", "is in use"), ("none", "new", "has no state.sqlite")):
        with pytest.raises(testbed.InputError, match=words):
            operate.backup(tmp_path / state, tmp_path / target)
    monkeypatch.setattr("testbed.live.server.hub.CHECKPOINT_SECONDS", 0)
    eventually(lambda: not (tmp_path / "state" / f"{schema.FILE}-wal").stat().st_size)


def test_the_released_state_gets_incidents_and_nobody_is_told_of_old_ones(serve, tmp_path, receiver):
    folder = shutil.copytree(Path(__file__).parents[1] / "released" / "format-1", tmp_path / "old")
    with closing(sqlite3.connect(folder / "state" / schema.FILE)) as old:
        (run_id,) = old.execute("SELECT id FROM run").fetchone()
        stored = old.execute("SELECT number, slot, statistic, raised_at_ns FROM alarms").fetchall()
    for _ in range(2):
        server = serve(folder / "scenario.toml", state=folder / "state", episode_gap=2, notify=receiver.url)
        assert [(a.number, a.slot, a.statistic, a.raised_at_ns) for a in alarms_of(server.address)] == stored
        found = operate.alarms(server.address)
        assert [(i["number"], i["first"], bool(i["closed_at"])) for i in found["incidents"]] == [(1, 3, True)]
        assert (found["run_id"], status_of(server.address).slots) == (run_id, 6)
        server.stop()
    assert not receiver.attempts


def test_what_a_source_saves_outlasts_a_restart(serve, tmp_path):
    peer = Peer((server := serve(state=tmp_path)).address, "mote").welcomed()
    peer.send(wire.AttachRequest(save=b"learnt")).leave()
    server.stop()
    assert Peer(serve(state=tmp_path).address, "mote", restore=True).welcomed().welcome.saved == b"learnt"


def test_the_manuals_example_runs_and_its_post_has_the_real_keys(serve, receiver, capsys):
    for code in blocks("docs/live.md", "python"):
        exec(code, {})
    assert "threshold from" in capsys.readouterr().out
    raise_alarms(attached(serve(ANY_SENSOR, notify=receiver.url)), [1], 1)
    assert (
        eventually(lambda: receiver.posts)[0].keys() == json.loads(blocks("docs/live.md", "json")[0]).keys()
    )
