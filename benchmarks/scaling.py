"""Sweep the number of sensors and actors in both fidelities. Writes scaling.csv and scaling.png."""

import argparse
import csv
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.baselines import actor_per_sensor_rate, draw_rate, simpy_rate
from benchmarks.scaling_runs import Run, idle_ray, measure
from testbed.report.chart import BLUE, GREEN, GREY, ORANGE, RED
from testbed.report.figures import styled

PANELS = {
    "sensor_slots_per_second": "Sensor-slots a second",
    "slot_ms": "Time for a slot (ms)",
    "latency_p50_ms": "Median latency of a sample (ms)",
    "packets_per_slot": "Packets (lower) and bytes a slot",
    "startup_seconds": "Start-up and shut-down (s)",
    "peak_mb": "Peak memory of all processes (MB)",
}
COLOURS = {"packet": BLUE, "block": ORANGE}
DASHES = (":", "-", "--", "-.")


@dataclass(frozen=True)
class Baselines:
    draw: float
    simpy: dict[int, float]
    actor_per_sensor: dict[int, float]
    ray_seconds: float
    ray_mb: float

    @classmethod
    def measure(cls, sizes: Sequence[int]) -> "Baselines":
        # Beyond these sizes the two designs only run out of memory.
        simpy = {size: simpy_rate(size) for size in sizes if size <= 100_000}
        actors = {size: actor_per_sensor_rate(size) for size in (1, 3, 10)}
        return cls(draw_rate(), simpy, actors, *idle_ray())


def write_table(runs: Sequence[Run], path: Path) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([[field.name for field in fields(Run)], *map(astuple, runs)])


def plot(runs: Sequence[Run], baselines: Baselines, path: Path) -> None:
    with styled():
        drawn = Figure((13, 7.5), layout="constrained")
        panels = dict(zip(PANELS, drawn.subplots(2, 3).flat, strict=True))
        for name, axes in panels.items():
            _curves(axes, runs, name)
            axes.set(title=PANELS[name], xlabel="Sensors", xscale="log")
            if name in ("startup_seconds", "peak_mb"):
                axes.set_ylim(bottom=0)
            else:
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(_short)
                axes.yaxis.set_minor_formatter(lambda *_: "")
            axes.xaxis.set_major_formatter(_short)
        _curves(panels["packets_per_slot"], runs, "bytes_per_slot")
        speed = panels["sensor_slots_per_second"]
        speed.axhline(baselines.draw, color=GREY, label="one core's NumPy draws; an idle Ray")
        speed.plot(*zip(*baselines.simpy.items(), strict=True), "s-", color=GREEN, label="SimPy")
        per_sensor = zip(*baselines.actor_per_sensor.items(), strict=True)
        speed.plot(*per_sensor, "s-", color=RED, label="a Ray call for each sensor")
        panels["startup_seconds"].axhline(baselines.ray_seconds, color=GREY)
        panels["peak_mb"].axhline(baselines.ray_mb, color=GREY)
        drawn.legend(*speed.get_legend_handles_labels(), loc="outside lower center", ncols=5)
        drawn.savefig(path, dpi=130)


def _curves(axes: Any, runs: Sequence[Run], name: str) -> None:
    for fidelity, (n, actors) in product(COLOURS, enumerate(sorted({run.actors for run in runs}))):
        own = [run for run in runs if (run.fidelity, run.actors) == (fidelity, actors)]
        if points := [(run.sensors, getattr(run, name)) for run in own if getattr(run, name)]:
            style = {"color": COLOURS[fidelity], "linestyle": DASHES[n % len(DASHES)], "marker": "."}
            label = f"{fidelity}, " + (f"{actors} actor{'s' * (actors > 1)}" if actors else "one process")
            axes.plot(*zip(*points, strict=True), **style, label=label)


def _short(value: float, _: object) -> str:
    scale, unit = next(((s, u) for s, u in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if value >= s), (1, ""))
    return f"{value / scale:g}{unit}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", default=[10**power for power in range(7)])
    parser.add_argument("--actors", type=int, nargs="+", default=[0, 2], help="0 is one process")
    parser.add_argument("--out", type=Path, default=Path("out/scaling"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    baselines, runs = Baselines.measure(options.sensors), []
    print(baselines)
    for sensors, actors, fidelity in product(options.sensors, options.actors, COLOURS):
        if actors <= sensors:
            runs.append(run := measure(sensors, actors, fidelity))
            share = run.sensor_slots_per_second / baselines.draw
            print(f"{sensors:>9,} sensors, {actors} actors, {fidelity:<6} {share:.3g} of the draw rate")
            write_table(runs, options.out / "scaling.csv")
    plot(runs, baselines, options.out / "scaling.png")
    print(f"The table and the plot are in {options.out}.")


if __name__ == "__main__":
    main()
