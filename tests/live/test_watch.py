"""Never blind in silence: a source in trouble is named in the log, the status, the metrics and a post."""

import json
from urllib.request import urlopen

import numpy as np
import pytest

from testbed.live.server import watch
from testbed.live.server.blanks import Blanks
from testbed.v1 import fusion_pb2 as wire
from tests.live.harness import Peer, batch, eventually, mark, sample, status_of
from tests.live.test_event_clock import gap, passed, timed
from tests.live.test_slots import HEARTBEAT, IN_FORCE, Desk, llr, silence


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("testbed.live.server.hub.TICK_SECONDS", 0.02)
    monkeypatch.setattr(watch, "SETTLING_SECONDS", 0.05)


def fetched(url):
    with urlopen(url) as response:
        return response.read().decode()


def late(peer):
    eventually(lambda: peer.closed().slot > 2)
    peer.send(sample(0, 1, 30.0))


def unread(peer):
    peer.send(*(batch(slot, slot=slot, missing=[1]) for slot in range(1, 15)))


EVENT = {"period": "1s", "lateness": "100s"}
TROUBLES = {
    "late": ({"slot_ms": 10}, late),
    "frozen": ({"slot_ms": 10, "heartbeat": 0.01}, lambda peer: None),
    "lagging": ({"heartbeat": 0.01}, lambda peer: None),
    "not-reading": ({}, unread),
    "disconnected": ({"slot_ms": 1e6, "patience": 0}, Peer.break_off),
    "early": (EVENT, lambda peer: peer.send(gap(0), passed(1), timed(0, 1e9, 1.0))),
}


@pytest.mark.parametrize(
    ("health", "clock", "misbehave"), [(k, *v) for k, v in TROUBLES.items()], ids=TROUBLES
)
def test_a_trouble_is_told_everywhere_by_name(serve, receiver, caplog, health, clock, misbehave):
    server = serve(metrics="127.0.0.1:0", notify_health=receiver.url, **clock)
    raw = {"censoring": wire.CENSORING_SERVER} if "period" in clock else {}
    misbehave(Peer(server.address, "mote", name="hall", **raw).welcomed())
    post = eventually(lambda: next((post for post in receiver.posts if post["source"] == "hall"), None))
    assert (post["event"], post["health"], post["sensors"][0]) == ("blind", health, "mote-0")
    words = f"'hall' is {health.replace('-', ' ')}"
    assert words in caplog.text
    assert words in status_of(server.address).warnings[0]
    metrics = fetched(f"http://{server.metrics_address}/metrics")
    assert f'testbed_source_trouble{{first_sensor="0",health="{health}",source="hall"}} 1.0' in metrics


def test_a_recovery_is_posted_even_after_a_restart(serve, receiver, tmp_path):
    options = {"notify_health": receiver.url, "state": tmp_path}
    unread(Peer((server := serve(**options)).address, "mote", name="hall").welcomed())
    assert "no reading of 'mote-1' since slot 0" in eventually(lambda: receiver.posts)[0]["text"]
    server.stop()
    Peer(serve(**options).address, "mote", name="hall").welcomed().send(mark(20))
    eventually(lambda: receiver.posts[-1]["event"] == "recovered")


def test_sensors_without_a_source_are_named(serve, receiver):
    server = serve(notify_health=receiver.url, patience=0, quorum=1)
    Peer(server.address, "mote-0", "mote-2").welcomed()
    assert "no source for 'mote-1'," in status_of(server.address).warnings[0]
    assert "mote-1" in eventually(lambda: receiver.posts)[0]["sensors"]


def test_what_a_source_has_skipped_itself_is_shown(serve):
    peer = Peer(address := serve().address, "mote", name="hall").welcomed()
    peer.send(wire.AttachRequest(skipped=wire.Skipped(late=2, garbled=3), watermark=1)).closed()
    status = status_of(address)
    assert (status.totals.late, status.totals.garbled, status.sources[0].skipped.garbled) == (2, 3, 3)
    assert status.sources[0].health == wire.HEALTH_LATE


def test_the_silence_of_a_late_source_is_no_evidence():
    desk = Desk(slot_ms=1000)
    prompt, slow = desk.attach(0), desk.attach(1, 2)
    steps = []
    for second, said in enumerate(
        [HEARTBEAT, HEARTBEAT, sample(1, 1, 30.0), HEARTBEAT, batch(slot=5, strategy=2)], 1
    ):
        desk.send(prompt, sample(0, 0, 9.0, IN_FORCE))
        desk.send(slow, said)
        steps += desk.at(second)
    assert np.subtract(steps, llr(9)) == pytest.approx([0, 2 * silence(2), 0, 0, 2 * silence(2)], abs=1e-6)


def test_a_slow_sensor_is_overdue_only_at_first_and_when_it_stops():
    blanks, overdue = Blanks(1), []
    for slot in range(1, 300):
        blanks.see(slot, np.array([bool(slot % 30) or slot > 150]))
        overdue += [slot] * blanks.overdue(slot, 10).size
    assert overdue == [*range(10, 30), *range(150 + 3 * 29, 300)]


def test_a_quiet_stream_hears_updates_and_what_it_asks_for_and_is_counted_as_it_is(serve):
    peer = Peer(address := serve().address, "mote", quiet=True).welcomed()
    said = [mark(40), sample(0, 41, 4.0, watermark=41), wire.AttachRequest(watermark=60, confirm=True)]
    peer.send(*said)
    heard = [next(peer.call)]
    while heard[-1].closed.slot < 60:
        heard.append(next(peer.call))
    assert heard[0].closed.slot == 41
    assert all(response.closed.HasField("update") for response in heard[:-1])
    said.append(wire.AttachRequest(hello=wire.Hello(sensors=["mote"], quiet=True)))
    heard.append(wire.AttachResponse(welcome=peer.welcome))
    status = status_of(address)
    up, down = (sum(message.ByteSize() + 5 for message in way) for way in (said, heard))
    expected = wire.Traffic(messages_up=4, bytes_up=up, messages_down=len(heard), bytes_down=down)
    assert status.traffic == status.sources[0].traffic == expected


def test_the_page_shows_the_latest_slots(serve):
    server = serve(http="127.0.0.1:0")
    closed = Peer(server.address, "mote").welcomed().send(sample(0, 1, 9.0, watermark=1)).closed()
    state = json.loads(fetched(f"{server.page_url}state"))
    assert state["history"] == [[1, pytest.approx(closed.statistic, abs=1e-4), 3.0]]
