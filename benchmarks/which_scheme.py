"""Every scheme in worlds that differ from its model, written into the tables of docs/which-scheme.md.

    python -m benchmarks.which_scheme [--out DIR] [--runtime ray | local]

Each finished design is kept in DIR, so the same command goes on after an interruption.
"""

import argparse
import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import product
from math import inf
from pathlib import Path
from statistics import median
from typing import Any

from testbed.analysis.simulation.trials import run_trials
from testbed.analysis.sweep.folder import SweepFolder
from testbed.analysis.workers import open_workers
from testbed.designs.comparison import Entrant, enter
from testbed.progress import progress_bar
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario
from testbed.scenario.origin import Origin
from testbed.storage import write_text

PAGE = Path(__file__).parents[1] / "docs" / "which-scheme.md"
ARLFA, BUDGET = 1000, 0.1
FALSE_ALARMS, DELAY_TRIALS = 200, 800
CHANGE_SLOT, PATIENCE = 200, 600
"""A scheme is blind to a change if a tenth of its trials have not noticed it `PATIENCE` slots later."""

FULL_RATE = ("cusum", "shiryaev-roberts", "mixture")
_FRUGAL = "random censored cusum-ac local-cusum de-cusum dual-cusum level-triggered catch-up running-sums"
ENTRANTS = {
    "cusum-ac (4)": Entrant("cusum-ac", BUDGET, levels=4, reset=False, arlfa=ARLFA),
    **{name: Entrant(name, BUDGET, arlfa=ARLFA) for name in _FRUGAL.split()},
    **{name: Entrant(name, None, arlfa=ARLFA) for name in FULL_RATE},
}

Row = dict[str, Any]


@dataclass(frozen=True)
class Change:
    shift: float
    reached: int | None = None
    spread: float = 1.0

    def __str__(self) -> str:
        what = f"{self.shift:+g}" if self.shift else f"spread times {self.spread:g}"
        return f"{what} on {self.reached or 'all'}".replace("-", "\N{MINUS SIGN}")


@dataclass(frozen=True)
class World:
    """What holds before the change, and so shares a design. The first change is the one that is assumed."""

    name: str
    sensors: int
    changes: Sequence[Change]
    tables: Row = field(default_factory=dict)
    noise: Row = field(default_factory=lambda: {"dist": "norm", "scale": 1.0})

    def scenario(self, change: Change | None = None) -> Scenario:
        assumed = self.changes[0]
        change = change or assumed
        group = {
            "name": "mote",
            "count": self.sensors,
            "f0": {"dist": "norm", "scale": 1.0},
            "f1": {"dist": "norm", "scale": 1.0, "loc": assumed.shift},
            "true_f0": self.noise,
            "true_f1": self.noise | {"loc": change.shift, "scale": self.noise["scale"] * change.spread},
        }
        return Scenario(seed=1, sensors=[group], change={"sensors": change.reached}, **self.tables)


_BOTH = (Change(0.25), Change(1.0, 2))
_WRONG = (Change(0.1), Change(1.0), Change(-0.25), Change(0.0, spread=1.5))
MODEL = World("20 sensors", 20, (*_BOTH, *_WRONG))
OTHER_NOISE = [
    World("Heavy tails", 20, _BOTH, noise={"dist": "t", "df": 3, "scale": 3**-0.5}),
    World("Shared noise", 20, _BOTH, {"noise": {"shared": 0.3}}),
    World("Noise with memory", 20, _BOTH, {"noise": {"memory": 0.5}}),
]
WORLDS = [
    World("3 sensors", 3, (Change(0.5), Change(0.5, 1))),
    MODEL,
    World("Lossy link", 20, _BOTH, {"link": {"loss": 0.2, "feedback": {"loss": 0.2}, "rebroadcast": 20}}),
    *OTHER_NOISE,
]
JOBS = list(product(ENTRANTS, WORLDS))


def run_job(number: int) -> tuple[int, Row]:
    """One design, its delay under each change, and if it is the model's, its ARLFA under other noise."""
    name, world = JOBS[number]
    row = enter(world.scenario(), FALSE_ALARMS, ENTRANTS[name], most_delays=100).to_row()
    if "problem" in row:
        return number, row
    row["delays"] = []
    for change in world.changes:
        network = build_network(world.scenario(change).replace(detector=row["detector"]))
        trials = run_trials(
            network, range(DELAY_TRIALS), change_slot=CHANGE_SLOT, max_slots=CHANGE_SLOT + PATIENCE
        )
        row["delays"].append(None if 10 * trials.cut_short > trials.delays.size else list(trials.delay()))
    if world is MODEL:
        row["unprepared"] = []
        for other in OTHER_NOISE:
            network = build_network(other.scenario().replace(detector=row["detector"]))
            quiet = run_trials(network, range(FALSE_ALARMS), change_slot=None, max_slots=2 * ARLFA)
            row["unprepared"].append(quiet.arlfa().value)
    return number, row


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in (header, ["---"] * len(header), *rows))


@dataclass
class Case:
    """One change in one world, with each scheme's delay: infinite if it is blind, None with no design."""

    name: str
    delays: dict[str, float | None]

    @property
    def best(self) -> tuple[float, str]:
        """Of the schemes within the budget."""
        return min((delay or inf, name) for name, delay in self.delays.items() if name not in FULL_RATE)

    def ratio(self, name: str) -> str:
        delay = self.delays[name]
        if delay is None or delay == inf:
            return "blind" if delay else "no design"
        return (
            "**1**" if name == self.best[1] else f"{delay / self.best[0]:.{1 + (delay < 3 * self.best[0])}f}"
        )


def cases_of(results: dict[str, dict[str, Row]], worlds: Iterable[World]) -> list[Case]:
    def delay(row: Row, k: int) -> float | None:
        return None if "problem" in row else (row["delays"][k] or [inf])[0]

    return [
        Case(f"{world.name}, {change}", {name: delay(row, k) for name, row in results[world.name].items()})
        for world in worlds
        for k, change in enumerate(world.changes)
    ]


def ratios(cases: Sequence[Case]) -> str:
    lines = [[f"`{name}`", *(case.ratio(name) for case in cases)] for name in ENTRANTS]
    best = ["Best delay, in slots", *(f"{case.best[0]:.1f}" for case in cases)]
    return markdown(["Scheme", *(case.name for case in cases)], [best, *lines])


def summary(cases: Sequence[Case], model: dict[str, Row]) -> str:
    lines = []
    for name in ENTRANTS:
        found = [(case.delays[name] or inf) / case.best[0] for case in cases]
        seen = [ratio for ratio in found if ratio < inf]
        row = model[name]
        costs = (
            f"{row['send_rate']:.3f}",
            f"{row['bytes_per_slot']:.1f}",
            f"{row['joules_per_slot'] * 1e6:.0f}",
        )
        wins = sum(case.best[1] == name for case in cases)
        middle, worst = f"{median(found):.1f}", f"{max(seen):.1f}"
        lines.append([f"`{name}`", wins, middle, worst, len(cases) - len(seen), *costs])
    header = [
        "Scheme",
        "Best in",
        "Median ratio",
        "Worst ratio",
        "Fails in",
        "Packets",
        "Bytes",
        "Microjoules",
    ]
    return markdown(header, lines)


def unprepared(model: dict[str, Row]) -> str:
    lines = [
        [f"`{name}`", *(f"{float(f'{x:.2g}'):,.0f}" for x in row["unprepared"])]
        for name, row in model.items()
    ]
    return markdown(["Scheme", *(world.name for world in OTHER_NOISE)], lines)


def accuracy(rows: Sequence[Row]) -> str:
    errors = sorted(delay[1] / delay[0] for row in rows for delay in row["delays"] if delay)
    arlfas = sorted(row["arlfa"] for row in rows)
    return (
        f"A delay's standard error is about {errors[len(errors) // 2]:.0%}, and at most {errors[-1]:.0%}. "
        f"The ARLFAs simulated run from {arlfas[0]:,.0f} to {arlfas[-1]:,.0f},\n"
        f"with standard errors up to {max(row['arlfa_error'] / row['arlfa'] for row in rows):.0%}."
    )


def write_page(done: dict[int, Row]) -> None:
    results: dict[str, dict[str, Row]] = {world.name: {} for world in WORLDS}
    for number, (name, world) in enumerate(JOBS):
        results[world.name][name] = done[number]
    parts = {
        "summary": summary(cases_of(results, WORLDS), results[MODEL.name]),
        "changes": ratios(cases_of(results, WORLDS[:2])),
        "worlds": ratios(cases_of(results, WORLDS[2:])),
        "unprepared": unprepared(results[MODEL.name]),
        "accuracy": accuracy([row for row in done.values() if "problem" not in row]),
    }
    page = PAGE.read_text(encoding="utf-8")
    for name, text in parts.items():
        page = re.sub(f"(?s)(<!-- {name} -->).*?(<!-- end -->)", f"\\1\n{text}\n\n\\2", page)
    write_text(PAGE, page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("out/which-scheme"), metavar="DIR")
    parser.add_argument("--runtime", choices=("ray", "local"), default="ray")
    options = parser.parse_args()
    grid = [(asdict(ENTRANTS[name]), asdict(world)) for name, world in JOBS]
    folder = SweepFolder(options.out, {"trials": [FALSE_ALARMS, DELAY_TRIALS], "grid": grid}, Origin())
    done = folder.done()
    with open_workers(options.runtime) as workers, progress_bar("designs", len(JOBS)) as report:
        for number, row in workers.map(run_job, deque(n for n in range(len(JOBS)) if n not in done)):
            folder.add(number, row)
            done[number] = row
            report(len(done))
    write_page(done)
    print(f"Wrote the tables of {PAGE}.")


if __name__ == "__main__":
    main()
