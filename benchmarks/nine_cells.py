"""running-sums against the published delays for 100 sensors, and its speed and memory.

    python -m benchmarks.nine_cells [cells] [sizes] [speed] [memory]

It exits with 1 if a target is missed. docs/schemes.md holds the results.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from math import ceil, inf
from pathlib import Path

import numpy as np

import testbed
from benchmarks.baselines import plain_mixture
from benchmarks.scaling_runs import _watch
from testbed import Scenario
from testbed.analysis.metrics import Estimate
from testbed.analysis.simulation.threshold import ThresholdCurve
from testbed.analysis.simulation.trials import run_trials
from testbed.scenario.build import build_network

ARLFA = 5000
REACHED = (5, 10, 100)
PUBLISHED = {2.0: (11.9, 14.5, 19.4), 1.0: (42.0, 51.5, 74.4), 0.5: (163.7, 194.4, 287.9)}
"""By norm: the best of ocd, Xie-Siegmund, Chan and Mei, at full rate. Table 2.5 of Yudong Chen's thesis."""
FRESH_SEED = 987_654_321
FALSE_ALARMS = 400
DELAY_TRIALS = 1000


def network_of(size: int, **tables: object) -> Scenario:
    """f1 tells running-sums only that the change is a shift."""
    group = {"name": "mote", "count": size, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
    return Scenario(sensors=[group], **tables)


def delay(scenario: Scenario, norm: float, reached: int, trials: int) -> Estimate:
    network = build_network(scenario.replace(change={"norm": norm, "sensors": reached}))
    return run_trials(network, range(trials), change_slot=1, max_slots=20_000).delay()


def verdict(what: str, met: bool) -> bool:
    print(f"{'ok    ' if met else 'MISSED'} {what}", flush=True)
    return met


def cells() -> Iterator[bool]:
    """One design for each column, from the ARLFA and the rate alone."""
    columns: dict[str, dict[float, list[Estimate]]] = {}
    for rate, loss in ((0.1, 0.0), (0.1, 0.2), (0.02, 0.0)):
        name = f"Rate {rate}" + (f", loss {loss}" if loss else "")
        asked = network_of(100, link={"loss": loss})
        designed = testbed.design(
            asked, scheme="running-sums", arlfa=ARLFA, rate=rate, runtime="local"
        ).scenario
        fresh = designed.replace(seed=FRESH_SEED)
        quiet = run_trials(build_network(fresh), range(FALSE_ALARMS), change_slot=None, max_slots=2 * ARLFA)
        arlfa, sent = quiet.arlfa(), quiet.send_rate().value
        print(f"{name}: {designed.to_dict()['detector']}")
        yield verdict(f"ARLFA {arlfa.value:,.0f} ± {arlfa.error:.0f}", arlfa.value + 2 * arlfa.error >= ARLFA)
        yield verdict(f"send rate {sent:.4f}", sent <= rate)
        columns[name] = {n: [delay(fresh, n, k, DELAY_TRIALS) for k in REACHED] for n in PUBLISHED}

    print(f"\n| Norm | Sensors reached | Published | {' | '.join(columns)} |")
    for norm, row in PUBLISHED.items():
        for k, reached in enumerate(REACHED):
            found = (f"{c[norm][k].value:.1f} ± {c[norm][k].error:.1f}" for c in columns.values())
            print(f"| {norm:g} | {reached} | {row[k]} | {' | '.join(found)} |")
    ideal, lossy, sparing = (np.array(list(column.values()))[..., 0] for column in columns.values())
    published = np.array(list(PUBLISHED.values()))
    for what, ratios, most in (
        ("norm 2, to published", (ideal / published)[0], 1.1),
        ("norms 1 and 0.5, to published", (ideal / published)[1:], 1.0),
        ("loss 0.2, to the ideal link", lossy / ideal, 1.15),
        ("rate 0.02 at norm 1, to published", (sparing / published)[1], 1.12),
    ):
        yield verdict(f"{what}: at most {ratios.max():.3f} times; target {most}", ratios.max() <= most)


def sizes() -> Iterator[bool]:
    """Against `mixture` on other networks, at an ARLFA of 500 and a norm of 1."""
    for size in (10, 400):
        delays = []
        for scheme in ("running-sums", "mixture"):
            detector = {"scheme": scheme, "threshold": 1e6}
            network = build_network(network_of(size, detector=detector))
            quiet = run_trials(network, range(150), change_slot=None, max_slots=1000, peaks=True)
            threshold = ThresholdCurve(quiet).meeting(500).threshold
            tuned = network_of(size, detector=detector | {"threshold": threshold}, seed=FRESH_SEED)
            delays.append([delay(tuned, 1.0, k, 300).value for k in (1, ceil(size**0.5), size)])
        shown = ", ".join(f"{ours:.1f} against {theirs:.1f}" for ours, theirs in zip(*delays, strict=True))
        worst = np.divide(delays[0], delays[1]).max()
        yield verdict(f"{size} sensors; one, √M, all reached: {shown}", worst <= 1.1)


def speed() -> Iterator[bool]:
    """In CPU time, the best of three turns each."""
    network = build_network(network_of(100, detector={"scheme": "running-sums", "threshold": 1e6}))
    readings, (trials, slots) = np.random.default_rng(0).normal(size=(3000, 100)), (100, 3000)
    ours = theirs = inf
    for _ in range(3):
        start = time.process_time()
        run_trials(network, range(trials), change_slot=None, max_slots=slots)
        middle = time.process_time()
        done = sum(1 for _ in plain_mixture(readings))
        ours = min(ours, (middle - start) / (trials * slots))
        theirs = min(theirs, (time.process_time() - middle) / done)
    rates = f"{1 / ours:,.0f} slots a second, and mixture in plain NumPy {1 / theirs:,.0f}"
    yield verdict(f"{rates}: {theirs / ours:.1f} times; target 20", theirs / ours >= 20)


def memory() -> Iterator[bool]:
    """Of the command and all of Ray's processes, once every window is in use."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.toml")
        network_of(100_000, detector={"scheme": "running-sums", "threshold": 12}).save(path)
        output, _, megabytes = _watch("-m", "testbed", "run", str(path), "--slots=1100", "--json")
    result = json.loads(output)
    pace = f"{result['slots'] / result['seconds']:.0f} slots a second, {len(result['alarms'])} false alarms"
    yield verdict(f"100,000 sensors on Ray: {megabytes:,.0f} MB; target 2,000. {pace}", megabytes < 2000)


PARTS = {"cells": cells, "sizes": sizes, "speed": speed, "memory": memory}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    verdicts = [met for name in sys.argv[1:] or PARTS for met in PARTS[name]()]
    sys.exit(not all(verdicts))
