"""The table, the plot and the page of a comparison."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.errors import ScenarioError
from testbed.report.chart import Chart, Panel, Series
from testbed.report.page import Section, write_page
from testbed.report.rows import Row, remarks, write_rows
from testbed.report.wording import figure_text
from testbed.results.files import write_result
from testbed.scenario.files import to_toml
from testbed.scenario.model import Scenario, source_of

if TYPE_CHECKING:
    from testbed.designs.comparison import Comparison

PAGE = "compare.html"
SETTINGS = ("scheme", "budget")

_COSTS = {"send_rate": "packets", "bytes_per_slot": "bytes", "joules_per_slot": "microjoules"}
_DELAYS = {"delay": "delay from a fresh start (slots)", "steady_state_delay": "steady-state delay (slots)"}
_COLUMNS = {
    "arlfa": "ARLFA reached",
    "delay": "Delay, fresh",
    "steady_state_delay": "Delay, steady",
}
LEGEND = (
    "Delays are in slots, from a fresh start and for a late change, ± one standard error. "
    "Packets, bytes and microjoules are for each sensor and slot while nothing changes."
)


def write_comparison(
    folder: Path, scenario: Scenario, result: "Comparison", designs: Sequence[Scenario | None]
) -> None:
    """`designs` holds the scenario behind each row."""
    from testbed.report.figures import save_chart

    write_rows(folder / "compare.csv", SETTINGS, result.rows)
    write_result(folder / "compare.json", result.to_dict(), scenario)
    for row, design in zip(result.rows, designs, strict=True):
        if design:
            with suppress(ScenarioError):  # a law defined in Python has no form in a file
                design.save(folder / "designs" / f"{_file_name(row, result)}.toml")
    good = [row for row in result.rows if "problem" not in row]
    detectors = [
        (_name(row, result), ", ".join(to_toml({"": row["detector"]}).splitlines()[2:])) for row in good
    ]
    save_chart(drawn := chart(result), folder / "compare")
    sections = [
        Section(text="Lower and further left is better. Bars are one standard error.", chart=drawn),
        Section("Figures", LEGEND, table=summary(result)),
        Section("Detectors", "Each is in designs/, as a scenario to run.", facts=detectors),
    ]
    if said := remarks(SETTINGS, result.rows):
        sections.append(Section("Remarks", facts=said))
    write_page(folder / PAGE, f"Schemes on {Path(source_of(scenario)).name}", headline(result), sections)


def headline(result: "Comparison") -> str:
    targets = " and ".join(f"{x:,.10g}" for x in dict.fromkeys(row["target_arlfa"] for row in result.rows))
    return f"Each scheme is designed for an ARLFA of {targets}, and all see the same readings."


def summary(result: "Comparison") -> list[list[str]]:
    """A header, then by budget the quickest first."""
    table = [["Scheme", "Budget", *_COLUMNS.values(), "Packets", "Broadcasts", "Bytes", "µJ"]]
    for row in sorted(
        result.rows,
        key=lambda row: (row["target_arlfa"], -(row["budget"] or 2), "problem" in row, row.get("delay")),
    ):
        cells = [row["scheme"], f"{row['budget']:g}" if row["budget"] else "none"]
        if "problem" in row:
            table.append([*cells, "failed", *[""] * (len(table[0]) - 3)])
            continue
        cells += [figure_text(row, key) for key in _COLUMNS]
        cells += [f"{row[key]:.3g}" for key in ("send_rate", "feedback_rate", "bytes_per_slot")]
        table.append([*cells, f"{row['joules_per_slot'] * 1e6:,.1f}"])
    return table


def _name(row: Row, result: "Comparison") -> str:
    budget = f" at {row['budget']:g}" if row["budget"] else ""
    return f"{row['scheme']}{budget}" + isinstance(result.arlfa, list) * f" for {row['target_arlfa']:g}"


def _file_name(row: Row, result: "Comparison") -> str:
    return re.sub(r"[^\w.-]", "_", re.sub(" (at|for) ", "-", _name(row, result)))


def chart(result: "Comparison") -> Chart:
    """Each delay against each cost. A scheme's budgets make a curve."""
    lines: dict[str, list[Row]] = {}
    for row in result.rows:
        if "problem" not in row:
            lines.setdefault(_name({**row, "budget": None}, result), []).append(row)

    def curve(label: str, cost: str, delay: str) -> Series:
        scale = 1e6 if cost == "joules_per_slot" else 1
        own = sorted((row for row in lines[label] if row[delay] is not None), key=lambda row: row[cost])
        y, error = ([row[key] for row in own] for key in (delay, f"{delay}_error"))
        bound = [delay in row["lower_bounds"] for row in own]
        return Series(label, [row[cost] * scale for row in own], y, error, bound)

    panels = [
        Panel(
            f"{unit} a sensor and slot",
            ylabel,
            [curve(label, cost, delay) for label in lines],
            "y" if cost == "joules_per_slot" else "xy",
        )
        for delay, ylabel in _DELAYS.items()
        for cost, unit in _COSTS.items()
    ]
    return Chart(panels, columns=len(_COSTS))
