"""The runtimes' speed and memory against their targets, as ratios within this run. Exits 1 on a miss."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from math import inf
from statistics import median
from typing import NamedTuple

from benchmarks.baselines import actor_per_sensor_rate, draw_rate, simpy_rate
from benchmarks.scaling_runs import idle_ray, measure, network_of

ROUNDS = 5


class Target(NamedTuple):
    what: str
    least: float = 0
    most: float = inf


@cache
def set_up_seconds(sensors: int) -> float:
    """Timed once: a second time would find SciPy and the kernels loaded, which no command does."""
    start = time.perf_counter()
    network_of(sensors)
    return time.perf_counter() - start


def one_round() -> Iterator[tuple[Target, float]]:
    draws, (ray_seconds, ray_mb) = draw_rate(), idle_ray()
    yield Target("One core's draws, millions a second"), draws / 1e6
    yield Target("Ray's start-up and shut-down, seconds"), ray_seconds
    yield Target("SimPy, 10,000 sensors / draw rate"), simpy_rate(10_000) / draws
    yield Target("A Ray call for each of 3 sensors / draw rate"), actor_per_sensor_rate(3) / draws
    small = measure(10_000, 2, "packet").sensor_slots_per_second
    yield Target("packet, 10,000 sensors / draw rate", 0.04), small / draws
    yield Target("Setting up 10,000 sensors / Ray's start-up", most=1), set_up_seconds(10_000) / ray_seconds
    for fidelity, least in (("packet", 0.15), ("block", 1.0)):
        large, huge = (measure(sensors, 2, fidelity) for sensors in (100_000, 1_000_000))
        speed, million = large.sensor_slots_per_second, f"{fidelity}, 1,000,000 sensors:"
        yield Target(f"{fidelity}, 100,000 sensors / draw rate", least), speed / draws
        yield Target(f"{million} cost of each / at 100,000", most=1.3), speed / huge.sensor_slots_per_second
        yield Target(f"{million} start-up / Ray's", most=5), huge.startup_seconds / ray_seconds
        yield Target(f"{million} GB above an idle Ray", most=2), (huge.peak_mb - ray_mb) / 1000


def report(target: Target, figures: list[float]) -> bool:
    what, least, most = target
    met = least <= median(figures) <= most
    bound = f"at least {least}" if least else f"at most {most}" if most < inf else ""
    spread = f"({min(figures):.3g} to {max(figures):.3g})"
    print(f"{what:<56}{median(figures):>9.3g} {spread:<23}{bound}{'' if met else ': MISSED'}")
    return met


def main() -> int:
    figures: dict[Target, list[float]] = defaultdict(list)
    for _ in range(ROUNDS):
        for target, figure in one_round():
            figures[target].append(figure)
    print(f"The median of {ROUNDS} rounds, and their range:")
    sendings = [report(*entry) for entry in figures.items()]
    return not all(sendings)


if __name__ == "__main__":
    sys.exit(main())
