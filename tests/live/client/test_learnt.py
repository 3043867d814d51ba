"""What sensors have learnt outlasts their feed, and a reload."""

import numpy as np
import pytest

import testbed
from testbed.live.client.learnt import Learnt
from testbed.v1 import fusion_pb2 as wire
from tests.live.client.timed_rows import START
from tests.live.harness import MOTES, Peer, alarms_of, motes, status_of, write_csv

LEARNING = {"scheme": "learning", "threshold": 9.0, "rate": 0.1}
SCENARIO = motes(LEARNING, whiten={"ar": [0.3]})
ROWS = np.random.default_rng(2).normal(size=(400, 3))
ROWS[100:, 1] += 8  # A fresh sensor would alarm at this level again.
ROWS[350:, 2] -= 8
CLOCKS = pytest.mark.parametrize("clock", [{}, {"period": "1s"}], ids=["lockstep", "event"])


@pytest.fixture(scope="module")
def expected():
    result = testbed.replay(SCENARIO, ROWS, runtime="local")
    assert [episode.drivers for episode in result.episodes] == [["mote-1"], ["mote-2"]]
    return result


def send(client, clock, slots):
    for slot in slots:
        client.send(ROWS[slot], START + slot if clock else None)


@CLOCKS
def test_the_next_feed_starts_from_it_even_after_a_restart_of_the_server(serve, tmp_path, expected, clock):
    for part in np.split(np.column_stack([START + np.arange(400), ROWS]), [250]):
        server = serve(SCENARIO, state=tmp_path / "state", **clock)
        testbed.feed(write_csv(tmp_path / "a.csv", part, ["time", *MOTES]), to=server.address)
        alarms, status = alarms_of(server.address), status_of(server.address)
        server.stop()
    assert ([alarm.slot for alarm in alarms], status.totals.sent) == (expected.alarms, expected.packets.sent)


def test_a_feed_that_is_killed_has_saved_along_the_way(serve, tmp_path, expected):
    address = serve(SCENARIO, period="1s").address
    with testbed.SensorClient(address) as client:
        send(client, True, range(250))
        client.flush()
        client._session._failure = testbed.RunError("killed")  # so that it saves nothing in parting
        client._session.close(for_good=False)
    peer = Peer(address, "mote", restore=True, censoring=wire.CENSORING_OWN_RULE).welcomed()
    assert 100 <= Learnt.unpack(peer.welcome.saved).slot < 250
    peer.leave()
    rows = np.column_stack([START + np.arange(400), ROWS])
    resumed = testbed.feed(write_csv(tmp_path / "a.csv", rows, ["time", *MOTES]), to=address, resume=True)
    assert (resumed.alarms, resumed.packets.sent) == (expected.alarms, expected.packets.sent)


@CLOCKS
def test_it_outlasts_a_reload_that_renumbers_the_sensors(serve, expected, clock):
    server, group = serve(SCENARIO, quorum=3, **clock), SCENARIO.to_dict()["sensors"][0]
    with testbed.SensorClient(server.address) as client:
        send(client, clock, range(250))
        client.flush()
        server.reload(
            SCENARIO.replace(
                sensors=[group | {"name": "new", "count": 1, "whiten": {"ar": [0.1, 0.1]}}, group]
            )
        )
        send(client, clock, range(250, 400))
    later = [alarm for alarm in alarms_of(server.address) if alarm.slot > 250]
    assert later[0].slot > 350
    assert {name for alarm in later for name in alarm.drivers} == {"mote-2"}


def test_an_acknowledgement_reaches_a_quiet_sensor(serve, expected):
    address = serve(SCENARIO, period="1s").address
    with testbed.SensorClient(address) as client:
        send(client, True, range(first := expected.alarms[0]))
        assert client.flush().alarm
        testbed.ack(to=address)
        for slot in range(first, first + 20):
            send(client, True, [slot])
            client.flush()
    assert alarms_of(address)[-1].slot <= first + 1 < first + 10 < expected.episodes[0].last


def test_what_another_program_saved_is_ignored():
    good = Learnt(5, ["a"], {"rule.x": np.ones((1, 1))}).pack()
    assert Learnt.unpack(good).keys == ["a"]
    assert [
        Learnt.unpack(data) for data in (b"", b"PK\3\4", good[:-30], good[:60] + bytes(9) + good[69:])
    ] == [None] * 4
