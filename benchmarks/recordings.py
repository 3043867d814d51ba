"""How fitted detectors fare on public recordings and on simulated correlated readings.

    python -m benchmarks.recordings [public | simulated | reader | growth] [--data DIR]

Every recording is fitted with the same options. docs/fitting.md says where the files come from.
"""

import argparse
import time
from collections import deque
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy.signal import lfilter

from testbed.api.fit import fit
from testbed.api.replay import replay
from testbed.cli.printing import print_table
from testbed.core.arrays import Floats
from testbed.core.fusion_center import FusionCenter
from testbed.core.sensors import SensorBank
from testbed.results.episodes import spans
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario
from testbed.tables.options import ReadOptions
from testbed.tables.reader import open_recording

OPTIONS = {"shift": 3.0, "arlfa": 100_000.0, "rate": 0.1}
SKAB_TRAIN, MOTES_TRAIN = "1:400", "1:1500"
TEP_ONSET = 161
MOTE_EVENTS = {"1": 2344, "4": 2362}


@dataclass(frozen=True)
class Case:
    """One fitted detector on one file. Delays count the first changed row as 1."""

    name: str
    delay: int | None
    false_alarms: int
    false_episodes: int
    send_rate: float | None
    driver: str = "-"
    """The sensor behind the alarm that ends the delay."""

    def row(self) -> tuple[object, ...]:
        rate = "-" if self.send_rate is None else f"{self.send_rate:.3f}"
        return self.name, self.delay or "-", self.false_alarms, self.false_episodes, rate, self.driver


def judged(name: str, alarms: list[int], onset: float, send_rate: float | None) -> Case:
    false = [alarm for alarm in alarms if alarm < onset]
    delay = next((alarm - int(onset) + 1 for alarm in alarms if alarm >= onset), None)
    return Case(name, delay, len(false), len(spans(false)), send_rate)


def skab(data: Path, **options: Any) -> list[Case]:
    cases = []
    for path in sorted((data / "skab").glob("valve*.csv")):
        result = replay(
            fit(path, train=SKAB_TRAIN, **options).scenario, path, labels="anomaly", runtime="local"
        )
        assert result.labels
        score, alarm = result.labels, result.labels.events[0].alarm_slot
        driver = result.alarm_drivers[result.alarms.index(alarm)][0] if alarm else "-"
        figures = score.false_alarms, score.false_episodes, score.quiet_send_rate
        cases.append(Case(path.name, score.events[0].delay, *figures, driver))
    return cases


def tennessee_eastman(data: Path, **options: Any) -> list[Case]:
    scenario = fit(data / "tep/d00_te.dat", **options).scenario
    return [
        judged(path.name, replay(scenario, path, runtime="local").alarms, TEP_ONSET, None)
        for path in sorted((data / "tep").glob("d*_te.dat"))
        if path.name != "d00_te.dat"
    ]


def motes(data: Path, **options: Any) -> list[Case]:
    """The two events overlap, so an alarm counts for one only if it names a sensor of that mote."""
    path = data / "motes/single-hop.csv"
    result = replay(fit(path, train=MOTES_TRAIN, **options).scenario, path, labels="label", runtime="local")
    assert result.labels
    cases = []
    for mote, onset in MOTE_EVENTS.items():
        pairs = zip(result.alarms, result.alarm_drivers, strict=True)
        alarms = [alarm for alarm, names in pairs if any(name.startswith(f"{mote}/") for name in names)]
        cases.append(judged(f"mote {mote}", alarms, onset, result.labels.quiet_send_rate))
    return [
        *cases,
        Case("all motes, whole file", None, result.labels.false_alarms, result.labels.false_episodes, None),
    ]


def quiet_files(data: Path, **options: Any) -> list[Case]:
    cases = []
    for name, last in (
        ("skab/anomaly-free.csv", 400),
        ("skab/anomaly-free.csv", 3000),
        ("tep/d00_te.dat", 480),
        ("tep/d00_te.dat", 960),
    ):
        result = replay(fit(data / name, train=(1, last), **options).scenario, data / name, runtime="local")
        title = f"{Path(name).name}, fitted on {last:,} of {result.slots:,} rows"
        cases.append(judged(title, result.alarms, np.inf, result.send_rate))
    return cases


def public(data: Path, **options: Any) -> None:
    print("Options:", " ".join(f"--{key} {value:g}" for key, value in options.items()))
    print(f"Trained on: SKAB rows {SKAB_TRAIN}, all of d00_te.dat, mote readings {MOTES_TRAIN}")
    print("Send rates are those before the change. A valve run's false alarms include those after it.\n")
    cases = [
        case for source in (skab, tennessee_eastman, motes, quiet_files) for case in source(data, **options)
    ]
    header = "Recording", "Delay", "False alarms", "Episodes", "Send rate", "Found by"
    print_table([header, *map(Case.row, cases)])


def autoregressive(random: np.random.Generator, *shape: int, coefficient: float = 0.9) -> Floats:
    """Stationary AR(1) readings along the first axis."""
    noise = random.normal(size=shape)
    noise[0] /= np.sqrt(1 - coefficient**2)
    return np.asarray(lfilter([1.0], [1.0, -coefficient], noise, axis=0))


def kept_promise(scenario: Scenario, readings: Floats) -> tuple[float, float]:
    """The ARLFA and the send rate on quiet readings shaped (slots, copies, sensors), filters included."""
    network, trials = build_network(scenario), np.arange(readings.shape[1])
    bank, center = SensorBank(network, trials=trials), FusionCenter(network, trials)
    alarms = packets = 0
    for slot, row in enumerate(readings, 1):
        sent = bank.sense(slot, row)
        _, outcome = center.close(slot, sent)
        bank.hear(slot, outcome.feedback)
        alarms += int(outcome.alarm.sum())
        packets += int(sent.packets.send.sum())
    return len(readings) * trials.size / max(alarms, 1), packets / readings.size


def simulated(folder: Path, seeds: int = 9) -> None:
    print("\nAR(1) with coefficient 0.9, 10,000 training rows, --shift 2 --arlfa 2000 --rate 0.1\n")
    rows = []
    for sensors in (1, 4):
        figures = []
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            np.savetxt(folder / "ar.txt", autoregressive(random, 10_000, sensors))
            scenario = fit(folder / "ar.txt", shift=2, arlfa=2000, rate=0.1, seed=seed).scenario
            figures.append(kept_promise(scenario, autoregressive(random, 4000, 150, sensors)))
        (least, _), (arlfa, rate), (most, _) = np.quantile(figures, [0, 0.5, 1], axis=0)
        rows.append((sensors, f"{arlfa:,.0f}", f"{least:,.0f} to {most:,.0f}", f"{rate:.3f}"))
    print_table([("Sensors", "Median ARLFA", f"Range of {seeds} seeds", "Median send rate"), *rows])


def reader(folder: Path) -> None:
    print("\nReading CSV, beside numpy.loadtxt on the same file\n")
    rows = []
    for shape in ((300_000, 4), (300, 10_000)):
        values = np.random.default_rng(0).normal(size=shape).round(5)
        pyarrow.csv.write_csv(
            pa.table({f"s{at}": column for at, column in enumerate(values.T)}), folder / "a.csv"
        )
        start = time.process_time()
        with open_recording(folder / "a.csv") as recording:
            cells = sum(chunk.readings.size for chunk in recording.chunks(recording.columns))
        middle = time.process_time()
        np.loadtxt(folder / "a.csv", delimiter=",", skiprows=1)
        ratio = (middle - start) / (time.process_time() - middle)
        rows.append((f"{shape[0]:,} x {shape[1]:,}", f"{cells / (middle - start) / 1e6:.1f}", f"{ratio:.1f}"))
    print_table([("Rows x columns", "Million cells a second", "Time over loadtxt's"), *rows])


def write_log(path: Path, rows: int) -> None:
    """Four sensors that report once a second, out of step. Without a suffix, the rows are shuffled CSV."""
    random = np.random.default_rng(0)
    times = (1.7e9 + np.arange(rows) // 4 + random.uniform(-0.2, 0.2, rows)).round(3)
    order = np.argsort(times) if path.suffix else random.permutation(rows)
    cells = zip(times[order], order % 4, random.normal(size=rows).round(3), strict=True)
    with path.open("w") as file:
        if path.suffix == ".jsonl":
            file.writelines(f'{{"time": {t}, "sensor": "s{m}", "value": {x}}}\n' for t, m, x in cells)
        else:
            file.write("time,sensor,value\n")
            file.writelines(f"{t},s{m},{x}\n" for t, m, x in cells)


def cost_of_reading(path: Path) -> tuple[float, float]:
    """CPU seconds, and this process's peak memory in MB."""
    start = time.process_time()
    with open_recording(path, ReadOptions(period="1s")) as recording:
        deque(recording.chunks(recording.columns), maxlen=0)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return time.process_time() - start, int(peak.split()[1]) / 1e3


def growth(folder: Path, rows: int = 100_000) -> None:
    print(f"\nReading with --period: {10 * rows:,} rows over {rows:,}, each in a new process\n")
    table = []
    for title, name in (("CSV", "log.csv"), ("CSV, shuffled", "log"), ("JSON Lines", "log.jsonl")):
        costs = []
        for count in (rows, 10 * rows):
            write_log(folder / name, count)
            with get_context("spawn").Pool(1) as pool:
                costs.append(pool.apply(cost_of_reading, [folder / name]))
        (short, small), (long, large) = costs
        table.append((title, f"{10 * rows / long:,.0f}", f"{long / short:.1f}", f"{large / small:.2f}"))
    print_table([("Form", "Rows a second", "Time ratio", "Peak memory ratio"), *table])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "part", nargs="?", choices=("public", "simulated", "reader", "growth"), help="default: all"
    )
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data"), help="holds skab/, tep/ and motes/"
    )
    for name, value in OPTIONS.items():
        parser.add_argument(f"--{name}", type=float, default=value)
    given = parser.parse_args()
    if given.part in (None, "public"):
        if given.data.is_dir():
            public(given.data, shift=given.shift, arlfa=given.arlfa, rate=given.rate)
        else:
            print(f"Skipping the public recordings: {given.data} is absent. Name their folder with --data.")
    with TemporaryDirectory() as folder:
        if given.part in (None, "simulated"):
            simulated(Path(folder))
        if given.part in (None, "reader"):
            reader(Path(folder))
        if given.part in (None, "growth"):
            growth(Path(folder))


if __name__ == "__main__":
    main()
