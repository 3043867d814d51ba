"""Every scheme on eight networks, written into the tables of docs/which-scheme.md.

    python -m benchmarks.which_scheme [--out DIR] [--runtime ray | local]

Each finished design is kept in DIR, so the same command goes on after an interruption.
"""

import argparse
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from math import sqrt
from pathlib import Path
from typing import Any

from testbed.analysis.sweep.folder import SweepFolder
from testbed.analysis.workers import open_workers
from testbed.designs.comparison import Entrant, enter
from testbed.progress import progress_bar
from testbed.scenario.model import Scenario
from testbed.scenario.origin import Origin
from testbed.storage import write_text

PAGE = Path(__file__).parents[1] / "docs" / "which-scheme.md"
ARLFA, BUDGET = 1000, 0.1
FALSE_ALARMS = {3: 2000, 100: 250}
FEW = {3: 1, 100: 5}
LOSSY = {"loss": 0.2, "feedback": {"loss": 0.2}, "rebroadcast": 20}
TIE = 1.03
"""Delays within this factor of the best are not told apart."""

ENTRANTS = {
    "cusum": Entrant("cusum", None),
    **{name: Entrant(name, BUDGET) for name in ("random", "censored", "cusum-ac")},
    "cusum-ac (4)": Entrant("cusum-ac", BUDGET, levels=4, reset=False),
    **{name: Entrant(name, BUDGET) for name in ("local-cusum", "de-cusum", "level-triggered", "catch-up")},
}

Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    sensors: int
    few: bool
    lossy: bool

    def __str__(self) -> str:
        reach = f"{FEW[self.sensors]} of {self.sensors}" if self.few else f"all {self.sensors}"
        return f"{reach}, {'lossy' if self.lossy else 'ideal'}"

    def scenario(self) -> Scenario:
        """A change that reaches all shrinks with their number, or a hundred would see it in one slot."""
        shift = 0.5 if self.few else 0.5 * sqrt(3 / self.sensors)
        laws = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": shift}}
        reached = FEW[self.sensors] if self.few else self.sensors
        groups = [{"name": "near", "count": reached, **laws}]
        if self.few:
            groups.append({"name": "far", "count": self.sensors - reached, "affected": False, **laws})
        return Scenario(seed=1, sensors=groups, link=LOSSY if self.lossy else {})


CASES = [Case(*choice) for choice in product(FEW, (False, True), (False, True))]
JOBS = list(product(CASES, ENTRANTS))


def run_job(number: int) -> tuple[int, Row]:
    case, name = JOBS[number]
    entrant = replace(ENTRANTS[name], arlfa=ARLFA)
    return number, enter(case.scenario(), FALSE_ALARMS[case.sensors], entrant).to_row()


def markdown(header: Sequence[object], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in (header, ["---"] * len(header), *rows))


def quickest(rows: dict[str, Row], delay: str) -> str:
    best = min(row[delay] for row in rows.values())
    names = sorted(
        (name for name, row in rows.items() if row[delay] <= TIE * best), key=lambda n: rows[n][delay]
    )
    return f"{', '.join(names)} ({best:.1f})"


def picks(results: dict[Case, dict[str, Row]]) -> str:
    lines = []
    for case, rows in results.items():
        frugal = {name: row for name, row in rows.items() if name != "cusum" and "problem" not in row}
        limit = rows["cusum"]["joules_per_slot"]
        thrifty = {name: row for name, row in frugal.items() if row["joules_per_slot"] < limit}
        choices = product((frugal, thrifty), ("delay", "steady_state_delay"))
        lines.append([case, *(quickest(among, delay) for among, delay in choices)])
    header = [
        "Change, link",
        "By packets, fresh",
        "By packets, steady",
        "By energy, fresh",
        "By energy, steady",
    ]
    return markdown(header, lines)


def by_scheme(results: dict[Case, dict[str, Row]], cases: Sequence[Case], cell: Callable[[Row], str]) -> str:
    lines = [
        [name, *("no design" if "problem" in (row := results[case][name]) else cell(row) for case in cases)]
        for name in ENTRANTS
    ]
    return markdown(["Scheme", *cases], lines)


def delays(row: Row) -> str:
    text = " / ".join(f"{row[key]:,.{int(row[key] < 100)}f}" for key in ("delay", "steady_state_delay"))
    return f"{text} †" if overshoots(row) else text


def overshoots(row: Row) -> bool:
    return bool(row["arlfa"] > 1.2 * ARLFA)


def costs(row: Row) -> str:
    return f"{row['send_rate']:.3f} / {row['bytes_per_slot']:.1f} / {row['joules_per_slot'] * 1e6:.0f}"


def accuracy(rows: Sequence[Row]) -> str:
    def widest(key: str, among: Sequence[Row]) -> str:
        return f"{max(row[f'{key}_error'] / row[key] for row in among):.0%}"

    quick = [row for row in rows if row["delay"] < 100]
    arlfas = [row["arlfa"] for row in rows if not overshoots(row)]
    return (
        f"Where the fresh delay is under 100 slots, standard errors are at most {widest('delay', quick)} "
        f"fresh and {widest('steady_state_delay', quick)} steady; elsewhere, {widest('delay', rows)} and "
        f"{widest('steady_state_delay', rows)}.\nThe ARLFAs simulated run from {min(arlfas):,.0f} to "
        f"{max(arlfas):,.0f}, with standard errors up to {widest('arlfa', rows)}. "
        "† marks one over 1,200, which the design could not bring closer."
    )


def write_page(done: dict[int, Row]) -> None:
    results: dict[Case, dict[str, Row]] = {case: {} for case in CASES}
    for number, (case, name) in enumerate(JOBS):
        results[case][name] = done[number]
    parts = {
        "picks": picks(results),
        "delays": "\n\n".join(by_scheme(results, [c for c in CASES if c.sensors == m], delays) for m in FEW),
        "costs": by_scheme(results, [case for case in CASES if not case.few], costs),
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
    grid = [(case.scenario().to_dict(), asdict(ENTRANTS[name])) for case, name in JOBS]
    folder = SweepFolder(options.out, {"arlfa": ARLFA, "trials": FALSE_ALARMS, "grid": grid}, Origin())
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
