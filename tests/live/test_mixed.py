"""Real feeds and sensors simulated on Ray, in one network."""

import numpy as np
import ray

import testbed
from testbed.core.sensors import SensorBank
from testbed.live.server import simulation
from testbed.scenario.build import build_network
from tests.live.harness import CATCH_UP, Peer, alarms_of, eventually, motes, status_of
from tests.live.test_event_clock import passed, timed


def test_a_mixed_network_is_the_simulated_one_through_a_lost_actor_and_a_restart(
    shared_ray, serve, tmp_path, monkeypatch
):
    """The real sensor is given the readings that the simulation would have drawn for it."""
    monkeypatch.setattr(simulation, "CHECKPOINT_SECONDS", 0.1)
    scenario = motes(CATCH_UP, change={"slot": 40})
    expected = testbed.run(scenario, slots=150, runtime="local")
    rows = SensorBank(build_network(scenario)).draw(np.arange(1, 151))
    options = {"simulate": ["mote-0", "mote-2"], "actors": 1, "state": tmp_path}
    server = serve(scenario, **options)
    assert (
        Peer(server.address, "mote-0", censoring="CENSORING_SERVER").error().code().name == "ALREADY_EXISTS"
    )
    with testbed.SensorClient(server.address) as client:
        assert client.sensors == ["mote-1"]
        for slot, row in enumerate(rows, 1):
            if slot == 50:
                ray.kill(*server._simulation._pool.actors.values())
            if slot == 100:
                server.stop()
                server = serve(scenario, listen=server.address, **options)
            client.send(row[1])
    totals = status_of(server.address).totals
    assert [alarm.slot for alarm in alarms_of(server.address)] == expected.alarms
    assert (totals.sent, totals.bytes_up) == (expected.packets.sent, expected.packets.bytes_up)


def test_simulated_sensors_keep_up_with_the_wall_clock(shared_ray, serve):
    server = serve(motes(change={"slot": 1}), simulate=["mote"], actors=2, slot_ms=20)
    eventually(lambda: alarms_of(server.address))
    assert status_of(server.address).absent_sensors == 0


def test_on_the_event_clock_a_real_source_sets_the_pace(shared_ray, serve):
    server = serve(motes(change={"slot": 1}), simulate=["mote-0", "mote-1"], actors=1, period="1s")
    peer = Peer(server.address, "mote-2", censoring="CENSORING_SERVER").welcomed()
    peer.send(timed(2, 0, 0.0), passed(60)).leave()
    status = status_of(server.address)
    assert (status.slots, status.totals.absent, status.totals.missing) == (60, 0, 59)
    assert status.alarms
