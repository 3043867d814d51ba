"""Changing the scenario of a running server."""

import signal

import numpy as np
import pytest

import testbed
from testbed.api import operate
from testbed.v1 import fusion_pb2 as wire
from tests.live.harness import (
    CUSUM_AC,
    MOTES,
    SHIFT,
    Peer,
    alarms_of,
    batch,
    eventually,
    motes,
    readings,
    sample,
    server_process,
    status_of,
    write_csv,
)

CUSUM = {"scheme": "cusum", "threshold": 100.0}
RAW = {"censoring": wire.CENSORING_SERVER}


def plant(*names, detector=CUSUM, **changed):
    groups = [{"name": name, **SHIFT, "whiten": {"ar": [0.5]}} | changed.get(name, {}) for name in names]
    return testbed.Scenario(sensors=groups, detector=detector)


def step(peer, slot, *values):
    ids = [span.first + k for span in peer.welcome.sensors for k in range(span.count)]
    return peer.send(batch(slot, slot=slot, sensors=ids, values=values)).closed()


def test_sighup_takes_a_new_threshold_and_a_bad_file_changes_nothing(serve, tmp_path):
    motes(CUSUM | {"threshold": 3.0}).save(file := tmp_path / "scenario.toml")
    good = file.read_text()
    with server_process(file, "--state", tmp_path / "state") as server:
        peer = Peer(server.address, "mote").welcomed()
        assert peer.send(sample(0, 1, 50.0, 0, watermark=1)).closed().alarm
        for bad in ("[[sensors", good.replace("3.0", "-1"), good + '[recording]\nperiod = "1s"'):
            file.write_text(bad)
            with pytest.raises(testbed.InputError, match="Not reloaded"):
                operate.reload(server.address)
        file.write_text(good.replace("3.0", "30.0"))
        server.send_signal(signal.SIGHUP)
        eventually(lambda: status_of(server.address).threshold == 30)
        assert not peer.send(sample(0, 2, 50.0, 0, watermark=2)).closed().alarm
    status = status_of(serve(file, state=tmp_path / "state").address)  # after SIGKILL
    assert (status.run_id, status.slots, status.alarms, status.revision) == (peer.welcome.run_id, 2, 1, 1)


@pytest.mark.parametrize(
    "detector", [CUSUM, {"scheme": "any-sensor", "threshold": 99.0}, CUSUM_AC | {"threshold": 99.0}]
)
def test_sensors_that_stay_go_on_as_if_nothing_had_happened(serve, tmp_path, detector):
    rows = readings(20, sensors=2, gaps=0) + 1.5
    undisturbed = Peer(serve(plant("a", "b", detector=detector)).address, "a", "b", **RAW).welcomed()
    expected = [step(undisturbed, slot, *row).statistic for slot, row in enumerate(rows, 1)]

    server = serve(plant("gone", "a", "b", detector=detector), quorum=2, state=tmp_path)
    peer = Peer(server.address, "a", "b", **RAW).welcomed()
    found = [step(peer, slot, *row).statistic for slot, row in enumerate(rows[:10], 1)]
    new = plant("b", "new", "newer", "a", detector=detector, new={"whiten": {"ar": [0.1, 0.2]}})
    assert server.reload(new) == ["added 'new', 'newer'", "removed 'gone'"]
    assert peer.error().code().name == "UNAVAILABLE"
    server.stop()
    peer = Peer(address := serve(new, quorum=2, state=tmp_path).address, "a", "b", **RAW).welcomed()
    found += [step(peer, slot, *row).statistic for slot, row in enumerate(rows[10:], 11)]
    assert found == pytest.approx(expected)
    assert status_of(address).totals.absent == 10 + 2 * 10


def test_only_a_source_whose_rule_has_changed_must_attach_again(serve):
    server = serve(plant("a", "b", "c"))
    own = {"censoring": wire.CENSORING_OWN_RULE, "resume_key": "k" * 16}
    peers = [
        Peer(server.address, name, **how).welcomed() for name, how in (("a", {}), ("b", own), ("c", RAW))
    ]
    steeper = {"f1": {"dist": "norm", "loc": 2.0}, "whiten": None}
    assert server.reload(plant("a", "b", "c", b=steeper, c=steeper)) == ["new laws or settings for 'b', 'c'"]
    assert peers[1].error().code().name == "UNAVAILABLE"
    assert Peer(server.address, "b", **own).error().code().name == "FAILED_PRECONDITION"
    assert Peer(server.address, "b", fingerprint="old", **own).error().code().name == "UNAVAILABLE"
    peers[0].send(batch(1, slot=1, missing=[0]))
    peers[2].send(batch(1, slot=1, sensors=[2], values=[3.0]))
    again = Peer(server.address, "b", resume_key=own["resume_key"]).welcomed()
    assert step(again, 1, 4.0).statistic == pytest.approx((2 * 3 - 2) + (2 * 4 - 2))


def test_another_scheme_starts_afresh_and_history_stays(serve):
    peer = Peer((server := serve()).address, "mote", **RAW).welcomed()
    assert [step(peer, slot, x, x, x).alarm for slot, x in enumerate((50, 50, 1.5), 1)] == [
        False,
        True,
        False,
    ]
    server.reload(motes({"scheme": "running-sums", "threshold": 5.0}))
    assert sum(step(peer, slot, 3, 3, 3).alarm for slot in range(4, 9))
    server.reload(motes(CUSUM))
    assert step(peer, 9, 1, 1, 1).statistic == pytest.approx(3 * 0.375)
    assert [alarm.number for alarm in alarms_of(server.address)][:2] == [1, 2]


def test_a_state_of_another_scenario_is_taken_up_when_asked(serve, tmp_path):
    peer = Peer((server := serve(plant("a", "b"), state=tmp_path)).address, "a", "b", **RAW).welcomed()
    statistic = step(peer, 1, 9, 9).statistic
    server.stop()
    new = plant("b", "c", detector=CUSUM | {"threshold": 50.0})
    with pytest.raises(testbed.InputError, match="`reload`"):
        serve(new, state=tmp_path)
    status = status_of(serve(new, state=tmp_path, reload=True).address)
    assert (status.run_id, status.statistic, status.threshold) == (peer.welcome.run_id, statistic, 50)
    assert [(source.first_sensor, source.sensors) for source in status.sources] == [(0, 1)]


def test_a_learning_detector_accepts_an_acknowledged_level_and_keeps_it(serve, tmp_path):
    def alarms(slots):
        return sum(step(peer, slot, *rows[slot]).alarm for slot in slots)

    learning = {"scheme": "learning", "threshold": 9.0, "rate": 0.1, "accept_after": 5000}
    rows = np.random.default_rng(1).standard_normal((260, 3))
    rows[100:, 1] += 4
    peer = Peer((server := serve(motes(learning), state=tmp_path)).address, "mote", **RAW).welcomed()
    assert alarms(range(1, 100)) == 0 < alarms(range(100, 160))
    (incident,) = operate.ack(to=server.address)["acknowledged"]
    assert incident["accepted"] == ["mote-1"]
    assert step(peer, 160, *rows[160]).accepted == [1]
    server.reload(more := motes(learning | {"threshold": 9.5}, count=4))
    server.stop()
    peer = Peer(serve(more, state=tmp_path, quorum=3).address, *MOTES, **RAW).welcomed()
    assert alarms(range(161, 260)) == 0


def test_a_score_table_gives_the_totals_of_the_schemes_own_rule(serve, tmp_path):
    scenario, rows = motes({"scheme": "running-sums", "threshold": 4.0}), readings(150, gaps=0)
    expected = testbed.replay(scenario, write_csv(tmp_path / "rows.csv", rows), runtime="local")
    peer = Peer(serve(scenario).address, "mote").welcomed()
    table = peer.welcome.table.scores
    sensor, reading, score = map(np.array, (table.sensor, table.reading, table.score))
    scores = [np.interp(rows[:, m], reading[sensor == m], score[sensor == m]) for m in range(3)]
    sent = np.full(3, 5e6)
    for slot, totals in enumerate(5e6 + np.cumsum(scores, axis=1).T, 1):
        moved = np.flatnonzero(np.abs(totals - sent) >= table.step)
        sent[moved] = totals[moved]
        peer.send(batch(slot, slot=slot, sensors=moved.tolist(), values=totals[moved].tolist()))
    assert [closed.slot for closed in peer.leave() if closed.alarm] == expected.alarms != []
