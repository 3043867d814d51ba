"""The table, the plot and the page of a fit."""

from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from testbed.core.arrays import Floats
from testbed.report.chart import BLUE, GREEN, ORANGE, PURPLE, RED, Chart, Guide, Panel, Series, shortened
from testbed.report.page import Section, write_page
from testbed.report.summary import count

if TYPE_CHECKING:
    from testbed.api.fit import FitResult

MOST_COLUMNS = 24
"""Those with a warning come first."""
_MOST_POINTS = 1500
_MOST_ROWS = 500


def write_fit_page(path: Path, result: "FitResult", title: str) -> None:
    sections = [Section("Warnings", facts=[("", warning) for warning in result.warnings])] * bool(
        result.warnings
    )
    sections.append(Section("What the data supports", f"{support(result)}."))
    sections.append(Section("Sensors", table=summary(result)[: _MOST_ROWS + 1]))
    if result.left_out:
        sections.append(Section("Left out", facts=list(result.left_out.items())[:_MOST_ROWS]))
    for column in _columns_to_show(result)[:MOST_COLUMNS]:
        name = result.fitted[column].name
        said = " ".join(f"It {finding.text}." for finding in result.findings if finding.sensor == name)
        sections.append(Section(name, said, chart=Chart(_panels(result, column), slots=result.train)))
        if cycle := _cycle(result, column):
            sections.append(Section(chart=Chart([cycle])))
    if len(result.fitted) > MOST_COLUMNS:
        sections.append(Section(text=f"Only {MOST_COLUMNS} sensors are plotted, those with a warning first."))
    write_page(path, title, headline(result), sections)


def headline(result: "FitResult") -> str:
    first, last = result.train
    return (
        f"{count(result.sensors, 'sensor')} fitted to rows {first:,} to {last:,}, for an ARLFA of "
        f"{result.arlfa:,.0f} at a send rate of {result.send_rate:g}."
    )


def support(result: "FitResult") -> str:
    """What the held-out rows show of the ARLFA."""
    if not (held := result.holdout) or result.supported_arlfa is None:
        return "No ARLFA, as no rows were held out"
    rows, false = held.last - held.first + 1, count(held.false_episodes, "false episode")
    return f"ARLFA {result.supported_arlfa:,.0f} or more (95% sure), by {false} in {rows:,} held-out rows"


def summary(result: "FitResult") -> list[list[str]]:
    table = [["Sensor", "Mean", "Spread", "Law", "Filter order", "Cycle", "Findings"]]
    kinds: dict[str, list[str]] = {}
    for finding in result.findings:
        kinds.setdefault(finding.sensor, []).append(finding.kind.replace("_", " "))
    for one in result.fitted:
        cycle = f"{one.cycle:,} rows" if one.cycle else ""
        numbers = (f"{one.mean:.5g}", f"{one.spread:.3g}", one.law, str(one.order))
        table.append([one.name, *numbers, cycle, ", ".join(kinds.get(one.name, ()))])
    return table


def chart(result: "FitResult") -> Chart:
    """The first few sensors' training rows and residuals."""
    pairs = (_panels(result, column) for column in _columns_to_show(result)[:4])
    return Chart([replace(panel, height=1.6) for pair in pairs for panel in pair], 2, slots=result.train)


def _columns_to_show(result: "FitResult") -> list[int]:
    doubted = {finding.sensor for finding in result.findings}
    return sorted(range(len(result.fitted)), key=lambda column: result.fitted[column].name not in doubted)


def _panels(result: "FitResult", column: int) -> list[Panel]:
    readings, residuals = (values[:, column] for values in (result._readings, result._residuals))
    first, last = result.train
    held = result.holdout
    guides = (
        [Guide("held out for the check", "x", held.first, PURPLE, until=held.last)]
        if held and first <= held.first <= last
        else []
    )
    clip = whiten.clip if (whiten := result.scenario.sensors[column].whiten) else None
    is_clipped = clip and np.nanmax(np.abs(residuals)) >= clip
    limits = (
        [Guide("clip", "y", side * clip, RED, dashed=True) for side in (1, -1)] if clip and is_clipped else []
    )
    return [
        Panel(
            "row", "reading", [_thinned("training rows", first, readings, BLUE)], guides=guides, height=1.5
        ),
        Panel(
            "row", "residual", [_thinned("residuals", first, residuals, ORANGE)], guides=limits, height=1.1
        ),
    ]


def _thinned(label: str, first: int, values: Floats, color: str) -> Series:
    """A long stretch is drawn through the lowest and the highest of every few rows, so no spike is lost."""
    width, rows = ceil(len(values) / _MOST_POINTS), np.arange(len(values))
    if width > 2:
        padded = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
        ends = [np.where(np.isnan(padded), np.inf, sign * padded).argmin(axis=1) for sign in (1, -1)]
        rows = np.unique(np.arange(0, len(values), width) + np.array(ends))
    return Series(label, first + rows, shortened(values[rows]), kind="line", color=color)


def _cycle(result: "FitResult", column: int) -> Panel | None:
    whiten = result.scenario.sensors[column].whiten
    if not (whiten and whiten.cycle):
        return None
    shape = _thinned("cycle", 1, whiten.mean + np.array(whiten.cycle), GREEN)
    return Panel("row within the cycle", "usual reading", [shape], height=1.3)
