"""The paper's three plots, with their tables and a page."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report.curves import PlotLine, draw_curves
from testbed.report.figures import BLUE, GREEN, GREY, ORANGE, RED, figure, save, svg
from testbed.report.page import Section, write_page
from testbed.report.rows import Row, write_rows
from testbed.results.files import write_table

if TYPE_CHECKING:
    from testbed.designs.paper import Reproduction

PAGE = "report.html"
LEAD = "Three sensors, N(0, 1) to N(0.5, 1). The delays are worst-case, and solved exactly."

_COLUMNS = {
    "scheme": ("Scheme", "{}"),
    "budget": ("Budget", "{:g}"),
    "level_below": ("a₁", "{:.3f}"),
    "level_rate": ("ε₁", "{:.4f}"),
    "threshold": ("a", "{:.3f}"),
    "arlfa": ("ARLFA", "{:,.0f}"),
    "send_rate": ("Send rate", "{:.4f}"),
    "delay": ("Delay", "{:.2f}"),
    "gap_to_cusum": ("Gap to CuSum", "{:.2f}"),
}


def claims_table(result: "Reproduction") -> list[list[str]]:
    return [["Claim", "The paper", "Here"], *([*claim.values()] for claim in result.claims)]


def write_reproduction(folder: Path, result: "Reproduction") -> None:
    write_table(folder / "trace.csv", [*result.trace[0]], ([*row.values()] for row in result.trace))
    with figure(height=4.6) as drawn:
        _draw_trace(drawn, result.trace)
        save(drawn, folder / "trace.png")
        trace = Section(
            "A trace", "One sensor, with the same readings and threshold under both rules.", svg=svg(drawn)
        )
    sections = [
        Section(table=claims_table(result)),
        trace,
        _delays(folder / "delay_by_arlfa", "Delay against ARLFA", result.delay_by_arlfa, _draw_by_arlfa),
        _delays(folder / "delay_by_rate", "Delay against send rate", result.delay_by_rate, _draw_by_rate),
    ]
    write_page(folder / PAGE, "The CuSum-AC paper, reproduced", LEAD, sections)


def _delays(
    stem: Path, title: str, rows: Sequence[Row], draw: Callable[[Axes, Axes, Sequence[Row]], None]
) -> Section:
    write_rows(stem.with_suffix(".csv"), (), rows)
    table = [[name for name, _ in _COLUMNS.values()]]
    for row in rows:
        table.append(
            ["" if row[key] is None else form.format(row[key]) for key, (_, form) in _COLUMNS.items()]
        )
    with figure(height=3.8) as drawn:
        left, right = drawn.subplots(1, 2)
        draw(left, right, rows)
        left.legend()
        save(drawn, stem.with_suffix(".png"))
        return Section(title, svg=svg(drawn), table=table)


def _curve(label: str, rows: Sequence[Row], x: str, y: str) -> PlotLine:
    return PlotLine(label, [row[x] for row in rows], [row[y] for row in rows])


def _draw_by_arlfa(left: Axes, right: Axes, rows: Sequence[Row]) -> None:
    lines: dict[str, list[Row]] = {}
    for row in rows:
        name = "CuSum" if row["scheme"] == "cusum" else f"CuSum-AC, rate {row['budget']:g}"
        lines.setdefault(name, []).append(row)
    for axes, key, label in (
        (left, "delay", "delay (slots)"),
        (right, "gap_to_cusum", "gap to CuSum (slots)"),
    ):
        draw_curves(
            axes, [_curve(name, line, "arlfa", key) for name, line in lines.items()], "ARLFA", label, "x"
        )


def _draw_by_rate(left: Axes, right: Axes, rows: Sequence[Row]) -> None:
    curves = [
        _curve(name, [row for row in rows if row["scheme"] == scheme], "send_rate", "delay")
        for scheme, name in (("cusum-ac", "CuSum-AC"), ("random", "Random sending"))
    ]
    (cusum,) = (row for row in rows if row["scheme"] == "cusum")
    draw_curves(left, curves, "send rate", "delay (slots)")
    draw_curves(right, curves[:1], "send rate", "delay (slots), CuSum-AC alone")
    for axes in (left, right):
        axes.axhline(cusum["delay"], color=GREY, linestyle=":", label="CuSum")
        axes.set_xlim(0, 1)


def _draw_trace(drawn: Figure, rows: Sequence[Row]) -> None:
    panels = drawn.subplots(2, sharex=True, sharey=True)
    for axes, (scheme, name) in zip(panels, (("cusum", "CuSum"), ("cusum-ac", "CuSum-AC")), strict=True):
        own = [row for row in rows if row["scheme"] == scheme]
        sent = [row["slot"] for row in own if row["sent"]]
        axes.plot(
            *([row[key] for row in own] for key in ("slot", "statistic")), color=BLUE, label="statistic"
        )
        axes.plot(sent, [-0.45] * len(sent), "|", color=ORANGE, markeredgewidth=1.5, label="packet")
        axes.axhline(own[0]["threshold"], color=RED, linewidth=1, label="threshold")
        axes.axvline(own[0]["change_slot"], color=GREY, linestyle=":", label="change")
        if own[0]["level_below"]:
            axes.axhline(own[0]["level_below"], color=GREEN, linewidth=1, linestyle="--", label="level a₁")
        axes.set_title(
            f"{name}: alarm at slot {own[-1]['slot']}, after {len(sent)} packets", loc="left", size=10
        )
        axes.set_ylabel("statistic")
    axes.set_xlabel("slot")
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
