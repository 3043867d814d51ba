"""The link model against closed forms and a queue of broadcasts kept by hand."""

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.core.radio.channel import Draw, draw
from testbed.core.radio.downlink import Downlink, Feedback
from testbed.core.radio.uplink import Uplink
from testbed.core.streams import Purpose, branch, stream
from testbed.scenario.build import build_network

LAWS = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 0.5}}
HARSH = {
    "loss": 0.1,
    "burst": {"enter": 0.05, "leave": 0.3, "loss": 0.8},
    "delay_ms": 20,
    "jitter_ms": 100,
    "capacity": 4,
    "mean_life": 600,
    "feedback": {"loss": 0.2, "burst": {"enter": 0.1, "leave": 0.5}, "delay_ms": 30, "jitter_ms": 200},
}


def scenario(link, *groups, count=6):
    sensors = [{"name": f"g{n}", "count": count, **LAWS, **own} for n, own in enumerate(groups or [{}])]
    return testbed.Scenario.load("paper").replace(sensors=sensors, link=link)


def passages(network, slots, copies=400, sending=1.0):
    uplink, rng = Uplink(network.link, network.sensors.ids), np.random.default_rng(1)
    memory = uplink.start(network.seed, np.arange(copies))
    sent = rng.random((slots, copies, network.size)) < sending
    return sent, [uplink.carry(memory, slot, mask) for slot, mask in enumerate(sent, 1)]


def assert_chance(happened, chance, independent_share=1.0):
    error = np.sqrt(chance * (1 - chance) / (np.size(happened) * independent_share))
    assert np.mean(happened) == pytest.approx(chance, abs=4 * error)


def test_bursts_have_the_share_and_the_length_of_their_markov_chain():
    network = build_network(scenario({"burst": {"enter": 0.05, "leave": 0.2}}))
    lost = np.array([passage.dropped["burst"] for passage in passages(network, 100)[1]])
    assert_chance(lost[0], 0.2)
    assert_chance(lost[1:][lost[:-1]], 0.8)
    assert_chance(lost[1:][~lost[:-1]], 0.05)


def test_the_fusion_center_knows_the_chance_of_missing_a_packet():
    link = {key: HARSH[key] for key in ("loss", "burst", "delay_ms", "jitter_ms")}
    network = build_network(scenario(link))
    chance = 1 - (6 / 7 * 0.9 + 1 / 7 * 0.2) * 0.8
    assert network.sensors.loss == pytest.approx(chance)
    assert_chance([~passage.delivered for passage in passages(network, 100)[1]], chance, 1 / 5)


@pytest.mark.parametrize(("delay_ms", "late"), [(100, False), (100.001, True)])
def test_a_packet_is_late_only_after_the_deadline(delay_ms, late):
    network = build_network(scenario({}, {"link": {"delay_ms": delay_ms}}, {}))
    (passage,) = passages(network, 1)[1]
    assert (passage.dropped["late"][:, :6] == late).all()
    assert passage.delivered[:, 6:].all()
    assert network.sensors.loss.tolist() == [late] * 6 + [0] * 6


def test_a_band_carries_its_capacity_and_favours_nobody():
    network = build_network(scenario({"capacity": 4}, {}, {}, {"link": {"capacity": 1}}))
    sent, fates = passages(network, 40, sending=0.4)
    delivered = np.array([passage.delivered for passage in fates])
    for band, capacity in ((slice(12), 4), (slice(12, None), 1)):
        assert (delivered[..., band].sum(axis=2) == sent[..., band].sum(axis=2).clip(max=capacity)).all()
    carried = stats.binom(12, 0.4).expect(lambda k: np.minimum(k, 4)) / 12
    for sensor in (0, 11):
        assert_chance(delivered[..., sensor], carried)


def test_lives_are_memoryless_and_end_at_dies_at():
    network = build_network(scenario({"mean_life": 50}, {}, {"link": {"dies_at": 20}}))
    deaths = network.link.deaths(network.seed, np.arange(3000), network.sensors.ids)
    assert_chance(deaths[:, :6] > 50, np.exp(-1))
    assert deaths[:, 6:].max() == 20
    assert_chance(deaths[:, 6:] == 20, np.exp(-19 / 50))


def test_a_dead_sensor_adds_nothing_and_not_the_ratio_of_silence():
    detector = {"scheme": "censored", "rate": 0.2, "threshold": 3.0}
    with_dead, without = (
        testbed.run(s.replace(detector=detector), slots=300, runtime="local")
        for s in (scenario({}, {}, {"link": {"dies_at": 1}}), scenario({}))
    )
    assert with_dead.alarms == without.alarms != []
    assert with_dead.packets.sent == without.packets.sent
    assert with_dead.link.dead_sensors == 6


def test_a_sensor_hears_the_newest_broadcast_that_has_arrived():
    network = build_network(scenario({"feedback": {"loss": 0.3, "delay_ms": 40, "jitter_ms": 400}}))
    ids, trial = network.sensors.ids, np.zeros(1, int)
    downlink = Downlink(network.link, ids)
    memory, arrivals, newest = downlink.start(network.seed, trial), [[] for _ in ids], [0] * 6
    for slot, speaks in enumerate(np.random.default_rng(2).random(300) < 0.5, 1):
        said = Feedback(*(np.array([[x]]) for x in (speaks, slot % 64, slot % 3 == 0, float(slot))))
        heard = downlink.carry(memory, slot, said, None)
        keys = branch(stream(network.seed, Purpose.DOWNLINK, trial), slot)
        for m in ids:
            if speaks and draw(keys, Draw.LOSS, ids)[0, m] >= 0.3:
                arrivals[m].append((100 * slot + 40 + 400 * draw(keys, Draw.JITTER, ids)[0, m], slot))
            latest = max((sent for at, sent in arrivals[m] if at <= 100 * (slot + 1)), default=0)
            assert heard.broadcast[0, m] == (latest > newest[m])
            if heard.broadcast[0, m]:
                got = heard.strategy[0, m], heard.restart[0, m], heard.value[0, m]
                assert got == (latest % 64, latest % 3 == 0, latest)
            newest[m] = latest
    assert (memory["on_time"] + memory["late"])[0].tolist() == [len(times) for times in arrivals]


def test_every_packet_and_broadcast_has_one_named_fate():
    result = testbed.run(scenario(HARSH | {"rebroadcast": 10}), slots=600, runtime="local")
    link, packets = result.link, result.packets
    assert min(*link.dropped.values(), *link.feedback.values()) > 0
    assert packets.delivered + sum(link.dropped.values()) == packets.sent
    assert sum(link.feedback.values()) == packets.feedback * result.sensors
    assert link.delay_ms.p50 == pytest.approx(60, abs=6)
    assert link.feedback_delay_ms == pytest.approx(130, abs=10)


def test_a_rebroadcast_fills_every_gap_of_its_length():
    never_leaves_quiet = {"threshold": 900.0, "levels": [{"below": 800.0, "rate": 0.3}]}
    quiet = scenario({"rebroadcast": 25}).replace(detector=never_leaves_quiet, change=None)
    assert testbed.run(quiet, slots=110, runtime="local").packets.feedback == 4


def test_a_group_overrides_only_the_keys_that_it_sets():
    shared = {"loss": 0.1, "delay_ms": 5, "feedback": {"loss": 0.2, "delay_ms": 7}}
    link = build_network(scenario(shared, {}, {"link": {"loss": 0, "feedback": {"loss": 0.5}}}, count=1)).link
    assert (link.up.loss.tolist(), link.up.delay_ms.tolist()) == ([0.1, 0], [5, 5])
    assert (link.down.loss.tolist(), link.down.delay_ms.tolist()) == ([0.2, 0.5], [7, 7])


def test_the_exact_figures_allow_for_loss_as_the_reference_does():
    found = testbed.evaluate(testbed.Scenario.load("mixed").replace(link={"loss": 0.2}), method="exact")
    assert found.arlfa == pytest.approx(1214, abs=3 * 6)
    assert found.delay == pytest.approx(13.39, abs=3 * 0.01)
    assert found.send_rate == pytest.approx(0.244, abs=0.0005)
    # The reference leaves out the broadcast that follows the alarm.
    assert found.feedback_rate - 1 / found.arlfa == pytest.approx(0.123, abs=0.0005)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"loss": 1}, "no sample could ever arrive"),
        ({"delay_ms": 150}, "no sample could ever arrive"),
        ({"loss": 1.5}, "link.loss"),
        ({"burst": {"enter": 0.1}}, "link.burst.leave: this key is missing"),
        ({"feedback": {"delay_ms": 1e4}}, "over 64 slots late"),
        ({"feedback": {"capacity": 3}}, "unknown key 'capacity'"),
        ({"jitter_ms": 1e300}, "link.jitter_ms"),
    ],
)
def test_an_impossible_link_is_refused(link, message):
    with pytest.raises(testbed.ScenarioError, match=message):
        build_network(scenario(link))
