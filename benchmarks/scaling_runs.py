"""One measured `testbed run`, from a cold start in a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.baselines import FULL_RATE_FROM, QUIET_RATE, THRESHOLD, shift_for
from testbed.core.network import Network
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario

SCENARIO = """
[[sensors]]
name = "mote"
count = {sensors}
f0 = {{ {law} }}
f1 = {{ {law}, {moved} = {{ from = {least}, to = {most} }} }}

[detector]
threshold = {threshold}
levels = [{{ below = {below}, rate = {rate} }}]
"""

LAWS = {
    "normal": ('dist = "norm"', "loc", 0),
    "lognormal": ('dist = "lognorm", s = { from = 0.5, to = 1.0 }', "scale", 1),
    "Student-t": ('dist = "t", df = { from = 3, to = 10 }', "loc", 0),
}
"""Each one's keys, the key that the change moves, and where from."""

IDLE_RAY = """
import sys, time
from testbed.runtime.ray.session import ray_session
with ray_session():
    time.sleep(float(sys.argv[1]))
"""


@dataclass(frozen=True)
class Run:
    sensors: int
    actors: int
    """0 for one process."""
    fidelity: str
    slots: int
    sensor_slots_per_second: float
    slot_ms: float
    latency_p50_ms: float | None
    latency_p99_ms: float | None
    packets_per_slot: float
    bytes_per_slot: float
    startup_seconds: float
    """All of the command's time outside its slots, shutting down included."""
    peak_mb: float


def scenario_text(sensors: int, law: str = "normal") -> str:
    """Sensors that all differ, and no change."""
    shift, (keys, moved, start) = shift_for(sensors), LAWS[law]
    laws = {"law": keys, "moved": moved, "least": start + 0.5 * shift, "most": start + 1.5 * shift}
    return SCENARIO.format(
        sensors=sensors, **laws, threshold=THRESHOLD, below=FULL_RATE_FROM, rate=QUIET_RATE
    )


def network_of(sensors: int, law: str = "normal") -> Network:
    return build_network(Scenario(**tomllib.loads(scenario_text(sensors, law))))


def measure(sensors: int, actors: int, fidelity: str, law: str = "normal") -> Run:
    # Enough for a second or two.
    slots = int(1e9 / (sensors + 1000) if fidelity == "block" else 1.2e8 / (sensors + 15_000))
    slots //= 1 if law == "normal" else 30
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scaling.toml")
        path.write_text(scenario_text(sensors, law))
        options = [
            f"--slots={slots}",
            f"--fidelity={fidelity}",
            f"--actors={actors}" if actors else "--runtime=local",
        ]
        output, wall, peak_mb = _watch("-m", "testbed", "run", str(path), "--json", *options)
    result = json.loads(output)
    seconds, latency = result["seconds"], result["latency_ms"] or {}
    return Run(
        sensors=sensors,
        actors=actors,
        fidelity=fidelity,
        slots=slots,
        sensor_slots_per_second=sensors * slots / seconds,
        slot_ms=1000 * seconds / slots,
        latency_p50_ms=latency.get("p50"),
        latency_p99_ms=latency.get("p99"),
        packets_per_slot=result["packets"]["sent"] / slots,
        bytes_per_slot=result["packets"]["bytes"] / slots,
        startup_seconds=wall - seconds,
        peak_mb=peak_mb,
    )


def idle_ray(seconds: float = 2.0) -> tuple[float, float]:
    """The seconds to start and stop the embedded Ray with nothing on it, and its megabytes."""
    _, wall, peak_mb = _watch("-c", IDLE_RAY, str(seconds))
    return wall - seconds, peak_mb


def _watch(*arguments: str) -> tuple[str, float, float]:
    """Python's output, its wall time, and the peak megabytes of it and all its descendants."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True) as process:
        while True:
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(timeout=1)  # looking more often slows the run
                break
            peak = max(peak, _tree_bytes(psutil.Process(process.pid)))
    if process.returncode:
        raise SystemExit(f"A measured run ended with code {process.returncode}.")
    return output, time.perf_counter() - start, peak / 1e6


def _tree_bytes(root: psutil.Process) -> int:
    """Pages that processes share count once, where the system can tell."""
    total = 0
    for process in (root, *root.children(recursive=True)):
        with suppress(psutil.Error):
            memory = process.memory_full_info()
            total += getattr(memory, "pss", memory.rss)
    return total
