"""The table, the plot and the page of a sweep."""

from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.report.chart import Chart, Panel, Series, spans_decades
from testbed.report.page import Section, write_page
from testbed.report.rows import Row, remarks, short_text, write_rows
from testbed.report.wording import figure_text
from testbed.scenario.model import Scenario, source_of

if TYPE_CHECKING:
    from testbed.analysis.sweep.study import SweepResult

TABLE, PAGE = "sweep.csv", "sweep.html"

_SHOWN = {
    "arlfa": "ARLFA reached",
    "delay": "Delay",
    "send_rate": "Send rate",
    "feedback_rate": "Broadcasts a slot",
}
_MOST_CURVES = 8
_MOST_ROWS = 500


def write_sweep(folder: Path, scenario: Scenario, result: "SweepResult") -> None:
    write_rows(folder / TABLE, result.keys, result.rows)
    sections = [Section("Points", f"{TABLE} has every point and figure.", table=summary(result, _MOST_ROWS))]
    if result.failed < len(result.rows):
        from testbed.report.figures import save_chart

        save_chart(drawn := chart(result), folder / "sweep")
        text = "Bars are one error either way, and an arrow marks a lower bound. "
        text += f"At most {_MOST_CURVES} curves are drawn."
        sections.insert(0, Section(text=text, chart=drawn))
    if said := remarks(result.keys, result.rows):
        sections.append(Section("Remarks", facts=said[:_MOST_ROWS]))
    write_page(folder / PAGE, f"Sweep of {Path(source_of(scenario)).name}", headline(result), sections)


def headline(result: "SweepResult") -> str:
    counts = {"done before": result.resumed, "failed": result.failed}
    more = "".join(f", {number:,} {what}" for what, number in counts.items() if number)
    return f"{len(result.rows):,} of {result.points:,} points{more}."


def summary(result: "SweepResult", most: int) -> list[list[str]]:
    """A header and the first rows, for a person."""
    table = [[*result.keys, *_SHOWN.values(), "Method"]]
    for row in result.rows[:most]:
        figures = ["" if "problem" in row else figure_text(row, key) for key in _SHOWN]
        table.append([*(short_text(row[key]) for key in result.keys), *figures, row.get("method", "failed")])
    return table


def chart(result: "SweepResult") -> Chart:
    """Along x is the numeric key with the most values. Each setting of the others is a curve."""
    keys, rows = result.keys, [row for row in result.rows if "problem" not in row]
    numeric = [key for key in keys if all(type(row[key]) in (int, float) for row in rows)]
    along = max(numeric or keys, key=lambda key: len({short_text(row[key]) for row in rows}))
    others = [key for key in keys if key != along]
    lines: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[along]) if numeric else rows:
        lines.setdefault(", ".join(short_text(row[key]) for key in others), []).append(row)

    drawn_lines = list(lines)[:: ceil(len(lines) / _MOST_CURVES) or 1]

    def curve(label: str, key: str) -> Series:
        line = lines[label]
        x: list[Any] = [row[along] if numeric else short_text(row[along]) for row in line]
        y, error = ([row[name] for row in line] for name in (key, f"{key}_error"))
        return Series(label, x, y, error, [key in row["lower_bounds"] for row in line])

    log_x = "x" * bool(numeric and spans_decades([row[along] for row in rows]))
    panels = []
    for key, name in _SHOWN.items():
        log_y = "y" * spans_decades([row[key] for row in rows])
        panels.append(Panel(along, name, [curve(label, key) for label in drawn_lines], log_x + log_y))
    return Chart(panels, columns=2, legend_title=", ".join(others))
