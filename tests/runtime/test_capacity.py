"""The CPUs and memory of a process, read from files laid out as Linux does."""

import os
from types import SimpleNamespace

import psutil
import pytest

from testbed.runtime import capacity

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 CPUs and 100 GB, under the cgroups that it is called with."""
    monkeypatch.setattr(capacity, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def lay_out(membership, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in {"proc/self/cgroup": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


VERSION_2 = {
    "job/cpu.max": "450000 100000",
    "job/memory.max": 8 * GB,
    "job/memory.stat": f"anon {GB}\nfile {5 * GB}",
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
    "job/step/memory.stat": "anon 0",
}
VERSION_1 = {
    "cpu/cpu.cfs_quota_us": -1,
    "cpu/cpu.cfs_period_us": 100000,
    "cpu/job/cpu.cfs_quota_us": 300000,
    "cpu/job/cpu.cfs_period_us": 100000,
    "memory/job/memory.limit_in_bytes": 4 * GB,
    "memory/job/memory.stat": f"total_rss {GB}",
}


@pytest.mark.parametrize(
    ("membership", "files", "cpus", "gigabytes"),
    [
        ("0::/", {}, 64, 100),
        ("0::/job/step", VERSION_2, 4, 7),
        ("0::/other", VERSION_2, 64, 100),
        ("4:memory:/job\n3:cpu,cpuacct:/job\n0::/", VERSION_1, 3, 3),
        ("0::/named/as/on/the/host", {"cpu.max": "50000 100000"}, 1, 100),
    ],
)
def test_the_tightest_cgroup_binds(machine, membership, files, cpus, gigabytes):
    machine(membership, files)
    assert (capacity.usable_cpus(), capacity.free_bytes()) == (cpus, gigabytes * GB)


@pytest.mark.parametrize(
    ("variables", "cpus", "gigabytes"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "4096"}, 4, 16),
        ({"CPUS_ON_NODE": "16", "MEM_PER_NODE": "20480"}, 16, 20),
        ({"CPUS_PER_TASK": "128", "MEM_PER_NODE": "0"}, 64, 100),
        ({"CPUS_PER_TASK": "many", "MEM_PER_NODE": ""}, 64, 100),
    ],
)
def test_slurm_binds_where_no_cgroup_does(machine, monkeypatch, variables, cpus, gigabytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    held = psutil.Process().memory_info().rss if gigabytes < 100 else 0
    assert capacity.usable_cpus() == cpus
    assert capacity.free_bytes() == pytest.approx(gigabytes * GB - held, abs=2**24)
