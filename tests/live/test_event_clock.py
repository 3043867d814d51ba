"""The event clock: first with no socket and no real clock, and then against `replay` over real streams."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

import testbed
from testbed.api import operate
from testbed.live.limits import SLOTS_AHEAD, Refusal
from testbed.live.server.event_clock import CATCH_UP_SECONDS, LONGEST_EMPTY_STRETCH, MARGIN
from testbed.live.server.source import Kind
from testbed.tables.slots import Grid
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.messages_pb2 import CensoredSample
from tests.live.harness import (
    CATCH_UP,
    CUSUM_AC,
    MOTES,
    Peer,
    alarms_of,
    batch,
    eventually,
    mark,
    motes,
    readings,
    sample,
    server_process,
    status_of,
)
from tests.live.test_slots import IN_FORCE, Desk, llr, silence

START = 1_700_000_000
RAW = {"censoring": wire.CENSORING_SERVER}


def ns(seconds):
    return round((START + seconds) * 1e6) * 1000


def timed(sensor, seconds, reading):
    return wire.AttachRequest(sample=CensoredSample(sensor=sensor, time_ns=ns(seconds), reading=reading))


def passed(seconds, **more):
    return wire.AttachRequest(watermark_ns=ns(seconds), **more)


def gap(seconds):
    return wire.AttachRequest(gap=wire.Gap(until_ns=ns(seconds)))


def event_desk(ago=0, **timing):
    """Slots of 1 s with a lateness of 5 s. At the desk's time 0, START was `ago` seconds ago."""
    desk = Desk(**{"grid": Grid(1.0), "lateness": 5.0, "patience": 0} | timing)
    desk.open.epoch = START + ago
    return desk


def raw(desk, *ids):
    return desk.attach(*ids, kind=Kind.UNCENSORED)


def health(desk, source):
    trouble = desk.open.trouble(source, desk.now)
    return trouble.health if trouble else wire.HEALTH_OK


def test_the_latest_reading_of_a_slot_counts_in_whatever_order_they_come():
    desk = event_desk(ago=3)
    source = raw(desk, 0, 1, 2)
    desk.send(source, timed(0, 2.5, 6.0), timed(0, 0.9, 9.0), timed(0, 0.2, 50.0), timed(1, 0.999999, 7.0))
    desk.send(source, timed(0, 0.9, 8.0), passed(3))
    assert desk.at(0) == pytest.approx([llr(9) + llr(7), 0, llr(6)])
    assert desk.open.time_ns(1) == ns(0)


def test_without_watermarks_a_slot_closes_the_lateness_after_its_end():
    desk = event_desk()
    source = raw(desk, 0, 1, 2)
    desk.send(source, timed(0, 0.0, 9.0))
    assert desk.at(5.9) == []
    desk.send(source, timed(1, 0.5, 7.0))
    assert desk.at(7) == pytest.approx([llr(9) + llr(7), 0])
    desk.send(source, timed(2, 0.5, 50.0))
    assert desk.open.counts["late"] == 1


def test_slot_1_is_that_of_the_earliest_source():
    desk = event_desk(ago=10**6)
    later = raw(desk, 0)
    desk.send(later, timed(0, 2, 9.0), passed(3))
    assert desk.at(4) == []
    assert "'mote-1'" in desk.open.waiting_for(4)
    desk.send(raw(desk, 1, 2), timed(1, 0, 7.0), passed(3))
    assert desk.at(4) == pytest.approx([llr(7), 0, llr(9)])


def test_the_wait_for_sources_lasts_while_more_keep_coming():
    desk = event_desk(ago=10**6)
    for sensor, (now, first) in enumerate([(0, 2), (4.5, 1), (6, 0)]):
        assert desk.at(now) == []
        desk.send(raw(desk, sensor), timed(sensor, first, 9.0), passed(3))
    assert desk.at(6) == pytest.approx([llr(9)] * 3)


def test_a_quiet_source_counts_from_its_first_batch_and_not_in_a_gap():
    desk = event_desk(ago=100)
    source = desk.attach(0, 1, 2)
    desk.send(source, gap(0))
    assert desk.at(0) == []
    desk.send(source, mark(1), sample(0, 2, 9.0, IN_FORCE, watermark=3), gap(5), mark(6))
    desk.send(source, batch(8, slot=7, strategy=1))
    quiet = [0, llr(9) + 2 * silence(2), 3 * silence(2), 0, 0, 3 * silence(2), *[3 * silence(1)] * 2]
    assert desk.at(0) == pytest.approx(quiet)
    assert desk.detector.journal().totals["missing"] == 6


def keep_time(desk, seconds, *sources):
    """Each source reads 9 every second. `sources` pairs them with how far their clocks are behind."""
    steps = []
    for second in seconds:
        desk.now = second
        for source, behind in sources:
            desk.send(
                source, timed(int(source.claim.ids[0]), second - behind - 1, 9.0), passed(second - behind)
            )
        steps += desk.at(second)
    return np.round(np.divide(steps, llr(9))).tolist()


def test_a_frozen_source_is_waited_for_and_then_named():
    desk = event_desk()
    steady, frozen = raw(desk, 0), raw(desk, 1, 2)
    assert keep_time(desk, range(1, 21), (steady, 0), (frozen, 0)) == [2] * 20
    assert keep_time(desk, range(21, 27), (steady, 0)) == []
    assert keep_time(desk, range(27, 41), (steady, 0)) == [1] * 15
    assert (health(desk, steady), health(desk, frozen)) == (wire.HEALTH_OK, wire.HEALTH_FROZEN)
    keep_time(desk, [41], (steady, 0), (frozen, 0))
    assert health(desk, frozen) == wire.HEALTH_OK


def test_a_burst_within_the_lateness_counts_in_full():
    desk = event_desk()
    steady, bursty = raw(desk, 0), raw(desk, 1, 2)
    keep_time(desk, range(1, 21), (steady, 0), (bursty, 0))
    keep_time(desk, range(21, 26), (steady, 0))
    desk.send(bursty, *(timed(1, second, 9.0) for second in (24, 20, 22, 21, 23)), passed(25))
    assert desk.at(25) == pytest.approx([2 * llr(9)] * 5)


def test_a_backlog_that_runs_into_the_present_loses_nothing():
    desk = event_desk(ago=100)
    source = raw(desk, 0, 1, 2)
    desk.now = 20  # long after the start, when everyone is waited for anyway
    for second in range(120):
        desk.send(source, timed(0, second, 3.0), passed(second + 1))
        assert desk.at(20 + second / 1000) == pytest.approx([llr(3)])


def test_a_slow_clock_holds_the_others_back_only_for_a_while():
    desk = event_desk(lateness=1.0, heartbeat=1)
    right, slow = raw(desk, 0), raw(desk, 1, 2)
    keep_time(desk, range(1, int(CATCH_UP_SECONDS) + 10), (right, 0), (slow, 100))
    assert desk.open.time_ns(desk.open.slot) > ns(desk.now - 3 - MARGIN)
    assert (health(desk, right), health(desk, slow)) == (wire.HEALTH_OK, wire.HEALTH_LAGGING)
    assert desk.open.counts["late"]


def test_a_fast_clock_makes_nobody_else_late():
    desk = event_desk()
    right, fast = raw(desk, 0), raw(desk, 1, 2)
    assert keep_time(desk, range(1, 30), (right, 0), (fast, -100)) == [1] * 29
    assert health(desk, fast) == wire.HEALTH_EARLY
    desk.send(right, timed(0, 10 * SLOTS_AHEAD, 9.0))
    assert keep_time(desk, [30], (right, 0), (fast, -100)) == [1]
    assert (desk.open.counts["early"], desk.open.counts["late"]) == (1, 0)


@pytest.mark.parametrize("kind", [Kind.UNCENSORED, Kind.TABLE])
def test_a_clock_that_is_set_after_years_costs_few_slots(kind):
    desk, years = event_desk(), 1000 * LONGEST_EMPTY_STRETCH
    source = desk.attach(0, 1, 2, kind=kind)
    for second in (-years, 0):
        desk.send(source, batch(time_ns=ns(second), strategy=IN_FORCE, sensors=[0], values=[9.0]))
    desk.send(source, passed(1))
    steps = desk.at(1)
    assert len(steps) < 300
    assert steps[0] == pytest.approx(steps[-1])
    assert not any(steps[1:-1])
    assert desk.open.time_ns(desk.open.slot) == ns(1)


def test_a_sample_has_a_time_or_a_slot():
    desk = event_desk()
    source = raw(desk, 0, 1, 2)
    for columns in ({}, {"slot": 1, "time_ns": 1}):
        with pytest.raises(Refusal, match="`time_ns`"):
            desk.send(source, batch(sensors=[0], values=[1.0], **columns))


def jittered_rows(slots):
    """(seconds, sensor, reading), with blanks, a gap, and slots that have two readings of a sensor."""
    chance, table = random.Random(2), readings(slots)
    rows = [(k + round(chance.random(), 3) % 1, m, x) for (k, m), x in np.ndenumerate(table) if x == x]
    rows += [(k + 0.5, 1, chance.gauss(0, 1)) for k in range(0, slots, 7)]
    return sorted((when, sensor, float(x)) for when, sensor, x in rows if not 50 < when < 56)


def replayed(scenario, rows, path):
    lines = [",".join(["time", *MOTES])]
    for when, sensor, reading in rows:
        stamp = datetime.fromtimestamp(START + when, UTC).isoformat("T", "microseconds")
        lines.append(",".join([stamp, *(repr(reading) if sensor == m else "" for m in range(3))]))
    path.write_text("\n".join(lines))
    return testbed.replay(scenario, path, runtime="local")


def disordered(rows, lateness):
    chance = random.Random(4)
    return sorted(rows, key=lambda row: row[0] + chance.random() * lateness)


def on_seconds(detector):
    return motes(detector, whiten={"ar": [0.2]}, recording={"period": "1s", "offset": "0s"})


@pytest.mark.parametrize("detector", [CUSUM_AC, CATCH_UP, {"scheme": "running-sums", "threshold": 4.0}])
def test_disorder_within_the_lateness_gives_the_alarms_of_replay(serve, tmp_path, detector):
    rows, scenario = jittered_rows(150), on_seconds(detector)
    expected = replayed(scenario, rows, tmp_path / "rows.csv")
    address = serve(scenario, lateness="4s", patience=100).address
    peers = [Peer(address, name, quiet=True, **RAW).welcomed() for name in MOTES]
    for when, sensor, reading in disordered(rows, 4):
        peers[sensor].send(timed(sensor, when, reading))
    for peer in peers:
        peer.send(passed(150, confirm=True))
    heard = [closed.slot for closed in peers[0].leave()]
    assert [alarm.slot for alarm in alarms_of(address)] == expected.alarms != []
    assert [alarm.time_ns for alarm in alarms_of(address)] == [ns(slot - 1) for slot in expected.alarms]
    assert {*expected.alarms, 150} <= set(heard)
    status = status_of(address)
    assert (status.totals.sent, status.totals.late) == (expected.packets.sent, 0)
    assert len(heard) <= status.totals.feedback + len(expected.alarms) + 2


def test_across_sigkill_no_alarm_or_incident_is_lost_or_doubled(tmp_path, receiver):
    rows, scenario = jittered_rows(400), on_seconds(CUSUM_AC)
    expected = replayed(scenario, rows, tmp_path / "rows.csv")
    scenario.save(file := tmp_path / "scenario.toml")
    flags = ("--state", tmp_path / "state", "--lateness", "4s", "--notify", receiver.url)
    for kill_at in (expected.episodes[1].first, None):
        with server_process(file, *flags) as server:
            peer = Peer(server.address, "mote", quiet=True, **RAW).welcomed()
            unsent = [row for row in disordered(rows, 4) if row[0] >= peer.welcome.next_slot - 1]
            peer.send(*(timed(sensor, when, reading) for when, sensor, reading in unsent))
            if kill_at:
                while peer.closed().slot < kill_at:
                    pass
            else:
                peer.send(passed(430)).leave()
                eventually(lambda: not status_of(server.address).notifications_waiting)
                found = operate.alarms(to=server.address)
    assert [alarm["slot"] for alarm in found["alarms"]] == expected.alarms
    spans = [(episode.first, episode.last, episode.alarms) for episode in expected.episodes]
    assert [(i["first"], i["last"], i["alarms"]) for i in found["incidents"]] == spans
    once = {post["id"]: (post["event"], post["first"]) for post in receiver.posts}
    assert list(once.values()) == [(event, span[0]) for span in spans for event in ("opened", "closed")]


def test_a_source_far_ahead_is_left_unread_and_not_refused(serve):
    address = serve(motes({"scheme": "cusum", "threshold": 3.0}), period="1s", patience=100).address
    ahead, behind = (Peer(address, *names, quiet=True).welcomed() for names in (MOTES[:1], MOTES[1:]))
    for peer in (ahead, behind):
        peer.send(gap(0))
    assert next(ahead.call).event_clock.origin_ns == ns(0)
    last = SLOTS_AHEAD + 100
    ahead.send(batch(slot=1), *map(mark, range(100, last, 100)), sample(0, last, 50.0, 0, watermark=last))
    eventually(lambda: status_of(address).sources[0].watermark > SLOTS_AHEAD // 2)
    assert status_of(address).sources[0].watermark < SLOTS_AHEAD
    behind.send(batch(last, slot=1))
    assert ahead.closed().slot == last


def test_a_client_that_knows_only_lockstep_starts_at_the_present(serve):
    address = serve(period="1h").address
    peer = Peer(address, "mote").welcomed().send(sample(0, 1, 9.0, watermark=1))
    assert peer.closed().slot == 1
    clock = (status := status_of(address)).event_clock
    assert 0 <= status.now_ns - clock.origin_ns < 2 * clock.period_ns == clock.lateness_ns
    assert next(peer.send(gap(0)).call).event_clock == clock


@pytest.mark.parametrize("time_ns", [-(2**63), 2**63 - 1])
def test_a_time_at_the_end_of_the_range_fixes_no_origin(time_ns):
    desk = event_desk()
    desk.send(raw(desk, 0, 1, 2), batch(time_ns=time_ns, sensors=[0], values=[1.0]))
    assert (desk.at(1e6), desk.open.origin) == ([], None)


def test_the_origin_is_stored_and_one_in_the_future_can_be_let_go(serve, tmp_path):
    def origin(**options):
        with serve(**{"period": "1s", "state": tmp_path} | options) as server:
            peer = Peer(server.address, "mote").welcomed()
            stored = peer.welcome.event_clock.origin_ns
            peer.send(gap(3e9)).leave()
            return stored

    assert [origin(), origin(), origin(reload=True), origin(period="2s")] == [0, ns(3e9), 0, 0]
