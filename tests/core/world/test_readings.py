"""What a world draws, against its laws' own formulas, and the same however the network is run."""

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.core.sensors import SensorBank
from testbed.runtime.local import LocalBackend, RoleBackend
from testbed.runtime.roles.layout import Layout
from testbed.scenario.build import build_network
from tests.runtime.networks import GROUPS, legs_of, normal, play, scenario

FAR = normal(100.0)


def motes(count, change=None, noise=None, others=(), **laws):
    group = {"name": "mote", "count": count, "f0": normal(0.0), "f1": normal(1.0)} | laws
    return build_network(scenario(sensors=[group, *others], change=change, noise=noise))


def one_run(network, slots):
    return SensorBank(network).draw(np.arange(1, slots + 1))


def one_slot(network, trials, slot=1):
    return SensorBank(network, trials=np.arange(trials)).draw(slot)


def test_a_world_that_repeats_the_model_is_the_model():
    same = motes(4, {"sensors": 4, "stagger": 0}, {"shared": 0}, true_f0=normal(0.0), true_f1=normal(1.0))
    assert same.world is None


@pytest.mark.parametrize(
    "law",
    [
        stats.t(3, 1, 2),
        stats.cauchy(),
        stats.gamma(0.5),
        stats.dweibull(3),
        stats.poisson(4),
        stats.geom(0.01),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_true_reading_is_its_laws_quantile_at_the_normal_reading(law):
    scores = one_run(motes(50), 400)
    readings = one_run(motes(50, {"slot": 201}, true_f0=law), 400)
    assert (readings[200:] == 1 + scores[200:]).all()
    chances = stats.norm.cdf(scores[:200])
    if hasattr(law.dist, "pmf"):
        assert (readings[:200] == law.ppf(chances)).all()
    else:
        assert stats.norm.ppf(law.cdf(readings[:200])) == pytest.approx(scores[:200], abs=5e-6)


def test_sensors_may_each_have_a_true_law_of_their_own():
    freedom = np.linspace(2, 9, 40)
    readings = one_run(motes(40, {"slot": 1}, true_f1={"dist": "t", "df": freedom}), 20)
    assert stats.t.cdf(readings, freedom) == pytest.approx(stats.norm.cdf(one_run(motes(40), 20)))


@pytest.mark.parametrize("before", [{}, {"true_f0": stats.t(5)}, {"noise": {"shared": 0.2, "memory": 0.4}}])
def test_no_kind_of_change_touches_the_readings_before_it(before):
    laws = {"f0": stats.laplace(), "f1": stats.laplace(1)} | before
    quiet = one_run(motes(6, **laws), 30)[:20]
    for keys, more in [({"sensors": 2, "norm": 1.0}, {}), ({"lasts": 3}, {"true_f1": stats.t(4)})]:
        assert (one_run(motes(6, {"slot": 21} | keys, **laws | more), 30)[:20] == quiet).all()


def test_each_trial_draws_its_sensors_evenly_from_those_that_can_be_affected():
    spared = {"name": "spared", "count": 2, "f0": normal(0.0), "f1": FAR, "affected": False}
    reached = one_slot(motes(6, {"sensors": 2}, others=[spared], f1=FAR), 3000) > 50
    assert (reached.sum(axis=1) == 2).all()
    assert not reached[:, 6:].any()
    pairs = np.unique(reached, axis=0, return_counts=True)[1]
    assert pairs.size == 15
    assert stats.chisquare(pairs).pvalue > 0.001


def test_a_norm_is_shared_out_along_a_uniform_direction_in_true_standard_deviations():
    law = stats.t(5, scale=np.arange(1.0, 6.0))
    quiet = one_slot(motes(5, true_f0=law), 2000, slot=7)
    shifts = (one_slot(motes(5, {"sensors": 3, "norm": 2.0}, true_f0=law), 2000, slot=7) - quiet) / law.std()
    assert np.linalg.norm(shifts, axis=1) == pytest.approx(2.0)
    assert ((shifts != 0).sum(axis=1) == 3).all()
    first = shifts[shifts[:, 0] != 0, 0]  # on a sphere in three dimensions, each coordinate is uniform
    assert stats.kstest(first, stats.uniform(-2, 4).cdf).pvalue > 0.001


def test_a_change_spreads_and_passes():
    network = motes(4, {"slot": 3, "lasts": 2, "stagger": 1.5}, f1=FAR)
    changed = [(np.flatnonzero(column) + 1).tolist() for column in (one_run(network, 12) > 50).T]
    assert changed == [[3, 4], [4, 5], [6, 7], [7, 8]]
    assert network.change_span == 6


@pytest.mark.parametrize(("shared", "memory"), [(0.3, 0.0), (0.0, -0.5), (0.3, 0.5)])
def test_noise_has_its_correlations_from_the_first_slot(shared, memory):
    network, trials = motes(2, noise={"shared": shared, "memory": memory}), 20_000
    bank = SensorBank(network, trials=np.arange(trials))
    first = bank.draw(1)
    bank.sense(1)
    found = np.cov(np.hstack([first, bank.draw(2)]).T)
    expected = np.kron([[1, memory], [memory, 1]], [[1, shared], [shared, 1]])
    assert found == pytest.approx(expected, abs=4 * np.sqrt(2 / trials))


def test_noise_leaves_each_law_as_it_was():
    counts = {"f0": stats.poisson(3), "f1": stats.poisson(4)}
    readings = one_slot(motes(2, noise={"shared": 0.9}, **counts), 5000)
    assert readings.mean(axis=0) == pytest.approx(3, abs=4 * np.sqrt(3 / 5000))
    assert np.corrcoef(readings.T)[0, 1] > 0.8


ODD = [GROUPS[0] | {"true_f0": {"dist": "t", "df": [3, 4, 4]}, "true_f1": normal(1.5)}, *GROUPS[1:]]
WORLDS = {
    "true laws": {"sensors": ODD, "change": {"slot": 40, "sensors": 3, "lasts": 30, "stagger": 7.5}},
    "norm": {"sensors": [GROUPS[0] | {"count": 5}], "change": {"slot": 40, "sensors": 2, "norm": 3}},
    "shared": {"sensors": ODD, "change": {"slot": 40}, "noise": {"shared": 0.4}},
    "memory": {"sensors": ODD, "change": {"slot": 40}, "noise": {"shared": 0.4, "memory": 0.6}},
}


@pytest.mark.parametrize(
    ("world", "fidelity"),
    [(world, "packet") for world in WORLDS] + [(world, "block") for world in WORLDS if world != "memory"],
)
def test_any_split_and_any_restart_give_the_local_result(world, fidelity):
    network, rows, snapshot = build_network(scenario(**WORLDS[world])), [], None
    for leg in legs_of([1, 44, 55]):
        backend = RoleBackend(network, Layout(network.size, fidelity, 3, 2, 16), snapshot)
        more, counts = play(backend, [leg])
        rows, snapshot = rows + more, backend.snapshot()
    assert (rows, counts) == play(LocalBackend(network), legs_of([100]))


def test_a_run_has_the_noise_of_trial_0():
    network = build_network(scenario(**WORLDS["memory"]))
    simulated = play(LocalBackend(network), legs_of([100]))
    assert play(LocalBackend(network), legs_of([100], readings=one_run(network, 100))) == simulated


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"change": {"sensors": 4}}, "change.sensors.*only 3"),
        ({"change": {"lasts": 0}}, "change.lasts"),
        ({"noise": {"memory": 1}}, "noise.memory"),
        ({"noise": {"shared": -0.1}}, "noise.shared"),
        ({"true_f0": {"dist": "t"}}, "true_f0: t needs the parameter 'df'"),
        ({"true_f1": {"dist": "t", "df": -1}}, "true_f1.df must be a number in"),
        ({"true_f1": {"dist": "nrom"}}, "true_f1.*Did you mean 'norm'"),
        ({"true_f0": stats.cauchy(), "change": {"norm": 1}}, "no finite standard deviation"),
        ({"f0": stats.poisson(1), "f1": stats.poisson(2), "change": {"norm": 1}}, "reads counts"),
        ({"f0": stats.poisson(1), "f1": stats.poisson(2), "true_f0": stats.norm()}, "true_f0.*discrete"),
    ],
)
def test_an_impossible_world_is_refused_by_name(keys, words):
    with pytest.raises(testbed.ScenarioError, match=words):
        motes(3, **keys)
