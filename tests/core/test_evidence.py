import numpy as np
import pytest

from testbed.core.evidence import MAX_SENSORS, UNIT, largest_llr, on_grid, sum_evidence, to_units


@pytest.mark.parametrize("held", [(1, 1), (6, 1), (1, 37), (6, 37)])
def test_the_compiled_sum_is_the_plain_one(held):
    random = np.random.default_rng(1)
    llr = random.normal(size=(6, 37))
    llr[0, :4] = np.nan, 1e100, -1e100, 2.5 * UNIT
    heard = random.random(llr.shape) < 0.6
    heard[0, :4] = True
    silent = ~heard & (random.random(llr.shape) < 0.8)
    silence, strategy = random.integers(-(2**32), 0, (3, 37)), random.integers(0, 3, held)
    readings = to_units(np.nan_to_num(llr), 37)
    expected = (readings * heard + silence[strategy, np.arange(37)] * silent).sum(axis=1)
    assert sum_evidence(llr, heard, silent, silence, strategy, largest_llr(37)).tolist() == expected.tolist()


def test_the_largest_network_of_the_largest_ratios_fits_the_integers():
    assert MAX_SENSORS * int(to_units(np.array([1e100]), MAX_SENSORS)[0]) < 2**63


def test_a_level_on_the_grid_is_met_again_exactly():
    assert 0.1 + 1.0 - 1.0 != 0.1
    assert on_grid(0.1) + 1.0 - 1.0 == on_grid(0.1)
    assert on_grid([1e-20, 0.1]).tolist() == [UNIT, round(0.1 * 2**32) * UNIT]
