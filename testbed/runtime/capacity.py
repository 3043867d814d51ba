"""The CPUs and memory that this process was given, and refusing at once what cannot fit in them.

The sizes are rounded up from benchmarks.scaling's peaks.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import psutil

from testbed.errors import InputError
from testbed.scenario.model import Scenario, source_of

ACTOR_BYTES = 140 * 2**20
"""A Python process with Ray, NumPy, SciPy and Numba loaded, less what such processes share."""

SENSOR_BYTES = 300
STRATEGY_BYTES = 125
"""More for each sensor and strategy."""

_ROOT = Path("/")

_MEMORY_FILES = (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss"))
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
"""In versions 2 and 1 of cgroups. With no limit, a file is missing or holds "max" or -1."""


def usable_cpus() -> int:
    """The CPUs that this process may keep busy, by its affinity, its cgroups and its Slurm job."""
    limits = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1, _slurm_cpus()]
    for group, files in product(_cgroups("cpu"), _CPU_FILES):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in files).split())
            if quota > 0:
                limits.append(max(quota // period, 1))
    return min(filter(None, limits))


def free_bytes() -> int:
    """The memory left on this machine, in this process's cgroups and in its Slurm job."""
    limits = [psutil.virtual_memory().available]
    for group, (limit, held) in product(_cgroups("memory"), _MEMORY_FILES):
        with suppress(OSError, ValueError, KeyError):
            usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            limits.append(int((group / limit).read_text()) - int(usage[held]))
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm_cpus():
        limits.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    return max(int(min(limits)), 0)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, since a limit on any of them binds."""
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                mount = _ROOT / "sys/fs/cgroup" / (controllers and controller)
                yield from (mount / level for level in (group, *group.parents))


def _slurm_cpus() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def _slurm(name: str) -> int:
    """0 where Slurm sets no such limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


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
