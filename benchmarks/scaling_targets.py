"""The runtimes' speed and memory against their targets, as ratios within this run. Exits 1 on a miss."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from math import inf
from statistics import median
from typing import NamedTuple

from benchmarks.baselines import actor_per_sensor_rate, draw_rate, simpy_rate
from benchmarks.scaling_runs import idle_ray, measure


class Target(NamedTuple):
    what: str
    least: float = 0
    most: float = inf


def one_round() -> Iterator[tuple[Target, float]]:
    draws, (ray_seconds, ray_mb) = draw_rate(), idle_ray()
    yield Target("One core's draws, millions a second"), draws / 1e6
    yield Target("Ray's start-up and shut-down, seconds"), ray_seconds
    yield Target("SimPy, 10,000 sensors / draw rate"), simpy_rate(10_000) / draws
    yield Target("A Ray call for each of 3 sensors / draw rate"), actor_per_sensor_rate(3) / draws
    for fidelity, least in (("packet", 0.25), ("block", 0)):
        for actors, where in ((2, "2 actors"), (0, "one process")):
            speed = measure(10_000, actors, fidelity).sensor_slots_per_second
            yield (
                Target(f"{fidelity}, 10,000 sensors, {where} / draw rate", least * (actors > 0)),
                speed / draws,
            )
    for law in ("lognormal", "Student-t"):
        run, which = measure(100_000, 0, "block", law), f"100,000 {law} sensors, one process:"
        yield Target(f"{which} block / draw rate", 0.15), run.sensor_slots_per_second / draws
        yield Target(f"{which} start-up / Ray's", most=5), run.startup_seconds / ray_seconds
    for fidelity, least in (("packet", 0.15), ("block", 5)):
        large, huge = (measure(sensors, 2, fidelity) for sensors in (100_000, 1_000_000))
        speed, million = large.sensor_slots_per_second, f"{fidelity}, 1,000,000 sensors:"
        alone = measure(100_000, 0, fidelity).sensor_slots_per_second
        yield Target(f"{fidelity}, 100,000 sensors, 2 actors / draw rate", least), speed / draws
        yield Target(f"{fidelity}, 100,000 sensors, one process / draw rate"), alone / draws
        yield Target(f"{million} cost of each / at 100,000", most=1.3), speed / huge.sensor_slots_per_second
        yield Target(f"{million} start-up / Ray's", most=5), huge.startup_seconds / ray_seconds
        yield Target(f"{million} GB above an idle Ray", most=2), (huge.peak_mb - ray_mb) / 1000


def report(target: Target, figures: list[float]) -> bool:
    what, least, most = target
    met = least <= median(figures) <= most
    bound = f"at least {least}" if least else f"at most {most}" if most < inf else ""
    spread = f"({min(figures):.3g} to {max(figures):.3g})"
    print(f"{what:<60}{median(figures):>9.3g} {spread:<23}{bound}{'' if met else ': MISSED'}")
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    figures: dict[Target, list[float]] = defaultdict(list)
    for _ in range(rounds):
        for target, figure in one_round():
            figures[target].append(figure)
    print(f"The median of {rounds} rounds, and their range:")
    met = [report(*entry) for entry in figures.items()]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
