"""Networks on real Ray actors, disturbed and undisturbed."""

import os
import signal
import threading
from collections import deque

import numpy as np
import psutil
import pytest

from testbed.analysis.workers import open_workers
from testbed.api.run import run
from testbed.errors import InputError, RunError
from testbed.runtime import checkpoint as cadence
from testbed.runtime.local import LocalBackend
from testbed.runtime.ray import actor_pool
from testbed.runtime.ray.backend import ray_backend
from testbed.runtime.roles.layout import Layout
from testbed.scenario.build import build_network
from tests.runtime.networks import legs_of, motes, outcome, play, scenario

pytestmark = pytest.mark.usefixtures("shared_ray")


def process_of(backend, name):
    import ray

    (actor,) = (actor for seat, actor in backend.pool.actors.items() if seat.name == name)
    return psutil.Process(ray.get(actor.__ray_call__.remote(lambda _: os.getpid())))


def restarts(backend):
    return {actor.name: actor.restarts for actor in backend.actors() if actor.restarts}


@pytest.mark.parametrize(
    ("given", "options", "hosted"),
    [
        (motes(), {}, [1, 1, 1]),
        (motes(), {"actors": 1, "slots": 300}, [3]),
        (scenario(link={"loss": 0.1, "feedback": {"loss": 0.2}}), {"actors": 2, "slots": 300}, [2, 3]),
    ],
)
def test_actors_give_the_local_result_and_measure_latency(given, options, hosted):
    result = run(given, **options)
    assert outcome(result) == outcome(run(given, runtime="local", slots=options.get("slots")))
    fusion, *sensors = result.actors
    assert (fusion.name, [actor.sensors for actor in sensors]) == ("fusion", hosted)
    assert {actor.node for actor in result.actors} == {"127.0.0.1"}
    assert 0.001 < result.latency_ms.p50 <= result.latency_ms.p99 < 1000 * result.seconds * 1.02
    assert all(actor.latency_ms for actor in sensors)


def test_killed_actors_are_replaced_in_a_recording_over_relays(monkeypatch):
    """One dies between legs and two within one, each time some way past the last snapshot."""
    monkeypatch.setattr(cadence, "SHORTEST_SECONDS", 1000)
    network = build_network(motes(link={"burst": {"enter": 0.1, "leave": 0.3}, "feedback": {"loss": 0.2}}))
    readings = np.random.default_rng(1).normal(0.2, 1.0, (2200, 3))
    readings[::17, 1] = np.nan
    legs = legs_of([50, 50, 50, 50, 2000], readings=readings)
    with ray_backend(network, Layout(3, "packet", actors=2, relays=1)) as backend:

        def disturbed():
            yield legs[0]
            backend.snapshot()
            yield legs[1]
            process_of(backend, "fusion").kill()
            yield from legs[2:4]
            doomed = [process_of(backend, name) for name in ("relay-0", "sensors-1")]
            threading.Timer(0.05, lambda: [process.kill() for process in doomed]).start()
            yield legs[4]

        assert play(backend, disturbed()) == play(LocalBackend(network), legs)
        assert restarts(backend) == {"fusion": 1, "relay-0": 1, "sensors-1": 1}


def test_a_frozen_actor_is_replaced_in_block_fidelity(monkeypatch):
    network, legs = build_network(motes()), legs_of([140, 160])
    with ray_backend(network, Layout(3, "block", actors=2, block=32)) as backend:
        frozen = process_of(backend, "sensors-0")
        replace_lost = backend.pool.replace_lost

        def patient_mend():
            monkeypatch.undo()
            frozen.kill()
            replace_lost()

        def disturbed():
            yield legs[0]
            backend.pool.replace_lost = patient_mend
            monkeypatch.setattr(actor_pool, "PATIENCE_SECONDS", 2)
            frozen.send_signal(signal.SIGSTOP)
            yield legs[1]

        assert play(backend, disturbed()) == play(LocalBackend(network), legs)
        assert restarts(backend) == {"sensors-0": 1}
        assert not any(actor.latency_ms for actor in backend.actors())


def test_rays_calls_carry_the_run_where_sockets_must_not():
    network, legs = build_network(motes()), legs_of([20, 20])
    with ray_backend(network, Layout(3, "packet", actors=1), sockets=False) as backend:

        def disturbed():
            yield legs[0]
            process_of(backend, "sensors-0").kill()
            yield legs[1]

        assert play(backend, disturbed()) == play(LocalBackend(network), legs)


def with_sensor_rule(step):
    class Rule:
        def start(self):
            return {}

    Rule.step = step
    network = build_network(motes())
    network.scheme.sensor_rule = lambda _: Rule()
    return network


def test_an_actor_that_keeps_dying_is_named(monkeypatch):
    monkeypatch.setattr(actor_pool, "MOST_ATTEMPTS", 2)
    network = with_sensor_rule(lambda *_: os._exit(1))
    with (
        pytest.raises(RunError, match=r"2 attempts.*the actor sensors-0 \(sensors 0 to 2\) died"),
        ray_backend(network, Layout(3, "packet", actors=1)) as backend,
    ):
        play(backend, legs_of([5]))


def test_an_error_in_an_actor_ends_the_run_and_its_actors():
    network = with_sensor_rule(lambda *_: 1 / 0)
    with ray_backend(network, Layout(3, "packet", actors=1)) as backend:
        processes = [process_of(backend, name) for name in ("fusion", "sensors-0")]
        with pytest.raises(RunError, match=r"sensors-0 .* failed: ZeroDivisionError"):
            play(backend, legs_of([5]))
        assert restarts(backend) == {}
    assert psutil.wait_procs(processes, timeout=20)[1] == []


def test_more_actors_than_fit_are_refused():
    with pytest.raises(InputError, match=r"50,001 actors need about .* Lower `actors`"):
        run(motes(50_000, detector={"scheme": "cusum", "threshold": 5.0}), actors=50_000)


def test_jobs_that_hold_every_cpu_can_have_jobs_of_their_own():
    with open_workers("ray") as workers:
        assert workers.width == workers.count
        sums = workers.map(lambda n: sum(workers.map(abs, deque([-n, 1]))), deque([5] * workers.count))
        assert list(sums) == [6] * workers.count
