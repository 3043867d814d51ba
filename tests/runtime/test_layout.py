from collections import Counter
from dataclasses import replace

import pytest

from testbed.api.run import run
from testbed.errors import InputError
from testbed.runtime import capacity
from testbed.runtime.launch import fit_options
from testbed.runtime.options import RunOptions
from testbed.runtime.ray.placement import place
from testbed.runtime.roles.layout import Layout, usual_actors
from testbed.scenario.build import build_network
from tests.runtime.networks import motes


@pytest.mark.parametrize(
    ("sensors", "cpus", "actors"), [(3, 2, 3), (100, 64, 2), (10**5, 2, 2), (10**6, 64, 64)]
)
def test_small_networks_get_an_actor_a_sensor_and_large_ones_an_actor_a_cpu(sensors, cpus, actors):
    assert usual_actors(sensors, cpus) == actors


def test_actors_beyond_the_sensors_are_dropped_with_a_warning(caplog):
    asked = RunOptions(actors=8, relays=5)
    assert fit_options(build_network(motes()), asked) == replace(asked, actors=3, relays=3)
    assert "only 3 sensors" in caplog.text


def test_sensor_actors_spread_by_cpus_and_relays_stay_with_their_group():
    top = Layout(600, "packet", actors=6, relays=3).top
    placed = place(list(top), {}, {"head": 0, "big": 8, "small": 4}, home="head")
    assert placed[top] == "head"
    assert Counter(node for seat, node in placed.items() if seat.kind == "sensors") == {"big": 4, "small": 2}
    assert all({placed[seat] for seat in relay} == {placed[relay]} for relay in top.below)


def test_a_replacement_goes_to_the_emptiest_node():
    first, second = Layout(2, "packet", actors=2).top.below
    assert place([second], {first: "a"}, {"a": 1, "b": 1}, home="b") == {second: "b"}


def test_a_network_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes", lambda: 2 * 10**9)
    with pytest.raises(InputError, match=r"10,000,000 sensors need about .* 2.0 GB is free. Lower count"):
        run(motes(10**7))
