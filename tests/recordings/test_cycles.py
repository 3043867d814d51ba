import numpy as np
import pytest
from scipy.signal import lfilter

from testbed.core.cycles import Cycles
from testbed.core.whitening import Whitening
from testbed.recordings.fit.cycles import find_cycle


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def wave(rows, length):
    return np.sin(2 * np.pi * np.arange(rows) / length)


def working_week(rows):
    hour = np.arange(rows)
    return 8.0 * ((hour % 24 >= 8) & (hour % 24 < 18) & (hour % 168 < 120))


@pytest.mark.parametrize(
    ("shape", "spacing", "name"),
    [
        (3 * wave(600, 288), 300, "a daily cycle (288 slots)"),
        (working_week(700), 3600, "a weekly cycle (168 slots)"),
        (working_week(700), None, "a cycle of 168 slots"),
        (wave(2000, 37), 1, "a cycle of 37 slots"),
        (4 * wave(2000, 500), None, "a cycle of 500 slots"),
    ],
)
def test_a_cycle_is_found_and_named(shape, spacing, name):
    column = shape + noise(shape.size)
    column[5::50] = np.nan
    cycle = find_cycle(column, spacing)
    assert cycle.name == name
    assert np.std(np.resize(cycle.shape, shape.size) - shape) < 0.6


@pytest.mark.parametrize("memory", [0, 0.9, 1])
def test_none_is_found_in_noise(memory):
    assert not any(find_cycle(lfilter([1], [1, -memory], noise(1500, seed)), 300) for seed in range(10))


def cyclic_filter(shape):
    cycles = Cycles(np.array([shape.size]), shape[None], np.array([3.0]))
    return Whitening(np.zeros(1), np.zeros((1, 0)), np.array([np.inf]), np.zeros(1), cycles)


def test_the_filter_finds_its_phase_at_the_start_and_again_after_lost_rows():
    week = working_week(168)
    readings = np.delete(working_week(4000) + noise(4000), np.r_[:50, 2000:2007])
    residuals = cyclic_filter(week).residuals(readings[:, None])[:, 0]
    assert residuals[170:1950].std() < 1.1
    assert residuals[2200:].std() < 1.1


def test_the_shape_follows_a_change_and_keeps_time_over_slots_unread():
    whitening, readings = cyclic_filter(5 * wave(24, 24)), 7 * wave(2000, 24)
    memory = whitening.start(1)
    for reading in readings[:1990]:
        whitening.apply(memory, np.array([[reading]]))
    whitening.skip(memory, 7)
    assert whitening.forecast(memory) == pytest.approx(readings[1997], abs=0.1)
