"""How `fit --learn` fares on labelled recordings, beside its peers, and on simulated readings.

    python -m benchmarks.learning [public | simulated] [--data DIR] [--plain]

Every fit has `--rate 0.1` and no other option. docs/learning.md gives the rules of scoring.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks.recordings import motes, tennessee_eastman
from testbed.api.fit import fit
from testbed.api.replay import replay
from testbed.cli.printing import print_table
from testbed.core.arrays import Floats, Mask
from testbed.core.copies import Copies
from testbed.recordings.scoring import Scorer
from testbed.results.episodes import EPISODE_GAP, spans
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario
from testbed.tables.reader import open_recording

RATE, ARLFA = 0.1, 10_000
SETS = {
    "NAB, real": ("nab/*.csv", 0.15, ("20 of 27", "0.50", "1.0%")),
    "NAB, daily": ("nab/daily/*.csv", 0.15, ("3 of 4", "0.25", "1.0%")),
    "SKAB": ("skab/[vo]*.csv", 400, ("14 of 15", "1.20", "5.0%")),
}
"""The files, the share or number of rows to train on, and the target."""
PEERS = {"ARTime": ("26 of 27", "0.65"), "Numenta": ("23 of 27", "0.57"), "contextOSE": ("22 of 27", "0.23")}
"""NAB's own stored results on its real series, scored by the same rules. They are not run here."""


@dataclass(frozen=True)
class Tally:
    found: int
    events: int
    false_per_1000: float
    flood: float
    send_rate: float

    def row(self) -> tuple[str, ...]:
        found = f"{self.found} of {self.events}"
        return found, f"{self.false_per_1000:.2f}", f"{self.flood:.1%}", f"{self.send_rate:.3f}"


def labels_of(path: Path) -> Mask:
    with open_recording(path, whole=True) as recording:
        chunks = recording.chunks(recording.columns, "anomaly")
        return np.concatenate([np.asarray(chunk.labels) for chunk in chunks])


def tally(paths: Sequence[Path], train: float, learn: bool = True) -> Tally:
    """Each file is replayed from its first row, and only the rows after the training rows are scored."""
    totals, rates = np.zeros(5), []
    for path in paths:
        labels = labels_of(path)
        trained = int(train * len(labels) if train < 1 else train)
        scenario = fit(path, train=(1, trained), learn=learn, rate=RATE).scenario
        result, scorer = replay(scenario, path, runtime="local"), Scorer(1)
        scorer.add(labels[trained:], np.zeros(len(labels) - trained, np.int64))
        score = scorer.score([slot - trained for slot in result.alarms if slot > trained], EPISODE_GAP)
        quiet = np.count_nonzero(np.convolve(labels, np.ones(EPISODE_GAP))[trained : len(labels)] == 0)
        events = len(score.events)
        totals += np.array(
            [events - score.missed, events, score.false_episodes, (score.flood or 0) * quiet, quiet]
        )
        rates.append(result.send_rate)
    found, of, false, flooded, rows = totals.tolist()
    return Tally(int(found), int(of), 1000 * false / rows, flooded / rows, float(np.median(rates)))


def public(data: Path, learn: bool) -> None:
    rows: list[tuple[str, ...]] = [
        ("Files", "Detector", "Found", "False episodes in 1,000", "Flood", "Median send rate")
    ]
    for name, (pattern, train, target) in SETS.items():
        figures = tally(sorted(data.glob(pattern)), train, learn).row()
        rows += [(name, "fit --learn" if learn else "fit", *figures), ("", "target", *target, "0.150")]
        rows += [("", peer, *known, "-", "1") for peer, known in PEERS.items() if name == "NAB, real"]
    print_table(rows)
    print()
    cases = [*tennessee_eastman(data, learn=learn, rate=RATE), *motes(data, learn=learn, rate=RATE)[:2]]
    delays = [(case.name, case.delay or "missed", case.false_episodes) for case in cases]
    print_table([("Recording", "Delay", "False episodes before"), *delays])


@dataclass(frozen=True)
class Plant:
    """Quiet readings whose noise has a standard deviation of 1."""

    cycle: float = 0.0
    drift: float = 0.0
    memory: float = 0.0
    heavy_tails: bool = False

    def readings(self, random: np.random.Generator, slots: int, copies: int) -> Floats:
        shape, slot = (slots, copies), np.arange(slots)[:, None]
        shocks = random.standard_t(3, shape) / np.sqrt(3) if self.heavy_tails else random.normal(size=shape)
        noise = lfilter([np.sqrt(1 - self.memory**2)], [1, -self.memory], shocks, axis=0)
        return np.asarray(noise + self.cycle * np.sin(2 * np.pi * slot / 288) + self.drift * slot)


PLANTS = {
    "Normal noise": Plant(),
    "A cycle of 288 slots, ± 4": Plant(cycle=4),
    "A drift of 1 in 2,000 slots": Plant(drift=1 / 2000),
    "AR(1) of 0.7": Plant(memory=0.7),
    "AR(1) of 0.9": Plant(memory=0.9),
    "Student's t, 3 degrees": Plant(heavy_tails=True),
    "All together, AR(1) of 0.7": Plant(4, 1 / 2000, 0.7, True),
    "All together, AR(1) of 0.9": Plant(4, 1 / 2000, 0.9, True),
}


def alarms_of(scenario: Scenario, readings: Floats) -> tuple[Mask, Floats]:
    """One sensor's alarms on readings shaped (slots, copies), and each copy's send rate."""
    copies = Copies(build_network(scenario), np.arange(readings.shape[1]))
    alarms, packets = np.zeros(readings.shape, bool), np.zeros(readings.shape[1])
    for slot, row in enumerate(readings[..., None]):
        sent, _, outcome = copies.step(slot + 1, row)
        alarms[slot] = outcome.alarm
        packets += sent.packets.send[:, 0]
    return alarms, packets / len(readings)


def in_service(plant: Plant, slots: int, copies: int, seed: int = 0) -> tuple[int, float, float]:
    """False episodes in `copies` fresh runs, their send rate, and the share of steps of 3 found in 30 slots.

    Each of as many runs again has one step, in its second half.
    """
    random = np.random.default_rng(seed)
    scenario = fit(plant.readings(random, 3000, 1), learn=True, rate=RATE).scenario
    readings, steps = (
        plant.readings(random, slots, 2 * copies),
        random.integers(slots // 2, slots - 30, copies),
    )
    readings[:, copies:] += 3 * (np.arange(slots)[:, None] >= steps) * random.choice([-1, 1], copies)
    alarms, rates = alarms_of(scenario, readings)
    false = sum(len(spans(np.flatnonzero(run).tolist())) for run in alarms.T[:copies])
    found = np.mean([run[step : step + 30].any() for run, step in zip(alarms.T[copies:], steps, strict=True)])
    return false, float(rates[:copies].mean()), float(found)


def simulated(slots: int = 20_000, copies: int = 30, fits: int = 2) -> None:
    print(
        f"\n{fits} fits of 3,000 rows for ARLFA {ARLFA:,}, each with {copies} fresh runs of {slots:,} slots\n"
    )
    rows = [("Readings", "ARLFA", "False episodes", "Send rate", "Steps of 3 found within 30 slots")]
    for name, plant in PLANTS.items():
        false, rate, found = np.mean([in_service(plant, slots, copies, seed) for seed in range(fits)], axis=0)
        arlfa = f"{slots * copies / false:,.0f}" if false else f"over {slots * copies * fits:,}"
        rows.append((name, arlfa, f"{false * fits:.0f}", f"{rate:.3f}", f"{found:.0%}"))
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=("public", "simulated"), help="default: both")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="holds nab/, skab/, ...")
    parser.add_argument("--plain", action="store_true", help="score plain fit on the recordings instead")
    given = parser.parse_args()
    if given.part != "simulated":
        if given.data.is_dir():
            public(given.data, learn=not given.plain)
        else:
            print(f"Skipping the public recordings: {given.data} is absent. Name their folder with --data.")
    if given.part != "public":
        simulated()


if __name__ == "__main__":
    main()
