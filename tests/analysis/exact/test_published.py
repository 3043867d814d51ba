"""The solver against R's spc 0.6.7, a separate grid solver, and the paper's theorems."""

from math import exp

import numpy as np
import pytest

from testbed.analysis.exact import solve
from testbed.analysis.exact.evidence import one_slot
from testbed.analysis.exact.mesh import fit_mesh
from testbed.analysis.exact.solver import chain_after, levels_of, populations_of
from testbed.designs.exact.threshold import calibrate
from tests.analysis.exact.networks import MIXED, PAPER, adaptive, cusum, network, normal

EXAMPLES = [adaptive(6.414, (0.78, 0.63)), adaptive(6.311, (0.79, 0.27))]


@pytest.mark.parametrize(
    ("shift", "count", "threshold", "expected"),
    [
        (1.0, 1, 4, (335.367578, 8.383202, 7.721862)),
        (0.5, 1, 6.555656138, (10_000, 49.133105, 45.508154)),
        (0.5, 3, 7.227360212, (10_000, 19.333747, 18.233855)),
    ],
)
def test_plain_cusum_matches_spc_within_the_error_it_claims(shift, count, threshold, expected):
    found = solve(network([normal(shift, count)], cusum(threshold))).to_dict()
    for key, value in zip(("arlfa", "delay", "steady_state_delay"), expected, strict=True):
        assert abs(found[key] - value) <= found[f"{key}_error"] <= 1e-4 * value
    assert (found["send_rate"], found["feedback_rate"], found["converged"]) == (1, 0, True)


def test_a_small_shift_with_a_high_threshold():
    assert solve(network([normal(0.1)], cusum(5))).arlfa == pytest.approx(32_127, rel=1e-4)


@pytest.mark.parametrize(
    ("detector", "send_rate", "delay"),
    [
        (EXAMPLES[0], 0.705, 20.27),
        (EXAMPLES[1], 0.401, 20.82),
        (adaptive(5.776, (1.61, 0.0565)), 0.099, 26.70),
        (adaptive(6.528, (3.55, 0.53), (1.85, 0.257), (0.5, 0.032), reset=False), 0.0995, 22.88),
        ({"scheme": "censored", "threshold": 7.130, "rate": 0.4}, 0.4, 21.25),
        ({"scheme": "censored", "threshold": 6.698, "rate": 0.1}, 0.1, 32.90),
        ({"scheme": "random", "threshold": 6.574, "rate": 0.4}, 0.4, 42.20),
        ({"scheme": "random", "threshold": 5.328, "rate": 0.1}, 0.1, 132.1),
    ],
)
def test_the_papers_network(detector, send_rate, delay):
    found = solve(network(PAPER, detector))
    assert (found.send_rate, found.delay) == pytest.approx((send_rate, delay), rel=3e-3)
    assert found.arlfa == pytest.approx(10_000, rel=5e-3)


@pytest.mark.parametrize(
    ("loss", "arlfa", "delay", "send_rate", "broadcasts"),
    [(0, 1123, 10.95, 0.241, 0.129), (0.2, 1214, 13.39, 0.244, 0.123)],
)
def test_the_mixed_network_matches_its_monte_carlo(loss, arlfa, delay, send_rate, broadcasts):
    found = solve(network(MIXED, adaptive(4, (1, 0.15)), link={"loss": loss}))
    assert found.arlfa == pytest.approx(arlfa, abs=3 * 6)
    assert found.delay == pytest.approx(delay, abs=3 * 0.01)
    assert (found.send_rate, found.feedback_rate) == pytest.approx((send_rate, broadcasts), abs=1.5e-3)


@pytest.mark.parametrize("detector", EXAMPLES)
def test_the_arlfa_is_at_least_e_to_the_threshold(detector):
    assert solve(network(PAPER, detector)).arlfa >= exp(detector["threshold"])


@pytest.mark.parametrize("detector", EXAMPLES)
def test_the_rule_is_an_equalizer(detector):
    """The worst state is 0, which can precede any change slot, so they all have the same worst delay."""
    paper = network(PAPER, detector)
    rungs, slots = (
        levels_of(paper),
        [one_slot(population, paper.threshold, 2) for population in populations_of(paper)],
    )
    delays = chain_after(rungs, slots, fit_mesh(rungs, slots, 2)).mean_times()
    assert np.argmax(delays) == 0
    assert solve(paper).delay == pytest.approx(delays[0], rel=1e-4)


def test_the_gap_to_cusum_stays_constant_as_the_arlfa_grows():
    plain, censoring = network(PAPER, cusum(1)), network(PAPER, EXAMPLES[1])
    gaps = [calibrate(censoring, z).delay - calibrate(plain, z).delay for z in (1e4, 1e6, 1e9, 1e12)]
    assert gaps == pytest.approx([1.49] * 4, abs=0.01)
