import numpy as np
from scipy import stats

from testbed.core.streams import Purpose, branch, stream, uniform


def test_the_hash_is_splitmix64():
    # The generator's published first outputs from the state 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert branch(np.array([1234567], np.uint64), np.arange(3)).tolist() == expected


def test_draws_are_uniform_and_unrelated_along_every_address():
    def draws(seed=0, purpose=Purpose.READING, trial=0, slot=1, sensor=0):
        keys = branch(stream(seed, purpose, np.array([trial])), np.arange(slot, slot + 300))
        return uniform(keys, np.arange(sensor, sensor + 300)).ravel()

    base = draws()
    assert stats.kstest(base, "uniform").pvalue > 1e-3
    for other in ({"seed": 1}, {"purpose": Purpose.COIN}, {"trial": 1}, {"slot": 2}, {"sensor": 1}):
        assert abs(np.corrcoef(base, draws(**other))[0, 1]) < 4 / np.sqrt(base.size), other
