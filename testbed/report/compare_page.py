"""The table, the plots and the page of a comparison."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.errors import ScenarioError
from testbed.report.chart import Chart, Panel, Series, spans_decades
from testbed.report.page import Section, write_page
from testbed.report.rows import Row, as_text, remarks, short_text, write_rows
from testbed.report.wording import figure_text
from testbed.results.files import write_result
from testbed.scenario.files import to_toml
from testbed.scenario.model import Scenario, source_of

if TYPE_CHECKING:
    from testbed.designs.comparison import Comparison

PAGE = "compare.html"
LEGEND = (
    "Delays are in slots, from a fresh start and for a late change, ± one standard error. "
    "Ratio is the fresh delay over the shortest at no larger a budget. "
    "Packets, bytes and microjoules are for each sensor and slot while nothing changes."
)

_COSTS = {"send_rate": "packets", "bytes_per_slot": "bytes", "joules_per_slot": "microjoules"}
_LABELS = {
    "delay": "fresh delay in slots",
    "steady_state_delay": "steady delay in slots",
    "catch_chance": "chance to catch the change",
}
_COLUMNS, _MOST_LINES = 3, 4
"""Of panels."""
_MOST_ROWS = 500


def write_comparison(
    folder: Path, scenario: Scenario, result: "Comparison", designs: Sequence[Scenario | None]
) -> None:
    """`designs` holds the scenario behind each row."""
    from testbed.report.figures import save_chart

    write_rows(folder / "compare.csv", settings(result), result.rows)
    write_result(folder / "compare.json", result.to_dict(), scenario)
    detectors: dict[tuple[str, str], str] = {}
    for name, row, design in zip(_file_names(result), result.rows, designs, strict=True):
        if design:
            with suppress(ScenarioError):  # a law defined in Python has no form in a file
                design.save(folder / "designs" / f"{name}.toml")
            keys = ", ".join(to_toml({"": row["detector"]}).splitlines()[2:])
            detectors.setdefault((_name(row, result), keys), name)

    sections = []
    if trends := _trends(result):
        save_chart(trends, folder / "compare")
        text = "Bars are one standard error, and an arrow marks a lower bound."
        sections.append(Section(text=text, chart=trends))
    save_chart(costs := _costs(result), folder / ("costs" if trends else "compare"))
    text = "Lower and further left is better. Bars are one standard error."
    sections += [
        Section("Costs", text, chart=costs),
        Section("Figures", f"{LEGEND} compare.csv has every row.", table=summary(result)[: _MOST_ROWS + 1]),
        Section(
            "Detectors",
            "Each row is in designs/, as a scenario to run.",
            facts=[(name, keys) for (_, keys), name in detectors.items()],
        ),
    ]
    if said := remarks(settings(result), result.rows):
        sections.append(Section("Remarks", facts=said[:_MOST_ROWS]))
    write_page(folder / PAGE, f"Schemes on {Path(source_of(scenario)).name}", headline(result), sections)


def settings(result: "Comparison") -> list[str]:
    return [*result.keys, "scheme", "budget"]


def headline(result: "Comparison") -> str:
    targets = " and ".join(f"{x:,.10g}" for x in dict.fromkeys(row["target_arlfa"] for row in result.rows))
    return f"Each scheme is designed for an ARLFA of {targets}, and all see the same readings."


def summary(result: "Comparison") -> list[list[str]]:
    """A header, then by point, ARLFA and budget the best first."""
    columns: dict[str, Callable[[Row], str]] = {
        "ARLFA reached": lambda row: figure_text(row, "arlfa"),
        "Delay, fresh": lambda row: figure_text(row, "delay"),
        "Delay, steady": lambda row: figure_text(row, "steady_state_delay"),
        "Ratio": lambda row: _ratio_text(row) if row["delay_ratio"] else "",
        "Caught": lambda row: "" if row["catch_chance"] is None else figure_text(row, "catch_chance"),
        "Packets": lambda row: f"{row['send_rate']:.3g}",
        "Broadcasts": lambda row: f"{row['feedback_rate']:.3g}",
        "Bytes": lambda row: f"{row['bytes_per_slot']:.3g}",
        "µJ": lambda row: f"{row['joules_per_slot'] * 1e6:,.1f}",
    }
    good = _good(result)
    columns = {name: text for name, text in columns.items() if any(map(text, good))}
    table = [[*result.keys, "Scheme", "Budget", *columns]]
    for rows in _grouped(result.rows, result.keys):
        for row in sorted(rows, key=_rank):
            cells = [short_text(row[key]) for key in result.keys]
            cells += [row["scheme"], f"{row['budget']:g}" if row["budget"] else "none"]
            failed = ["failed", *[""] * (len(columns) - 1)]
            table.append(cells + (failed if "problem" in row else [text(row) for text in columns.values()]))
    return table


def chart(result: "Comparison") -> Chart:
    """The delay against all that was varied, or else against what each scheme spends."""
    return _trends(result) or _costs(result)


def _trends(result: "Comparison") -> Chart | None:
    """Each key with several values goes along x in turn, in a panel for each setting of the others."""
    good = _good(result)
    keys = [key for key in (*result.keys, "target_arlfa") if len(_grouped(good, [key])) > 1]
    panels = []
    for along in keys:
        others = [key for key in keys if key != along]
        parts = _grouped(good, others)
        most = _COLUMNS * max(_MOST_LINES // len(keys), 1)
        for at in np.unique(np.linspace(0, len(parts) - 1, most).round().astype(int)):
            panels.append(_trend(parts[at], along, _setting_text(parts[at][0], others)))
    return Chart(panels, columns=2 if len(panels) == 4 else min(len(panels), _COLUMNS)) if panels else None


def _trend(rows: Sequence[Row], along: str, title: str) -> Panel:
    figure = "delay" if any(row["catch_chance"] is None for row in rows) else "catch_chance"
    x_key, xlabel = ("arlfa", "ARLFA reached") if along == "target_arlfa" else (along, along)
    is_numeric = all(type(row[x_key]) in (int, float) for row in rows)
    curves = []
    for line in _grouped(rows, ["scheme", "budget"]):
        ordered = sorted(line, key=lambda row: row[x_key]) if is_numeric else line
        x = [row[x_key] if is_numeric else short_text(row[x_key]) for row in ordered]
        curves.append(_curve(_label(line[0]), x, ordered, figure))
    log_x = x_key == "arlfa" or (is_numeric and spans_decades([row[x_key] for row in rows]))
    log_y = figure == "delay" and _are_far_apart(rows)
    return Panel(xlabel, _LABELS[figure], curves, "x" * log_x + "y" * log_y, title)


def _costs(result: "Comparison") -> Chart:
    """Each delay against each cost, at the first point and ARLFA. A scheme's budgets make a curve."""
    keys = [*result.keys, *["target_arlfa"] * isinstance(result.arlfa, list)]
    rows, panels = _grouped(_good(result), keys)[0], []
    for delay in ("delay", "steady_state_delay"):
        for cost, unit in _COSTS.items():
            scale, log = (1e6, "") if cost == "joules_per_slot" else (1, "x")
            curves = []
            for line in _grouped(rows, ["scheme"]):
                known = sorted((row for row in line if row[delay] is not None), key=lambda row: row[cost])
                curves.append(_curve(line[0]["scheme"], [row[cost] * scale for row in known], known, delay))
            panels.append(
                Panel(f"{unit} a sensor and slot", _LABELS[delay], curves, log + "y" * _are_far_apart(rows))
            )
    return Chart(panels, columns=len(_COSTS), legend_title=_setting_text(rows[0], keys))


def _curve(label: str, x: Sequence[Any], rows: Sequence[Row], figure: str) -> Series:
    y, error = ([row[key] for row in rows] for key in (figure, f"{figure}_error"))
    return Series(label, x, y, error, [figure in row["lower_bounds"] for row in rows])


def _are_far_apart(rows: Sequence[Row]) -> bool:
    """Whether the slowest would squeeze the others together on a plain axis."""
    delays = [row["delay"] for row in rows]
    return bool(max(delays) > 4 * min(delays))


def _good(result: "Comparison") -> list[Row]:
    return [row for row in result.rows if "problem" not in row]


def _grouped(rows: Iterable[Row], keys: Sequence[str]) -> list[list[Row]]:
    """The rows that agree in these keys, in order of appearance."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(as_text([row[key] for key in keys]), []).append(row)
    return list(groups.values())


def _rank(row: Row) -> tuple[float, ...]:
    return (
        row["target_arlfa"],
        -(row["budget"] or inf),
        -(row.get("catch_chance") or 0),
        row.get("delay", inf),
    )


def _ratio_text(row: Row) -> str:
    return "at least " * ("delay" in row["lower_bounds"]) + f"{row['delay_ratio']:,.2f}"


def _setting_text(row: Row, keys: Sequence[str]) -> str:
    """Short enough for the title of a panel."""
    return ", ".join(
        f"ARLFA {row[key]:,.10g}"
        if key == "target_arlfa"
        else f"{re.sub(r'^(sensors|change)[.]', '', key)} = {short_text(row[key])}"
        for key in keys
    )


def _label(row: Row) -> str:
    return f"{row['scheme']} at {row['budget']:g}" if row["budget"] else str(row["scheme"])


def _name(row: Row, result: "Comparison") -> str:
    return _label(row) + isinstance(result.arlfa, list) * f" for {row['target_arlfa']:g}"


def _file_names(result: "Comparison") -> list[str]:
    """As in censored-0.1-point2. Rows come point by point, and points count from 1."""
    names = [re.sub(r"[^\w.-]", "_", re.sub(" (at|for) ", "-", _name(row, result))) for row in result.rows]
    each = len(set(names))
    return [name + bool(result.keys) * f"-point{at // each + 1}" for at, name in enumerate(names)]
