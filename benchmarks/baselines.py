"""What the testbed's throughput is set against. Each `_rate` function gives sensor-slots a second."""

import random
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import simpy
from scipy.stats import norm

from testbed.core.arrays import Floats
from testbed.runtime.ray.session import ray_session

THRESHOLD, FULL_RATE_FROM, QUIET_RATE = 6.3109, 0.79, 0.27
"""The paper's detector."""


def shift_for(sensors: int) -> float:
    """The paper's shift, scaled as 1/√M so that a network of any size gathers evidence at the same pace."""
    return float(0.5 * (3 / sensors) ** 0.5)


def draw_rate() -> float:
    """One core's NumPy normal draws, at best: the unit of throughput."""
    generator, out, quickest = np.random.default_rng(0), np.empty(100_000), np.inf
    for _ in range(100):
        start = time.perf_counter()
        generator.standard_normal(out=out)
        quickest = min(quickest, time.perf_counter() - start)
    return out.size / quickest


def plain_mixture(readings: Floats, window: int = 200) -> Iterator[float]:
    """The statistic of `mixture` after each row of N(0, 1) readings, in plain NumPy."""
    chance, sums = readings.shape[1] ** -0.5, np.empty((0, readings.shape[1]))
    twice_lengths = 2.0 * np.arange(1, window + 1)[:, None]
    for row in readings:
        sums = np.vstack([row, sums[: window - 1] + row])
        evidence = np.log(1 - chance + chance * np.exp(sums * sums / twice_lengths[: len(sums)]))
        up = (evidence * (sums > 0)).sum(axis=1)
        yield max(up.max(), (evidence.sum(axis=1) - up).max())


class Mote:
    """One sensor in plain Python. To spare it a search, it is quiet between two fixed quantiles."""

    def __init__(self, seed: int, shift: float, low: float, high: float) -> None:
        self._random, self._shift, self._low, self._high = random.Random(seed), shift, low, high

    def sense(self, strategy: int) -> float | None:
        reading = self._random.gauss(0.0, 1.0)
        quiet = strategy > 0 and self._low < reading < self._high
        return None if quiet else self._shift * (reading - self._shift / 2)


@dataclass
class Center:
    """CuSum-AC in plain Python."""

    silence: float
    statistic: float = 0.0

    @property
    def strategy(self) -> int:
        return int(self.statistic < FULL_RATE_FROM)

    def close(self, heard: list[float | None]) -> None:
        proposed = max(0.0, self.statistic + sum(self.silence if llr is None else llr for llr in heard))
        if self.strategy:
            proposed = min(proposed, FULL_RATE_FROM)
        self.statistic = proposed if proposed < THRESHOLD else 0.0


def _design(sensors: int) -> tuple[Center, tuple[float, float, float]]:
    shift, edge = shift_for(sensors), float(norm.isf(QUIET_RATE / 2))
    quiet_after = norm.cdf(edge - shift) - norm.cdf(-edge - shift)
    return Center(float(np.log(quiet_after / (1 - QUIET_RATE)))), (shift, -edge, edge)


def simpy_rate(sensors: int) -> float:
    """A SimPy process for each sensor, which puts its packets in the fusion center's store."""
    slots, (center, rule) = max(200_000 // sensors, 2), _design(sensors)
    environment = simpy.Environment()
    inbox = simpy.Store(environment)

    def sensor(mote: Mote) -> Generator[simpy.Event, None, None]:
        while True:
            if (llr := mote.sense(center.strategy)) is not None:
                yield inbox.put(llr)
            yield environment.timeout(1)

    def fusion() -> Generator[simpy.Event, None, None]:
        yield environment.timeout(0.5)
        while True:
            center.close(inbox.items + [None] * (sensors - len(inbox.items)))
            inbox.items.clear()
            yield environment.timeout(1)

    for seed in range(sensors):
        environment.process(sensor(Mote(seed, *rule)))
    environment.process(fusion())
    start = time.perf_counter()
    environment.run(until=slots)
    return sensors * slots / (time.perf_counter() - start)


def actor_per_sensor_rate(sensors: int, slots: int = 200) -> float:
    """A Ray actor for each sensor, and a call for each sensor and slot."""
    with ray_session():
        import ray

        center, rule = _design(sensors)
        remote: Any = ray.remote(num_cpus=0)(Mote)
        motes = [remote.remote(seed, *rule) for seed in range(sensors)]
        ray.get([mote.sense.remote(0) for mote in motes])
        start = time.perf_counter()
        for _ in range(slots):
            center.close(ray.get([mote.sense.remote(center.strategy) for mote in motes]))
        return sensors * slots / (time.perf_counter() - start)
