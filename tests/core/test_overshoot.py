import numpy as np
import pytest
from scipy import stats

from testbed.core.laws import Law, Laws
from testbed.core.schemes.level_triggered import exit_llrs


def laws(f0, f1, count=1):
    return Laws.build([("s", count, Law.from_frozen(f0), Law.from_frozen(f1))])


def siegmund(shift):
    """-ln of the limit of E[exp(-overshoot)] for a normal shift, by its series."""
    n = np.arange(1, 200_000)
    return -np.log(2 / shift**2) + 2 * (stats.norm.cdf(-shift * np.sqrt(n) / 2) / n).sum()


@pytest.mark.parametrize("shift", [0.05, 0.5, 1.5])
def test_a_normal_bit_is_worth_the_step_and_siegmunds_correction(shift):
    up, down = exit_llrs(laws(stats.norm(), stats.norm(shift)), 6.0)
    assert up[0] - 6.0 == pytest.approx(siegmund(shift), rel=0.005)
    assert down[0] == -up[0]


def test_a_walk_on_a_lattice_leaves_at_the_next_point():
    up, down = exit_llrs(laws(stats.bernoulli(0.3), stats.bernoulli(0.7)), 2.0)
    assert (up[0], -down[0]) == pytest.approx([3 * np.log(7 / 3)] * 2, abs=1e-3)  # the grid's accuracy


@pytest.mark.parametrize(
    ("f0", "f1"), [(stats.poisson(2), stats.poisson(3)), (stats.norm(0, 1), stats.norm(0, 1.6))]
)
def test_a_bit_is_worth_the_ratio_of_its_chances(f0, f1):
    pair, rng, walks = laws(f0, f1), np.random.default_rng(3), 100_000
    tops = []
    for law in (f0, f1):
        sums = np.zeros(walks)
        while (inside := np.abs(sums) < 1.0).any():
            sums[inside] += pair.llr(law.rvs((inside.sum(), 1), random_state=rng).astype(float))[:, 0]
        tops.append((sums > 0).mean())
    up, down = exit_llrs(pair, 1.0)
    error = np.sqrt(1 / (walks * min(tops[0], 1 - tops[1])))
    assert up[0] == pytest.approx(np.log(tops[1] / tops[0]), abs=3.5 * error)
    assert down[0] == pytest.approx(np.log((1 - tops[1]) / (1 - tops[0])), abs=3.5 * error)


def test_many_unlike_sensors_share_a_few_solutions():
    shifts = np.linspace(0.2, 1.0, 20_000)
    up, _ = exit_llrs(Laws.build([("s", shifts.size, Law("norm", {}), Law("norm", {"loc": shifts}))]), 5.0)
    for sensor in (0, 7000, 19_999):
        assert up[sensor] - 5.0 == pytest.approx(siegmund(shifts[sensor]), rel=0.07)
