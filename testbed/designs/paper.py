"""The experiments of Ren, Johansson, Shi and Shi (arXiv 1503.04999), done again with the exact solver."""

from collections import deque
from dataclasses import asdict, dataclass, replace
from math import exp
from typing import Any

from testbed.analysis.exact import solve
from testbed.analysis.workers import Workers
from testbed.designs.choose import choose
from testbed.designs.exact.threshold import threshold_for
from testbed.display import Shown
from testbed.progress import progress_bar
from testbed.runtime.backend import Leg
from testbed.runtime.local import LocalBackend
from testbed.scenario.build import build_network
from testbed.scenario.files import bundled
from testbed.scenario.model import Scenario, as_scenario

Row = dict[str, Any]

ARLFAS = (1e3, 3e3, 1e4, 3e4, 1e5, 3e5, 1e6)
ARLFA = 1e4
RATES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
EXAMPLES = {0.7: {"below": 0.78, "rate": 0.63}, 0.4: {"below": 0.79, "rate": 0.27}}
"""The level of each detector in the paper's first example, by its budget."""
_TRACE_THRESHOLD, _TRACE_CHANGE = 4.5, 60
_TRACE_SLOTS = 2000
_ANY_THRESHOLD = 6.0


@dataclass(frozen=True)
class Reproduction(Shown):
    """Attributes are the keys of `--json`; docs/paper.md explains each."""

    trace: list[Row]
    delay_by_arlfa: list[Row]
    delay_by_rate: list[Row]
    claims: list[dict[str, str]]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class _Point:
    scheme: str
    budget: float
    arlfa: float
    designed: bool
    """Its keys are searched for, and not the paper's own."""


def paper_network(seed: int | None = None) -> Scenario:
    """By its path, because a file named `paper` in the user's folder would win over the name."""
    return as_scenario(bundled()["paper"], seed)


def reproduce_paper(scenario: Scenario, workers: Workers, progress: bool) -> Reproduction:
    by_rate = [_Point(scheme, rate, ARLFA, True) for scheme in ("cusum-ac", "random") for rate in RATES]
    by_rate.append(_Point("cusum", 1.0, ARLFA, False))
    detectors = [("cusum", 1.0), *(("cusum-ac", budget) for budget in EXAMPLES)]
    by_arlfa = [_Point(scheme, budget, arlfa, False) for scheme, budget in detectors for arlfa in ARLFAS]

    rows: dict[_Point, Row] = {}
    points = deque(dict.fromkeys(by_rate + by_arlfa))
    with progress_bar("detectors", len(points), progress) as report:
        for point, row in workers.map(_solve, points):
            rows[point] = row
            report(len(rows))
    for point, row in rows.items():
        row["gap_to_cusum"] = row["delay"] - rows[_Point("cusum", 1.0, point.arlfa, False)]["delay"]
    return Reproduction(
        _trace(scenario), [rows[p] for p in by_arlfa], [rows[p] for p in by_rate], _claims(rows)
    )


def _trace(scenario: Scenario) -> list[Row]:
    """One sensor under plain CuSum, as in the paper's figure, and under CuSum-AC on the same readings."""
    sensor = scenario.to_dict()["sensors"][0] | {"count": 1}
    rows = []
    for scheme, level in (("cusum", None), ("cusum-ac", EXAMPLES[0.4])):
        detector = {"scheme": scheme, "threshold": _TRACE_THRESHOLD, "levels": level and [level]}
        alone = scenario.replace(sensors=[sensor], detector=detector, change={"slot": _TRACE_CHANGE})
        trace = LocalBackend(build_network(alone)).advance(Leg(range(1, _TRACE_SLOTS), stop_at_alarm=True))
        setting = {
            "threshold": _TRACE_THRESHOLD,
            "level_below": level and level["below"],
            "change_slot": _TRACE_CHANGE,
        }
        columns = ["slot", "statistic", "strategy", "sent"]
        for row in trace.rows[columns].tolist():
            rows.append({"scheme": scheme} | dict(zip(columns, row, strict=True)) | setting)
    return rows


def _solve(point: _Point) -> tuple[_Point, Row]:
    scenario = paper_network()
    if point.designed:
        tuned = choose(scenario, point.scheme, point.arlfa, point.budget)
        figures, levels = tuned.estimate, tuned.scenario.to_dict()["detector"].get("levels")
    else:
        levels = [EXAMPLES[point.budget]] if point.scheme == "cusum-ac" else None
        detector = {"scheme": point.scheme, "threshold": _ANY_THRESHOLD, "levels": levels}
        network = build_network(scenario.replace(detector=detector))
        figures = solve(replace(network, threshold=threshold_for(network, point.arlfa)))
    level = {f"level_{key}": levels[0][key] if levels else None for key in ("below", "rate")}
    return point, {"scheme": point.scheme, "budget": point.budget} | level | figures.to_dict()


def _claims(rows: dict[_Point, Row]) -> list[dict[str, str]]:
    """What the paper reports, beside what was just computed."""
    examples = {budget: [rows[_Point("cusum-ac", budget, z, False)] for z in ARLFAS] for budget in EXAMPLES}
    at = {budget: rows[_Point("cusum-ac", budget, ARLFA, False)] for budget in EXAMPLES}
    adaptive, random = (rows[_Point(scheme, 0.1, ARLFA, True)] for scheme in ("cusum-ac", "random"))

    def both(key: str, digits: int) -> str:
        return " and ".join(f"{row[key]:.{digits}f}" for row in at.values())

    def span(budget: float) -> str:
        gaps = [row["gap_to_cusum"] for row in examples[budget]]
        return f"{min(gaps):.2f} to {max(gaps):.2f} at rate {budget:g}"

    margin = min(row["arlfa"] / exp(row["threshold"]) for line in examples.values() for row in line)
    claims = [
        ("Send rates of example 1", "0.7 and 0.4", both("send_rate", 3)),
        ("Gap to CuSum as the ARLFA grows", "about constant", ", ".join(map(span, EXAMPLES))),
        ("Gap to CuSum at rate 0.4", "about 1.2 slots", f"{at[0.4]['gap_to_cusum']:.2f} slots"),
        ("Gap to CuSum at rate 0.1", "7 slots", f"{adaptive['gap_to_cusum']:.2f} slots"),
        (
            "Random sending at rate 0.1",
            "much slower",
            f"a delay of {random['delay']:.1f} against {adaptive['delay']:.1f}",
        ),
        ("ARLFA against threshold a", "at least e^a", f"at least {margin:.1f} e^a"),
        ("Feedback in example 1", "usually negligible", f"{both('feedback_rate', 2)} broadcasts a slot"),
    ]
    return [dict(zip(("claim", "paper", "ours"), claim, strict=True)) for claim in claims]
