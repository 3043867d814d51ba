"""The runtimes' speed and memory against their targets, as ratios within this run. Exits 1 on a miss."""

import sys
import time
import tomllib

from benchmarks.baselines import actor_per_sensor_rate, draw_rate, simpy_rate
from benchmarks.scaling_runs import idle_ray, measure, scenario_text
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario


def set_up_seconds(sensors: int) -> float:
    start = time.perf_counter()
    build_network(Scenario(**tomllib.loads(scenario_text(sensors))))
    return time.perf_counter() - start


def report(what: str, figure: float, least: float | None = None, most: float | None = None) -> bool:
    met = (least is None or figure >= least) and (most is None or figure <= most)
    target = f"at least {least}" if least else f"at most {most}" if most else ""
    print(f"{what:<62}{figure:>10.3g}  {target}{'' if met else ': MISSED'}", flush=True)
    return met


def main() -> int:
    draws, (ray_seconds, ray_mb) = draw_rate(), idle_ray()
    print(f"One core draws {draws / 1e6:.0f} M a second. Ray takes {ray_seconds:.1f} s and {ray_mb:.0f} MB.")
    report("SimPy, 10,000 sensors / draw rate", simpy_rate(10_000) / draws)
    report("A Ray call for each of 3 sensors / draw rate", actor_per_sensor_rate(3) / draws)
    small = measure(10_000, 2, "packet").sensor_slots_per_second
    met = [
        report("packet, 10,000 sensors / draw rate", small / draws, least=0.04),
        report("Setting up 10,000 sensors / Ray's start-up", set_up_seconds(10_000) / ray_seconds, most=1),
    ]
    for fidelity, least in (("packet", 0.15), ("block", 1.0)):
        large, huge = (measure(sensors, 2, fidelity) for sensors in (100_000, 1_000_000))
        growth = large.sensor_slots_per_second / huge.sensor_slots_per_second
        million = f"{fidelity}, 1,000,000 sensors:"
        met += [
            report(f"{fidelity}, 100,000 sensors / draw rate", large.sensor_slots_per_second / draws, least),
            report(f"{million} cost of each / that at 100,000", growth, most=1.3),
            report(f"{million} start-up / Ray's", huge.startup_seconds / ray_seconds, most=5),
            report(f"{million} GB above an idle Ray", (huge.peak_mb - ray_mb) / 1000, most=2),
        ]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
