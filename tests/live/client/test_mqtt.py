"""`feed mqtt://...`, against a real broker."""

import json
import logging
import runpy
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice

import numpy as np
import pytest
import trustme

import testbed
from testbed.api import feed as api
from testbed.live.client import inbox
from testbed.live.client.mqtt import PASSWORD_VARIABLE, Broker, Subscription
from testbed.live.client.topics import Naming, sensors_of_topic
from testbed.tables.options import ReadOptions
from tests.live.client.broker import broker, password_file, publisher
from tests.live.client.timed_rows import CENSORED, START, SUMS, WIDE, delayed, replayed, untimed, wide_lines
from tests.live.harness import MOTES, alarms_of, eventually, motes, status_of
from tests.live.test_security import identity
from tests.manual import ROOT, blocks


@pytest.fixture(scope="module")
def port():
    with broker() as port:
        yield port


@pytest.fixture
def publish(port):
    with publisher(port) as publish:
        yield publish


@pytest.fixture
def feeding(monkeypatch):
    """Runs a feed until it has had `messages`, and gives a function for its result."""
    made = []
    monkeypatch.setattr(api, "Subscription", lambda *given: made.append(Subscription(*given)) or made[-1])

    @contextmanager
    def run(url, to):
        def end():
            eventually(lambda: "the/end" in " ".join(made[-1].warnings))
            made[-1].close()
            return feed.result(60)

        with ThreadPoolExecutor(1) as thread:
            feed = thread.submit(testbed.feed, url, to=to, retry_seconds=30)
            try:
                eventually(lambda: status_of(to).sources or feed.done())
                yield end
            finally:
                made[-1].close()

    return run


def subscribe(url, **security):
    return closing(Subscription(Broker.parse(url, testbed.Security(**security)), ReadOptions(), 0, False))


def next_value(subscription):
    return next(rows.values[0] for _, rows in subscription.timed(["x"]) if rows.values.size)


@pytest.mark.parametrize("a_topic_each", [False, True])
def test_json_out_of_order_gives_the_result_of_replay(serve, port, publish, feeding, tmp_path, a_topic_each):
    lines, address = wide_lines(80), serve(motes(SUMS), period="1s", lateness="5s").address
    with feeding(f"mqtt://127.0.0.1:{port}/plant/#", address) as end:
        for line in delayed(lines, 5):
            time, *values = (float(cell) if cell else None for cell in line.strip().split(","))
            if a_topic_each:
                for name, value in zip(MOTES, values, strict=True):
                    publish(f"plant/{name}", json.dumps({"ts": round(time * 1000), "value": value}))
            else:
                publish("plant/all", json.dumps({"time": time, **dict(zip(MOTES, values, strict=True))}))
        for garbled in (b"\xff\xfe", '{"mote-0": ', "[" * 5000, "9" * 2**21, '{"ts": "?", "mote-0": 9}'):
            publish("plant/mote-0" if a_topic_each else "plant/all", garbled)
        publish("plant/the/end", "1")
        result = end()
    assert untimed(result) == untimed(replayed(motes(SUMS), tmp_path, WIDE, lines))
    assert result.skipped["garbled"] == status_of(address).totals.garbled == 5


@pytest.mark.parametrize("clock", [{"period": "100ms", "lateness": "60s"}, {"slot_ms": 150}])
def test_a_bare_number_counts_when_it_arrives(serve, port, publish, feeding, clock):
    address = serve(motes(CENSORED, count=1), **clock).address
    with feeding(f"mqtt://127.0.0.1:{port}/yard/mote", address):
        eventually(lambda: publish("yard/mote", "30") or alarms_of(address), 50)


def test_a_retained_message_is_passed_over_and_a_full_buffer_drops_the_oldest(port, publish, monkeypatch):
    monkeypatch.setattr(inbox, "BUFFER_BYTES", 2000)
    publish("kept/x", "77", retain=True)
    with subscribe(f"mqtt://127.0.0.1:{port}/kept/x") as subscription:
        for number in range(10):
            publish("kept/x", str(number))
        eventually(lambda: subscription.skipped["overflowed"] == 6)
        assert next_value(subscription) == 6
        assert "Retained" in subscription.notes[0]


def test_it_subscribes_again_when_the_broker_comes_back(caplog):
    caplog.set_level(logging.INFO, "testbed")
    with broker() as port:
        subscription = subscribe(f"mqtt://127.0.0.1:{port}/x").thing
    with closing(subscription), broker(port), publisher(port) as publish:
        eventually(lambda: caplog.text.count("Subscribed to") == 2)
        publish("x", "4.5")
        assert next_value(subscription) == 4.5
        assert "Breaks in the connection" in subscription.warnings[0]


def test_credentials_and_tls(tmp_path, monkeypatch):
    (authority := trustme.CA()).cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    own, secret = identity(tmp_path, "broker", authority), tmp_path / "secret"
    secret.write_text("p@ss word\n")
    tls = {"ssl": True, "certfile": str(own["tls_cert"]), "keyfile": str(own["tls_key"])}
    with (
        broker(passwords=password_file(tmp_path / "users", "ann", "p@ss word"), **tls) as port,
        publisher(port, ("ann", "p@ss word"), ca) as publish,
    ):
        url = f"mqtts://ann@127.0.0.1:{port}/x"
        with subscribe(url, tls_ca=ca, token_file=secret) as subscription:
            publish("x", "2")
            assert next_value(subscription) == 2
        with pytest.raises(testbed.RunError, match="authority"):
            subscribe(url, token_file=secret)
        monkeypatch.setenv(PASSWORD_VARIABLE, "hunter2")
        with pytest.raises(testbed.InputError, match="Check the user") as refusal:
            subscribe(url, tls_ca=ca)
        assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("mqtt://127.0.0.1:1883", "HOST:PORT/TOPIC"),
        ("mqtt://127.0.0.1/a#/b", "fill a level"),
        ("mqtt://127.0.0.1:99999/a", "not HOST:PORT"),
        ("mqtt://ann:hunter2@broker.invalid/a", "unencrypted"),
        ("mqtt://:hunter2@127.0.0.1/a", "needs a user"),
    ],
)
def test_a_bad_address_is_refused_without_its_password(url, words):
    with pytest.raises(testbed.InputError, match=words) as refusal:
        Broker.parse(url, testbed.Security())
    assert "hunter2" not in str(refusal.value)


def test_lockstep_is_refused(serve, port):
    with pytest.raises(testbed.InputError, match="Serve with"):
        testbed.feed(f"mqtt://127.0.0.1:{port}/x", to=serve().address)


@pytest.mark.parametrize(
    ("topic", "fields", "ids", "expected"),
    [
        ("plant/Flow", [""], [], ["flow"]),
        ("plant/flow/state", ["value", "rssi"], [], ["flow", None]),
        ("plant/flow", ["litres"], [], ["flow"]),
        ("plant/pump/temp", [""], [], ["pump/temp"]),
        ("plant/pump", ["temp", "flow"], [], ["pump/temp", "flow"]),
        ("plant", ["temp"], ["pump"], ["pump/temp"]),
        ("plant", ["value"], ["flow", "l/s"], ["flow"]),
        ("plant", ["pump.temp"], [], ["pump/temp"]),
        ("plant/other", [""], [], [None]),
    ],
)
def test_a_value_finds_its_sensor(topic, fields, ids, expected):
    names = ["flow", "pump/temp"]
    assert [at if at is None else names[at] for at in Naming(names).sensors(topic, fields, ids)] == expected


def test_two_topics_are_not_mixed_into_one_sensor():
    naming = Naming(["temp"])
    assert [naming.sensors(topic, ["temp"], []) for topic in "aba"] == [[0], [None], [0]]
    assert np.array_equal(sensors_of_topic("plant/pump", ["flow", "pump/a", "pump/b"]), [1, 2])


def test_the_tutorial_ends_in_a_notification(serve, port, publish, feeding, receiver, tmp_path):
    messages = runpy.run_path(ROOT / "docs/examples/mqtt/pump.py")["messages"]
    (quiet := tmp_path / "quiet.jsonl").write_text("\n".join(map(json.dumps, islice(messages(START), 1200))))
    testbed.fit(quiet, learn=True, rate=0.1, period="1s", out=tmp_path / "pump.toml")
    live = list(islice(messages(START + 7200, hot_from=30), 100))
    (log := tmp_path / "live.jsonl").write_text("\n".join(map(json.dumps, live)))
    (episode,) = testbed.replay(tmp_path / "pump.toml", log, runtime="local").episodes
    address = serve(tmp_path / "pump.toml", lateness="2s", notify=receiver.url).address
    with feeding(f"mqtt://127.0.0.1:{port}/plant/#", address) as end:
        for message in live:
            publish("plant/pump", json.dumps(message))
        publish("plant/the/end", "1")
        end()
    eventually(lambda: len(receiver.posts) == 2)
    shown = json.loads(blocks("docs/tutorial-mqtt.md", "json")[0])
    opened, closed = receiver.posts
    assert shown.keys() <= opened.keys()
    assert all(opened[key] == shown[key] for key in ("event", "incident", "drivers", "directions"))
    assert 30 < opened["first"] == episode.first
    assert (closed["event"], closed["accepted"]) == ("closed", ["temp"])
