"""The service, as a client with only the .proto files meets it."""

import time
import urllib.request
from math import inf, nan

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from prometheus_client.parser import text_string_to_metric_families
from scipy.stats import poisson

import testbed
from testbed.live import limits
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.fusion_pb2_grpc import FusionServiceStub
from testbed.v1.messages_pb2 import CensoredSample
from tests.live.harness import (
    CATCH_UP,
    Peer,
    alarms_of,
    batch,
    channel_to,
    eventually,
    mark,
    motes,
    readings,
    sample,
    status_of,
    write_csv,
)

HEARTBEAT = wire.AttachRequest(heartbeat=wire.Heartbeat())
BITS = {"scheme": "level-triggered", "threshold": 4.0, "step": 1.5}
LOCAL = {"scheme": "local-cusum", "threshold": 5.0, "send_above": 1.0}


def lone(**fields):
    return wire.AttachRequest(sample=CensoredSample(sensor=2, slot=1, **fields))


def backlog(counts, earlier):
    return batch(slot=1, sensors=[2], values=[1], earlier_counts=counts, earlier_readings=earlier)


def raise_alarms(peer, slots):
    """Under plain CuSum, one in each slot."""
    for slot in slots:
        assert peer.send(sample(0, slot, 20.0, strategy=0, watermark=slot)).closed().alarm


def test_the_table_gives_the_published_quiet_readings(serve):
    welcome = Peer(serve().address, "mote-2", "mote-0").welcomed().welcome
    assert [(r.first, r.count) for r in welcome.sensors] == [(2, 1), (0, 1)]
    assert (welcome.next_slot, welcome.strategy, welcome.strategies, welcome.slot_ms) == (1, 1, 2, 0)
    table = welcome.table
    assert (table.sensor, table.strategy, table.send_chance) == ([0, 2], [1, 1], [0, 0])
    assert [*table.low, *table.high] == pytest.approx([-1.528, -1.528, 0.818, 0.818], abs=0.02)


def test_the_table_of_a_discrete_law_meets_its_rate(serve):
    table = Peer(serve("mixed").address, "geiger").welcomed().welcome.table
    counts, chance = np.arange(60), np.ones(60)
    for low, high, send_chance in zip(table.low, table.high, table.send_chance, strict=True):
        chance[(low <= counts) & (counts <= high)] = send_chance
    assert ((chance > 0) & (chance < 1)).any()
    assert chance @ poisson.pmf(counts, 2) == pytest.approx(0.15)


def test_a_large_table_comes_in_parts_that_fit_a_stock_client(serve):
    size = 150_000
    address = serve(motes(count=size)).address
    peer = Peer(address, "mote").welcomed()
    tables = [peer.welcome.table, *(next(peer.call).table for _ in range(peer.welcome.more_tables))]
    assert sum(table.ByteSize() for table in tables) > limits.MESSAGE_BYTES
    assert np.array_equal(np.concatenate([np.asarray(table.sensor) for table in tables]), np.arange(size))


def test_a_simple_device_sends_every_reading_without_waiting(serve, tmp_path):
    scenario, rows = motes(CATCH_UP), readings(150, gaps=0)
    expected = testbed.replay(scenario, write_csv(tmp_path / "rows.csv", rows), runtime="local")
    address = serve(scenario).address
    peers = [Peer(address, f"mote-{m}", censoring=wire.CENSORING_SERVER) for m in range(3)]
    for m, peer in enumerate(peers):
        for slot, reading in enumerate(rows[:, m], 1):
            peer.send(
                wire.AttachRequest(
                    sample=CensoredSample(sensor=m, slot=slot, reading=reading), watermark=slot
                )
            )
    for peer in peers:
        assert [closed.slot for closed in peer.welcomed().leave() if closed.alarm] == expected.alarms
    totals = status_of(address).totals
    assert (totals.sent, totals.bytes_up) == (expected.packets.sent, expected.packets.bytes_up)


BAD_MESSAGES = {
    "nan": (None, [sample(2, 1, nan)], "INVALID_ARGUMENT"),
    "infinity in a batch": (None, [batch(slot=1, sensors=[2], values=[-inf])], "INVALID_ARGUMENT"),
    "unknown index": (None, [sample(2, 1, 1.0, strategy=2)], "INVALID_ARGUMENT"),
    "unknown index in a column": (
        None,
        [batch(slot=1, sensors=[2], values=[1], strategies=[9])],
        "INVALID_ARGUMENT",
    ),
    "no index": (None, [lone(reading=1.0)], "INVALID_ARGUMENT"),
    "no payload": (None, [lone(strategy=1)], "INVALID_ARGUMENT"),
    "another scheme's payload": (None, [lone(strategy=1, bit=True)], "INVALID_ARGUMENT"),
    "slot 0": (None, [sample(2, 0, 1.0)], "INVALID_ARGUMENT"),
    "ragged columns": (None, [batch(slot=1, sensors=[2], values=[1, 2])], "INVALID_ARGUMENT"),
    "sent and missing": (None, [batch(slot=1, sensors=[2], values=[1], missing=[2])], "INVALID_ARGUMENT"),
    "a backlog where none is": (None, [backlog([1], [1])], "INVALID_ARGUMENT"),
    "a backlog too long": (CATCH_UP, [backlog([8], [1] * 8)], "INVALID_ARGUMENT"),
    "a backlog miscounted": (CATCH_UP, [backlog([2**31], [1])], "INVALID_ARGUMENT"),
    "an infinite backlog": (CATCH_UP, [backlog([1], [inf])], "INVALID_ARGUMENT"),
    "half a bit": (BITS, [batch(slot=1, sensors=[2], values=[0.5])], "INVALID_ARGUMENT"),
    "a statistic that would overflow": (LOCAL, [lone(strategy=0, statistic=1e308)], "INVALID_ARGUMENT"),
    "no protobuf": (None, [b"\xff\xff\xff"], "INVALID_ARGUMENT"),
    "unknown sensor": (None, [sample(2**32 - 1, 1, 1.0)], "NOT_FOUND"),
    "another's sensor": (None, [sample(0, 1, 1.0)], "PERMISSION_DENIED"),
    "another's sensor marked missing": (None, [batch(slot=1, missing=[1])], "PERMISSION_DENIED"),
    "slot far ahead": (None, [sample(2, 2**64 - 1, 1.0)], "OUT_OF_RANGE"),
    "watermark far ahead": (None, [mark(limits.SLOTS_AHEAD + 2)], "OUT_OF_RANGE"),
    "second hello": (None, [wire.AttachRequest(hello=wire.Hello(sensors=["mote-2"]))], "FAILED_PRECONDITION"),
    "oversized": (None, [b"\0" * (limits.MESSAGE_BYTES + 1)], "RESOURCE_EXHAUSTED"),
    "far oversized": (None, [b"\0" * (5 * limits.MESSAGE_BYTES)], "RESOURCE_EXHAUSTED"),
    "flood of repeats": (None, [sample(2, 1, 1.0)] * 200, "RESOURCE_EXHAUSTED"),
}


@pytest.mark.parametrize(("detector", "messages", "code"), BAD_MESSAGES.values(), ids=BAD_MESSAGES)
def test_a_bad_message_ends_its_own_stream_only(serve, monkeypatch, detector, messages, code):
    monkeypatch.setattr("testbed.live.server.source.IDLE_MESSAGES_PER_SECOND", 2)
    address = serve(motes(detector) if detector else None, patience=0.2).address
    good = Peer(address, "mote-0", "mote-1", censoring=wire.CENSORING_OWN_RULE).welcomed()
    bad = Peer(address, "mote-2", censoring=wire.CENSORING_OWN_RULE).welcomed()
    assert bad.send(*messages).error().code().name == code
    assert good.send(mark(1)).closed().slot == 1
    status = status_of(address)
    assert (status.absent_names, status.totals.sent) == (["mote-2"], 0)
    assert status.totals.refused + status.totals.dropped == 1


@pytest.mark.parametrize(
    ("hello", "code", "words"),
    [
        ({"sensors": ["mote-7"]}, "NOT_FOUND", "Did you mean"),
        ({"sensors": ["x" * 10**6]}, "NOT_FOUND", "no sensor"),
        ({"ranges": [{"first": 2, "count": 2**32 - 1}]}, "NOT_FOUND", "numbered 0 to 2"),
        ({"name": "nothing"}, "INVALID_ARGUMENT", "Name from 1"),
        ({"sensors": ["mote-1", "mote-1"]}, "INVALID_ARGUMENT", "twice"),
        ({"sensors": ["mote-1"], "name": "a\nAlarm 1"}, "INVALID_ARGUMENT", "printable"),
        ({"sensors": ["mote-1"], "resume_key": "short"}, "INVALID_ARGUMENT", "resume_key"),
        ({"sensors": ["mote-1"], "censoring": 9}, "INVALID_ARGUMENT", "censoring"),
        ({"sensors": ["mote"]}, "ALREADY_EXISTS", "'mote-0' is held by 'first'"),
    ],
)
def test_a_bad_hello_claims_nothing(serve, hello, code, words):
    address = serve().address
    holder = Peer(address, "mote-0", name="first").welcomed()
    error = Peer(address).send(wire.AttachRequest(hello=wire.Hello(**hello))).error()
    assert error.code().name == code
    assert words in error.details()
    assert [source.name for source in status_of(address).sources] == ["first"]
    assert holder.leave() == []


def test_a_stream_must_start_with_hello_and_soon(serve, monkeypatch):
    address = serve().address
    assert Peer(address).send(mark(1)).error().code().name == "FAILED_PRECONDITION"
    monkeypatch.setattr(limits, "HELLO_SECONDS", 0.1)
    assert "No Hello came" in Peer(address).error().details()


@pytest.mark.parametrize("method", ["Describe", "GetStatus", "GetMeters", "WatchAlarms"])
def test_a_garbled_request_is_an_invalid_argument(serve, method):
    with channel_to(serve().address) as channel, pytest.raises(grpc.RpcError) as refused:
        list(channel.unary_stream(f"/testbed.v1.FusionService/{method}")(b"\xff\xff"))
    assert refused.value.code().name == "INVALID_ARGUMENT"


def test_a_scheme_without_a_table_says_what_to_do(serve):
    assert "CENSORING_SERVER" in Peer(serve(motes(BITS)).address, "mote").error().details()


def test_a_resume_key_takes_over_from_a_stream_that_still_seems_open(serve):
    address, key = serve().address, "0123456789abcdef"
    old = Peer(address, "mote", resume_key=key).welcomed()
    last = old.send(sample(0, 1, 9.0, watermark=1)).closed()
    new = Peer(address, "mote", resume_key=key).welcomed()
    assert old.error().code().name == "ABORTED"
    assert (new.welcome.next_slot, new.welcome.strategy, new.welcome.last_closed) == (2, 0, last)
    assert (last.update.slot, last.update.strategy) == (2, 0)


def test_a_cancelled_stream_is_waited_for_and_a_closed_one_is_not(serve):
    address = serve(patience=100).address
    steady, leaving, breaking = (Peer(address, f"mote-{m}").welcomed() for m in range(3))
    leaving.leave()
    breaking.break_off()
    steady.send(mark(1))
    eventually(lambda: status_of(address).totals.dropped)
    status = status_of(address)
    assert (status.slots, status.sources[1].state) == (0, wire.SOURCE_STATE_DROPPED)
    Peer(address, "mote-2").send(mark(1))
    assert steady.closed().slot == 1
    assert status_of(address).totals.absent == 1


def test_a_client_that_does_not_read_holds_nobody_up(serve, monkeypatch):
    monkeypatch.setattr(limits, "UNREAD_SLOTS", 500)
    address = serve(quorum=2).address
    narrow = grpc.insecure_channel(
        address, [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1024)]
    )
    deaf, keen = Peer(address, "mote-0", channel=narrow).welcomed(), Peer(address, "mote-1").welcomed()
    for last in range(100, 30_000, 100):
        deaf.send(mark(last))
        keen.send(mark(last))
        assert [keen.closed().slot for _ in range(100)][-1] == last
        if len(status_of(address).sources) == 1:
            break
    assert "unread" in deaf.error().details()


def test_an_idle_client_that_pings_is_not_thrown_off(serve):
    address = serve(heartbeat=0.01, patience=0).address
    pinging = [("grpc.keepalive_time_ms", 100), ("grpc.http2.max_pings_without_data", 0)]
    peer = Peer(address, "mote", channel=grpc.insecure_channel(address, pinging)).welcomed()
    time.sleep(4.5)  # gRPC's default ends a connection at the third ping too many, and pings a second apart
    assert peer.send(mark(1)).closed().slot == 1


def test_on_the_wall_clock_a_silent_source_dies_and_revives(serve):
    address = serve(slot_ms=20, heartbeat=0.3).address
    peer = Peer(address, "mote").welcomed()
    assert (peer.welcome.slot_ms, peer.welcome.heartbeat_ms) == (20, 300)
    assert [peer.closed().slot - peer.welcome.next_slot for _ in range(3)] == [0, 1, 2]
    eventually(lambda: status_of(address).sources[0].state == wire.SOURCE_STATE_DEAD)
    assert status_of(address).absent_sensors == 3
    peer.send(HEARTBEAT, sample(0, 1, 9.0), sample(0, 0, 9.0))
    totals = eventually(lambda: (status := status_of(address)).totals.sent and status.totals)
    assert (totals.heartbeats, totals.late, totals.sent) == (1, 1, 1)
    assert any(closed.statistic > 0 for closed in peer.leave())


def test_alarms_are_streamed_from_the_last_one_seen(serve, caplog):
    address = serve(motes({"scheme": "cusum", "threshold": 3.0})).address
    peer = Peer(address, "mote").welcomed()
    raise_alarms(peer, range(1, 301))
    with channel_to(address) as channel:
        watch = FusionServiceStub(channel).WatchAlarms(wire.WatchAlarmsRequest(after_slot=10), timeout=60)
        assert [next(watch).alarm.slot for _ in range(290)] == list(range(11, 301))
        raise_alarms(peer, [301])
        alarm = next(watch).alarm
    assert (alarm.number, alarm.slot, alarm.began, alarm.statistic) == (301, 301, 301, 9.875)
    assert abs(alarm.raised_at_ns - time.time_ns()) < 60e9
    assert alarms_of(address, after_slot=2**64 - 1) == []
    assert sum(message.startswith("Alarm") for message in caplog.messages) == 301


def test_health_reflection_meters_and_metrics(serve):
    server = serve(metrics="127.0.0.1:0")
    request = batch(1, slot=1, strategy=1, sensors=[1], values=[9], missing=[2], sent_at_ns=time.time_ns())
    Peer(server.address, "mote").welcomed().send(request).closed()
    with channel_to(server.address) as channel:
        for service in ("", "testbed.v1.FusionService"):
            answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
            assert answer.status == answer.SERVING
        reflected = ProtoReflectionDescriptorDatabase(channel)
        assert "testbed.v1.FusionService" in reflected.get_services()
        assert (
            reflected.FindFileContainingSymbol("testbed.v1.FusionService").service[0].method[0].name
            == "Attach"
        )
        counts = FusionServiceStub(channel).GetMeters(wire.GetMetersRequest(first_sensor=1)).by_sensor
    assert (counts["sent"].values, counts["missing"].values) == ([1, 0], [0, 1])
    assert counts["bytes_up"].values[0] == sample(1, 1, 9.0).sample.ByteSize()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{server.metrics_address}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
    scraped = {found.name: found.value for family in families for found in family.samples}
    assert scraped["testbed_slots_total"] == scraped["testbed_packets_sent_total"] == 1
    assert scraped["testbed_sample_latency_seconds_count"] == 1
    assert scraped["testbed_statistic"] == pytest.approx(0.79)
