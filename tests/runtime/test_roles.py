"""Every layout of roles, exchanging the real messages in one process, against the plain local loop."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.api.run import run
from testbed.errors import InputError
from testbed.runtime.local import LocalBackend, RoleBackend
from testbed.runtime.roles import blocks
from testbed.runtime.roles.layout import Layout
from testbed.scenario.build import build_network
from tests.runtime.networks import GROUPS, LEVELS, legs_of, motes, normal, outcome, play, scenario

DETECTORS = [
    {"threshold": 3.0, "levels": LEVELS},
    {"threshold": 3.0, "levels": LEVELS, "reset": False},
    {"threshold": 3.0, "scheme": "cusum"},
    {"threshold": 2.0, "scheme": "random", "rate": 0.4},
    {"threshold": 2.0, "scheme": "censored", "rate": 0.3},
]
MEMORYLESS_LINKS = [{}, {"loss": 0.2}, {"delay_ms": 50.0, "jitter_ms": 60.0, "feedback": {"jitter_ms": 5.0}}]
OTHER_LINKS = [
    {"burst": {"enter": 0.1, "leave": 0.3}, "mean_life": 300},
    {"feedback": {"loss": 0.3}, "rebroadcast": 7},
]
LINKS = MEMORYLESS_LINKS + OTHER_LINKS


@cache
def network_of(detector, link):
    return build_network(scenario(detector=DETECTORS[detector], link=LINKS[link]))


@st.composite
def cases(draw):
    fidelity = draw(st.sampled_from(["packet", "block"]))
    links = MEMORYLESS_LINKS if fidelity == "block" else LINKS
    network = network_of(
        draw(st.sampled_from(range(len(DETECTORS)))), draw(st.sampled_from(range(len(links))))
    )
    actors = draw(st.integers(1, network.size))
    layout = Layout(network.size, fidelity, actors, draw(st.integers(0, actors)), draw(st.integers(1, 70)))
    # The legs pass slot 128, where packets grow a byte, and the change at 150.
    cuts = sorted(draw(st.sets(st.integers(1, 179), max_size=4)) | {0, 180})
    return replace(network, seed=draw(st.integers(0, 1000))), layout, np.diff(cuts).tolist()


@settings(max_examples=40)
@given(cases(), st.booleans())
def test_any_layout_gives_the_local_result(case, stop_at_alarm):
    network, layout, lengths = case
    expected = play(LocalBackend(network), legs_of([180], stop_at_alarm))
    assert play(RoleBackend(network, layout), legs_of(lengths, stop_at_alarm)) == expected


@settings(max_examples=15)
@given(cases())
def test_fresh_roles_go_on_from_a_snapshot(case):
    network, layout, lengths = case
    rows, snapshot = [], None
    for leg in legs_of(lengths):
        backend = RoleBackend(network, layout, snapshot)
        more, counts = play(backend, [leg])
        rows, snapshot = rows + more, backend.snapshot()
    assert (rows, counts) == play(LocalBackend(network), legs_of([180]))


def test_the_cases_above_have_alarms_on_both_sides_of_the_change():
    result = run(scenario(), slots=180, runtime="local")
    assert result.alarms[0] < 150 < result.alarms[-1]
    assert min(result.strategy_slots) > 5


@pytest.mark.parametrize("relays", [0, 2])
def test_recorded_readings_with_gaps_reach_the_right_sensors(relays):
    network, random = network_of(0, 1), np.random.default_rng(1)
    readings = random.normal(0.3, 1.0, (90, network.size))
    readings[:, 3] = random.poisson(3.5, 90)
    readings[random.random(readings.shape) < 0.1] = np.nan
    expected = play(LocalBackend(network), legs_of([90], readings=readings))
    backend = RoleBackend(network, Layout(network.size, "packet", 3, relays))
    assert play(backend, legs_of([1, 50, 39], readings=readings)) == expected
    assert expected[1]["missing"] == np.isnan(readings).sum(axis=0).tolist()


@pytest.mark.parametrize(
    "detector",
    [
        {"scheme": "catch-up", "threshold": 5.0, "send_above": 2.0, "quiet_below": 2.0, "backlog": 4},
        {"scheme": "de-cusum", "threshold": 4.0, "send_above": 1.0, "floor": 2.0, "skip_step": 0.2},
        {"scheme": "level-triggered", "threshold": 4.0, "step": 1.5},
    ],
)
@pytest.mark.parametrize("actors", [1, 2, 3])
def test_sensors_with_memory_and_stale_indexes_cross_the_wire(detector, actors):
    network = build_network(motes(detector=detector, link={"feedback": {"loss": 0.3, "jitter_ms": 250.0}}))
    backend = RoleBackend(network, Layout(3, "packet", actors))
    assert play(backend, legs_of([77, 173])) == play(LocalBackend(network), legs_of([250]))


@pytest.mark.parametrize(
    "f1",
    [
        {"loc": {"from": 2.001, "to": 2.06}, "scale": 3.0},
        {"loc": 2.05, "scale": {"from": 2.9, "to": 3.05}},
        {"loc": 5000.0, "scale": 3.0},
    ],
    ids=["shift", "spread", "beyond the limit"],
)
@pytest.mark.parametrize("detector", [0, 2])
def test_the_fused_loop_for_normal_sensors_gives_the_packet_result(f1, detector):
    laws = {"f0": {"dist": "norm", "loc": 2.0, "scale": 3.0}, "f1": {"dist": "norm", **f1}}
    groups = [
        {"name": "m", "count": 2400, **laws},
        {"name": "spared", "count": 100, "affected": False, **laws},
    ]
    change = {"slot": 50}
    network = build_network(scenario(sensors=groups, detector=DETECTORS[detector], change=change))
    backend = RoleBackend(network, Layout(2500, "block", 1, block=32))
    assert play(backend, legs_of([100])) == play(LocalBackend(network), legs_of([100]))


def test_blocks_count_bytes_across_tiles_and_longer_addresses(monkeypatch):
    monkeypatch.setattr(blocks, "TILE_SENSORS", 50)
    group = {"name": "m", "count": 300, "f0": normal(0.0), "f1": normal({"from": 0.02, "to": 0.1})}
    network = build_network(scenario(sensors=[group]))
    backend = RoleBackend(network, Layout(300, "block", 2, block=32))
    assert play(backend, legs_of([200])) == play(LocalBackend(network), legs_of([200]))


@pytest.mark.parametrize(("fidelity", "relays"), [("block", 0), ("packet", 2)])
def test_a_delay_in_one_group_only_is_counted_alike(fidelity, relays):
    network = build_network(scenario(sensors=[GROUPS[0], GROUPS[1] | {"link": {"delay_ms": 2.0}}]))
    backend = RoleBackend(network, Layout(4, fidelity, 4, relays))
    assert play(backend, legs_of([60])) == play(LocalBackend(network), legs_of([60]))


@pytest.mark.parametrize("slots", [None, 17_000])
def test_block_fidelity_gives_the_packet_result_and_no_latency(slots):
    block = run(motes(), slots=slots, runtime="local", fidelity="block")
    assert outcome(block) == outcome(run(motes(), slots=slots, runtime="local"))
    assert block.latency_ms is None


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"link": OTHER_LINKS[0]}, {"fidelity": "block"}, "cannot run in blocks: the link has bursts"),
        ({"link": {"capacity": 2}}, {"relays": 1}, "cannot use relays: the link has a limited capacity"),
        ({}, {"fidelity": "blocks"}, "Did you mean 'block'"),
        ({}, {"relays": 3, "actors": 2}, "Raise `actors`"),
        ({}, {"relays": 1, "runtime": "local"}, 'drop `runtime="local"`'),
        ({}, {"slots": 100.5}, "`slots` must be a whole number"),
    ],
)
def test_what_cannot_be_done_says_so(keys, options, message):
    with pytest.raises(InputError, match=message):
        run(scenario(**keys), **options)
