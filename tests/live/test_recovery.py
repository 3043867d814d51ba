"""Stored state: kills, restarts and broken connections change no result."""

import random
import signal
import socket
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest

import testbed
from testbed.live.server import hub, schema, store
from tests.live.harness import (
    CATCH_UP,
    MOTES,
    Peer,
    alarms_of,
    essence,
    eventually,
    motes,
    readings,
    sample,
    server_process,
    status_of,
    write_csv,
)

STATEFUL = motes(CATCH_UP, whiten={"ar": [0.2]}, link={"loss": 0.1})


def feed_by_column(threads, data, address):
    """The last column is censored by the server, so that sensors' memories are at stake on both sides."""
    return [
        threads.submit(testbed.feed, data, to=address, columns=name, uncensored=name == MOTES[-1])
        for name in MOTES
    ]


def test_sigkill_at_random_points_loses_and_doubles_nothing(tmp_path):
    STATEFUL.save(scenario := tmp_path / "scenario.toml")
    data, flags = (
        write_csv(tmp_path / "rows.csv", readings(700)),
        ("--state", tmp_path / "state", "--patience", 100),
    )
    expected, chance = testbed.replay(STATEFUL, data, runtime="local"), random.Random(3)
    address, feeds, announced = "127.0.0.1:0", [], []
    with ThreadPoolExecutor() as threads:
        for point in sorted(chance.sample(range(1, 600), 4)):
            with server_process(scenario, *flags, listen=address) as server:
                address = server.address
                feeds = feeds or feed_by_column(threads, data, address)
                eventually(lambda: status_of(address).slots >= point)  # noqa: B023
                announced += alarms_of(address, announced[-1].slot if announced else 0)
                time.sleep(chance.random() / 100)
        with server_process(scenario, *flags, listen=address):
            results = [feed.result() for feed in feeds]
            alarms = alarms_of(address)
    assert [essence(result) for result in results] == [essence(expected)] * 3
    assert [(alarm.number, alarm.slot) for alarm in alarms] == list(enumerate(expected.alarms, 1))
    assert announced
    assert announced == alarms[: len(announced)]


@pytest.mark.parametrize("stored", [False, True], ids=["before it is stored", "before it is announced"])
def test_a_crash_at_an_alarm(serve, tmp_path, monkeypatch, stored):
    data, commit = write_csv(tmp_path / "rows.csv", readings(160)), store.Store.commit
    expected = testbed.replay(STATEFUL, data, runtime="local")

    def crashing(self):
        if not any("INTO alarms" in sql and expected.alarms[1] == row[1] for sql, row in self.writes):
            return commit(self)
        if stored:
            commit(self)
        monkeypatch.setattr(store.Store, "commit", commit)
        raise testbed.RunError("the disk is full")

    monkeypatch.setattr(store.Store, "commit", crashing)
    monkeypatch.setattr(hub, "CHECKPOINT_BYTES", 500)
    first = testbed.serve(STATEFUL, listen="127.0.0.1:0", state=tmp_path)
    with ThreadPoolExecutor() as threads:
        feeds = feed_by_column(threads, data, first.address)
        with pytest.raises(testbed.RunError, match="disk is full"), first:
            first.wait()
        serve(STATEFUL, listen=first.address, state=tmp_path, patience=100)
        assert [essence(feed.result()) for feed in feeds] == [essence(expected)] * 3


@contextmanager
def fickle_line(address, seed):
    """A relay to `address` that cuts each connection after a random number of bytes."""
    chance, cuts = random.Random(seed), []

    def pump(source, target, allowance):
        with suppress(OSError):
            while (data := source.recv(4096)) and (allowance := allowance - len(data)) > 0:
                target.sendall(data)
        cuts.append(allowance <= 0)
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def accept():
        with suppress(OSError):
            while True:
                near, _ = listener.accept()
                far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(
                        target=pump, args=(*ends, chance.randrange(1000, 20_000)), daemon=True
                    ).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}", cuts
        listener.shutdown(socket.SHUT_RDWR)


def test_connections_cut_mid_stream_lose_and_double_nothing(serve, tmp_path):
    data, address = write_csv(tmp_path / "rows.csv", readings(400)), serve(STATEFUL, patience=100).address
    with fickle_line(address, seed=5) as (relayed, cuts), ThreadPoolExecutor() as threads:
        results = [feed.result() for feed in feed_by_column(threads, data, relayed)]
    assert sum(cuts) >= 5
    assert [essence(result) for result in results] == [
        essence(testbed.replay(STATEFUL, data, runtime="local"))
    ] * 3


def test_sigterm_ends_the_streams_and_keeps_the_state(serve, tmp_path):
    motes().save(scenario := tmp_path / "scenario.toml")
    with server_process(scenario, "--state", tmp_path, stderr=subprocess.PIPE) as server:
        Peer(server.address)  # never says hello, and so has to be cut off
        peer = Peer(server.address, "mote").welcomed()
        peer.send(sample(0, 1, 9.0, watermark=1), sample(0, 2, 9.0, strategy=0, watermark=2))
        assert [peer.closed().alarm, peer.closed().alarm] == [False, True]
        with pytest.raises(testbed.InputError, match="another server is using"):
            serve(state=tmp_path)
        server.send_signal(signal.SIGTERM)
        assert peer.error().code().name == "UNAVAILABLE"
        _, log = server.communicate()
    assert server.returncode == 0
    assert log.count("Alarm 1 at slot 2") == 1
    assert "Traceback" not in log
    welcome = Peer(serve(state=tmp_path).address, "mote").welcomed().welcome
    assert (welcome.run_id, welcome.next_slot, welcome.last_closed.alarm) == (peer.welcome.run_id, 3, True)


def test_a_feed_fails_plainly_if_the_server_forgets(serve, tmp_path):
    server = serve()
    with ThreadPoolExecutor() as threads:
        feed = threads.submit(
            testbed.feed, write_csv(tmp_path / "a.csv", readings(999)), to=server.address, pace=50
        )
        eventually(lambda: status_of(server.address).slots)
        server.stop()
        serve(listen=server.address)
        with pytest.raises(testbed.RunError, match="`state`"):
            feed.result()
    assert status_of(server.address).slots == 0


def edited(statement):
    def edit(file):
        with closing(sqlite3.connect(file)) as database, database:
            database.execute(statement)

    return edit


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (edited("UPDATE run SET scenario = 'other'"), "another scenario"),
        (edited(f"PRAGMA user_version = {schema.VERSION + 1}"), "newer than this release"),
        (edited("PRAGMA application_id = 1"), "another program's"),
        (edited("UPDATE checkpoint SET array = x'80049500'"), "damaged"),
        (lambda file: file.write_text("no database at all" * 99), "cannot use this state"),
    ],
)
def test_state_that_cannot_be_trusted_is_refused_and_left_alone(serve, tmp_path, spoil, words):
    serve(state=tmp_path).stop()
    spoil(file := tmp_path / schema.FILE)
    before = file.read_bytes()
    with pytest.raises(testbed.InputError, match=words):
        serve(state=tmp_path)
    assert file.read_bytes() == before


def test_state_belongs_to_one_threshold(serve, tmp_path):
    serve(state=tmp_path).stop()
    with pytest.raises(testbed.InputError, match="another scenario"):
        serve(motes({"scheme": "cusum", "threshold": 9.0}), state=tmp_path)
