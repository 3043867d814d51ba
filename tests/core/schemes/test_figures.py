"""The schemes against their reference figures. benchmarks/schemes.py has full precision."""

import pytest

from benchmarks.schemes import ROWS
from testbed import Scenario, ScenarioError
from testbed.analysis.simulation.trials import run_trials
from testbed.scenario.build import build_network

CATCH_UP = ROWS[-1].detector


def paper(detector, **tables):
    return build_network(Scenario.load("paper").replace(detector=detector, **tables))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.label)
def test_a_scheme_matches_its_reference_figures(row):
    network = row.network
    quiet = run_trials(network, range(1000), change_slot=None, max_slots=2000)
    delay = run_trials(network, range(10_000), change_slot=1, max_slots=2000).delay()
    assert quiet.arlfa().value == pytest.approx(row.arlfa, abs=3.5 * quiet.arlfa().error)
    assert delay.value == pytest.approx(row.delay, abs=3.5 * delay.error + 0.05)
    # The references have two digits, and short trials give the quiet start a weight of 1%.
    assert quiet.send_rate().value == pytest.approx(row.send_rate, abs=0.0015)
    for count, share in row.shares.items():
        assert quiet.rate(count).value == pytest.approx(share, abs=0.015)


def test_catch_up_does_not_ring_when_feedback_is_late():
    # Were a stale sensor's packet taken for a call, the network would wake for ever, at a rate of a half.
    network = paper(CATCH_UP, link={"feedback": {"delay_ms": 250}})
    assert run_trials(network, range(200), change_slot=None, max_slots=1000).send_rate().value < 0.12
    assert run_trials(network, range(2000), change_slot=1, max_slots=500).delay().value < 19.4 + 4


def test_catch_up_repeats_a_lost_summons():
    alone = {"name": "a", "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
    network = paper(CATCH_UP, sensors=[alone], link={"feedback": {"loss": 0.6}})
    assert run_trials(network, range(2000), change_slot=1, max_slots=300).cut_short == 0


def test_lost_packets_cost_catch_up_about_what_they_cost_cusum():
    link, threshold = {"loss": 0.2}, {"threshold": 7.2}
    delays = [
        run_trials(paper(detector, link=link), range(4000), change_slot=1, max_slots=900).delay().value
        for detector in ({"scheme": "cusum"} | threshold, CATCH_UP | threshold)
    ]
    assert delays[1] == pytest.approx(delays[0], rel=0.15)


def test_local_cusum_finds_a_change_in_two_of_thirty_and_a_summed_cusum_does_not():
    laws = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
    sensors = [{"name": "hit", "count": 2, **laws}, {"name": "rest", "count": 28, "affected": False, **laws}]
    local, summed = (
        run_trials(paper(detector, sensors=sensors), range(200), change_slot=1, max_slots=100)
        for detector in (
            {"scheme": "local-cusum", "send_above": 5.0, "threshold": 16.0},
            {"scheme": "cusum", "threshold": 6.0},
        )
    )
    # Two CuSums that each gain 0.5 a slot sum to 16 in about 16 slots.
    assert local.delay().value == pytest.approx(16, abs=2.5)
    assert summed.cut_short > 180


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"send_above": 0}, "detector.send_above: must be above 0"),
        ({"send_above": float("nan")}, "detector.send_above: must be above 0"),
        ({"quiet_below": "3"}, "detector.quiet_below: must be a number"),
        ({"quiet_below": True}, "detector.quiet_below: must be a number"),
        ({"backlog": 2.5}, "detector.backlog: must be a whole number"),
        ({"backlog": 10**9}, "from 1 to 1,024"),
        ({"backlog": None}, "needs the key 'backlog'"),
        ({"step": 1.0}, "belongs to level-triggered and running-sums"),
    ],
)
def test_a_wrong_key_is_named(keys, message):
    with pytest.raises(ScenarioError, match=message):
        paper({key: value for key, value in (CATCH_UP | keys).items() if value is not None})
