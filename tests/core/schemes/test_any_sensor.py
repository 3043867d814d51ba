import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from testbed import Scenario, ScenarioError
from testbed.core.fusion_center import FusionCenter
from testbed.core.laws.two_sided import equal_tails, mirrored
from testbed.core.sensors import SensorBank
from testbed.scenario.build import build_network
from tests.core.laws.pairs import log_ratio

# f0, f1, and the opposite of f1
PAIRS = [
    (stats.norm(3, 2), stats.norm(5, 2), stats.norm(1, 2)),
    (stats.norm(0, 2), stats.norm(0, 4), stats.norm(0, 1)),
    (stats.laplace(0, 1), stats.laplace(-1, 1), stats.laplace(1, 1)),
    (stats.expon(scale=2), stats.expon(scale=4), stats.expon(scale=1)),
    (stats.poisson(4), stats.poisson(8), stats.poisson(2)),
    (stats.poisson(0.01), stats.poisson(0.1), stats.poisson(0.001)),
    (stats.bernoulli(0.5), stats.bernoulli(0.8), stats.bernoulli(0.2)),
]


def network_of(pairs, **detector):
    sensors = [{"name": f"s{at}", "f0": f0, "f1": f1} for at, (f0, f1, *_) in enumerate(pairs)]
    keys = {"scheme": "any-sensor", "threshold": 5, "levels": [{"below": 2, "rate": 0.2}]}
    return build_network(Scenario(sensors=sensors, detector=keys | detector))


def draws(which, size):
    random = np.random.default_rng(which)
    return np.stack([laws[which].rvs(size, random_state=random) for laws in PAIRS], axis=1).astype(float)


def test_the_mirror_is_the_opposite_change():
    x = draws(0, 50)
    expected = [log_ratio((f0, down), x[:, at]) for at, (f0, _, down) in enumerate(PAIRS)]
    assert_allclose(mirrored(network_of(PAIRS).sensors.laws).llr(x).T, expected, atol=1e-9)


@pytest.mark.parametrize("which", [0, 1, 2])
def test_the_chance_of_silence_is_as_stated_under_each_law(which):
    laws, size = network_of(PAIRS).sensors.laws, 40_000
    strategy = equal_tails(mirrored(laws) if which == 2 else laws, np.full(laws.size, 0.2))
    x = draws(which, size)
    quiet = 1 - strategy.sends(x, lambda: np.random.default_rng(9).random(x.shape)).mean(axis=0)
    assert_allclose(quiet, strategy.quiet_after if which else 0.8, atol=4 * 0.5 / size**0.5)


def test_the_table_for_plain_clients_sends_at_the_same_rate():
    network, x = network_of(PAIRS), draws(0, 40_000)
    full, quiet = network.scheme.censoring_table(network.sensors)
    chance = np.ones(x.shape)
    for sensor, low, high, send_chance in zip(*quiet, strict=True):
        chance[(low <= x[:, sensor]) & (x[:, sensor] <= high), sensor] = send_chance
    assert_allclose(chance.mean(axis=0), 0.2, atol=4 * 0.4 / len(x) ** 0.5)
    assert not full.sensor.size


def test_it_matches_a_cusum_for_each_sensor_and_direction():
    readings = np.random.default_rng(3).normal(size=(400, 3))
    readings[150:200, 1] -= 1.5
    readings[300:, 2] += 1.5
    readings[::7, 0] = np.nan
    network = network_of([(stats.norm(), stats.norm(1))] * 3)
    bank, center = SensorBank(network), FusionCenter(network)
    edge = stats.norm.isf(0.1)
    silence = np.log((stats.norm.cdf(edge, 1) - stats.norm.cdf(-edge, 1)) / 0.8)
    cusums, since, named = np.zeros((3, 2)), np.zeros((3, 2), int), set()
    for slot, row in enumerate(readings, 1):
        sends = (np.abs(row) > edge) | ((cusums.max() >= 2) & ~np.isnan(row))
        for sensor, x in enumerate(row):
            if not np.isnan(x):
                cusums[sensor] += np.array([x - 0.5, -x - 0.5]) if sends[sensor] else silence
        cusums = cusums.clip(min=0)
        since[cusums == 0] = slot
        sent = bank.sense(slot, row[None])
        _, outcome = center.close(slot, sent)
        bank.hear(slot, outcome.feedback)
        assert_array_equal(sent.packets.send[0], sends)
        assert outcome.statistic[0] == pytest.approx(cusums.max())
        if outcome.alarm[0]:
            assert outcome.age[0] == slot - since.flat[cusums.argmax()]
            named.add((int(outcome.shares[0].argmax()), int(cusums.argmax() % 2)))
            cusums[:], since[:] = 0, slot
    assert {(1, 1), (2, 0)} <= named


def test_two_families_have_no_opposite_but_can_be_watched_one_way():
    pairs = [(stats.norm(), stats.laplace(1))]
    with pytest.raises(ScenarioError, match="both_ways = false"):
        network_of(pairs)
    assert network_of(pairs, both_ways=False).scheme.strategies == 2


@pytest.mark.parametrize(
    ("pair", "reading", "way"),
    [(0, 9, 1), (0, -3, -1), (1, 9, 0), (2, 4, 1), (2, -4, -1), (3, 9, 1), (4, 0, -1), (5, 2, 1), (6, 0, -1)],
)
def test_it_says_which_way_the_readings_went_whichever_way_f1_lies(pair, reading, way):
    network = network_of([PAIRS[pair]], levels=None)
    sent = SensorBank(network).sense(1, np.array([[reading]], float))
    assert FusionCenter(network).close(1, sent)[1].directions.tolist() == [[way]]
