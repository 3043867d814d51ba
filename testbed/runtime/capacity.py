"""Refusing at once what cannot fit in memory. The sizes are rounded up from benchmarks.scaling's peaks."""

from contextlib import suppress
from pathlib import Path

import psutil

from testbed.errors import InputError
from testbed.scenario.model import Scenario, source_of

ACTOR_BYTES = 140 * 2**20
"""A Python process with Ray, NumPy, SciPy and Numba loaded, less what such processes share."""

SENSOR_BYTES = 300
STRATEGY_BYTES = 125
"""More for each sensor and strategy."""

_CGROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def free_bytes() -> int:
    """The memory left on this machine, or in this container."""
    free = psutil.virtual_memory().available
    for limit, statistics, held in _CGROUPS:
        with suppress(OSError, ValueError, KeyError):  # another version of cgroups, or the limit is "max"
            usage = dict(line.split() for line in Path("/sys/fs/cgroup", statistics).read_text().splitlines())
            free = min(free, int(Path("/sys/fs/cgroup", limit).read_text()) - int(usage[held]))
    return int(free)


def check_scenario_fits(scenario: Scenario, beside_actors: bool) -> None:
    """The driver holds the whole network. Actors on the same machine hold it once more."""
    sensors = sum(group.count for group in scenario.sensors)
    strategies = 1 + len(getattr(scenario.detector, "levels", None) or ())
    each, free = (SENSOR_BYTES + STRATEGY_BYTES * strategies) * (1 + beside_actors), free_bytes()
    if sensors * each > free:
        raise InputError(
            f"{source_of(scenario)}: {sensors:,} sensors {_shortfall(sensors * each, free)}. "
            f"Lower count to {free // each:,} or fewer, or use a larger machine."
        )


def check_actors_fit(actors: int, free: float) -> None:
    if actors * ACTOR_BYTES > free:
        raise InputError(
            f"{actors:,} actors {_shortfall(actors * ACTOR_BYTES, free)}. "
            "Lower --actors: one actor can host a million sensors."
        )


def _shortfall(needed: float, free: float) -> str:
    return f"need about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free"
