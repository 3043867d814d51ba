"""The table, the plot and the page of a sweep."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.report.cells import write_table
from testbed.report.page import Section, write_page
from testbed.report.wording import figure_text
from testbed.scenario.model import Scenario, source_of

if TYPE_CHECKING:
    from testbed.analysis.sweep.study import SweepResult

Row = Mapping[str, Any]

TABLE, PLOT, PAGE = "sweep.csv", "sweep.png", "sweep.html"

_SHOWN = {
    "arlfa": "ARLFA",
    "delay": "Delay",
    "send_rate": "Send rate",
    "feedback_rate": "Broadcasts a slot",
}
_MOST_CURVES = 8
_MOST_ROWS = 500


def write_sweep(folder: Path, scenario: Scenario, result: "SweepResult") -> None:
    _write_table(folder / TABLE, result)
    sections = [Section("Points", f"{TABLE} has every point and figure.", table=summary(result, _MOST_ROWS))]
    if good := [row for row in result.rows if "problem" not in row]:
        sections.insert(0, _plot(folder / PLOT, result.keys, good))
    if remarks := remarks_on(result, _MOST_ROWS):
        sections.append(Section("Remarks", facts=remarks))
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
        table.append([*(_short(row[key]) for key in result.keys), *figures, row.get("method", "failed")])
    return table


def remarks_on(result: "SweepResult", most: int) -> list[tuple[str, str]]:
    """Each different problem or note once, with the first point that has it."""
    points: dict[str, list[Row]] = {}
    for row in result.rows:
        for remark in [row["problem"]] if "problem" in row else row["notes"]:
            points.setdefault(remark, []).append(row)
    return [
        (_label(rows[0], result.keys) + (f" and {len(rows) - 1:,} more" if rows[1:] else ""), remark)
        for remark, rows in list(points.items())[:most]
    ]


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def _short(value: object) -> str:
    text = _text(value)
    return text if len(text) <= 40 else f"{text[:39]}…"


def _label(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(f"{key} = {_short(row[key])}" for key in keys)


def _write_table(path: Path, result: "SweepResult") -> None:
    """A row for each point, and a column for each key or figure that any point has."""
    filled = (key for row in result.rows for key, value in row.items() if value is not None)
    header = [*dict.fromkeys([*result.keys, *(key for key in filled if key != "problem")]), "problem"]

    def entry(row: Row, key: str) -> object:
        value = row.get(key)
        if isinstance(value, list | dict):
            return _text(value) if key in result.keys else " ".join(value)
        return value

    write_table(path, header, ([entry(row, key) for key in header] for row in result.rows))


def _plot(path: Path, keys: Sequence[str], rows: Sequence[Row]) -> Section:
    """Along x is the first key whose values are numbers. Each setting of the others is a curve."""
    from testbed.report.curves import Curve, draw_curves, legend_above, spans_decades
    from testbed.report.figures import figure, save, svg

    numeric = [key for key in keys if all(type(row[key]) in (int, float) for row in rows)]
    along = (numeric or keys)[0]
    others = [key for key in keys if key != along]
    lines: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[along]) if numeric else rows:
        lines.setdefault(", ".join(_short(row[key]) for key in others), []).append(row)

    def curve(label: str, key: str) -> Curve:
        line = lines[label]
        x: list[Any] = [row[along] if numeric else _short(row[along]) for row in line]
        y, error = ([row[name] for row in line] for name in (key, f"{key}_error"))
        return Curve(label, x, y, error, [key in row["lower_bounds"] for row in line])

    with figure(height=6.4) as drawn:
        log_x = "x" * bool(numeric and spans_decades([row[along] for row in rows]))
        for axes, (key, name) in zip(drawn.subplots(2, 2).flat, _SHOWN.items(), strict=True):
            log_y = "y" * spans_decades([row[key] for row in rows])
            draw_curves(
                axes, [curve(label, key) for label in list(lines)[:_MOST_CURVES]], along, name, log_x + log_y
            )
            if not numeric:
                axes.tick_params("x", labelrotation=20)
        if others:
            legend_above(drawn, axes, title=", ".join(others))
        save(drawn, path)
        text = "Bars are one error either way, and an arrow marks a lower bound."
        if len(lines) > _MOST_CURVES:
            text += f" The first {_MOST_CURVES} of {len(lines):,} curves are drawn."
        return Section(text=text, svg=svg(drawn))
