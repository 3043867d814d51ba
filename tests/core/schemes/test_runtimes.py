"""Schemes with rules of their own give the local result when split among actors, and when live."""

import numpy as np
import pytest

import testbed
from testbed.runtime.local import LocalBackend, RoleBackend
from testbed.runtime.roles.layout import Layout
from testbed.scenario.build import build_network
from tests.runtime.networks import legs_of, motes, play, scenario

DETECTORS = [
    {"scheme": "local-cusum", "send_above": 1.5, "threshold": 7.0},
    {"scheme": "de-cusum", "send_above": 1.5, "floor": 1.0, "skip_step": 0.2, "threshold": 6.0},
    {"scheme": "level-triggered", "step": 1.2, "threshold": 4.0},
    {"scheme": "catch-up", "send_above": 1.8, "quiet_below": 1.5, "backlog": 6, "threshold": 4.0},
    {"scheme": "running-sums", "threshold": 3.0},
    {"scheme": "mixture", "window": 30, "threshold": 7.0},
    {"scheme": "shiryaev-roberts", "threshold": 4.0},
    {"scheme": "dual-cusum", "send_above": 1.5, "threshold": 8.0},
]
each_scheme = pytest.mark.parametrize("detector", DETECTORS, ids=lambda detector: detector["scheme"])


@each_scheme
def test_actors_give_the_local_result_over_a_harsh_link(detector):
    link = {"loss": 0.1, "capacity": 4, "mean_life": 900, "feedback": {"loss": 0.2, "jitter_ms": 250}}
    network = build_network(scenario(detector=detector, link=link))
    rows, counts = play(LocalBackend(network), legs_of([250]))
    assert any(row[-1] for row in rows)
    assert play(RoleBackend(network, Layout(network.size, "packet", 3)), legs_of([100, 150])) == (
        rows,
        counts,
    )


@each_scheme
def test_the_live_service_gives_the_replays_result(detector, tmp_path):
    rng = np.random.default_rng(4)
    readings = rng.normal(0.6 * (np.arange(150) >= 90)[:, None], size=(150, 3)).astype(str)
    readings[rng.random(readings.shape) < 0.05] = ""
    data = tmp_path / "data.csv"
    data.write_text("\n".join(["mote-0,mote-1,mote-2", *map(",".join, readings)]))
    replayed = testbed.replay(motes(detector=detector), data, runtime="local")
    with testbed.serve(motes(detector=detector), listen="127.0.0.1:0") as server:
        fed = testbed.feed(data, to=server.address)
    assert fed.alarms == replayed.alarms != []
    assert fed.packets == replayed.packets
