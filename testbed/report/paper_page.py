"""The paper's three plots, with their tables and a page."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.report.chart import BLUE, GREEN, GREY, ORANGE, RED, Chart, Guide, Panel, Series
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
    from testbed.report.figures import save_chart

    write_table(folder / "trace.csv", [*result.trace[0]], ([*row.values()] for row in result.trace))
    save_chart(trace := _trace(result.trace), folder / "trace")
    text = "One sensor, with the same readings and threshold under both rules."
    sections = [Section(table=claims_table(result)), Section("A trace", text, chart=trace)]
    for name, title, rows, panels in (
        ("delay_by_arlfa", "Delay against ARLFA", result.delay_by_arlfa, _by_arlfa),
        ("delay_by_rate", "Delay against send rate", result.delay_by_rate, _by_rate),
    ):
        write_rows(folder / f"{name}.csv", (), rows)
        save_chart(drawn := Chart(panels(rows), columns=2), folder / name)
        sections.append(Section(title, chart=drawn, table=_table(rows)))
    write_page(folder / PAGE, "The CuSum-AC paper, reproduced", LEAD, sections)


def chart(result: "Reproduction") -> Chart:
    return Chart([*_by_arlfa(result.delay_by_arlfa), *_by_rate(result.delay_by_rate)], columns=2)


def _table(rows: Sequence[Row]) -> list[list[str]]:
    cells = (
        ["" if row[key] is None else form.format(row[key]) for key, (_, form) in _COLUMNS.items()]
        for row in rows
    )
    return [[name for name, _ in _COLUMNS.values()], *cells]


def _curve(label: str, rows: Sequence[Row], x: str, y: str) -> Series:
    return Series(label, [row[x] for row in rows], [row[y] for row in rows])


def _by_arlfa(rows: Sequence[Row]) -> list[Panel]:
    lines: dict[str, list[Row]] = {}
    for row in rows:
        name = "CuSum" if row["scheme"] == "cusum" else f"CuSum-AC, rate {row['budget']:g}"
        lines.setdefault(name, []).append(row)
    return [
        Panel("ARLFA", label, [_curve(name, line, "arlfa", key) for name, line in lines.items()], "x")
        for key, label in (("delay", "delay (slots)"), ("gap_to_cusum", "gap to CuSum (slots)"))
    ]


def _by_rate(rows: Sequence[Row]) -> list[Panel]:
    curves = [
        _curve(name, [row for row in rows if row["scheme"] == scheme], "send_rate", "delay")
        for scheme, name in (("cusum-ac", "CuSum-AC"), ("random", "Random sending"))
    ]
    best = [
        Guide("Sending everything", "y", row["delay"], GREY, True) for row in rows if row["scheme"] == "cusum"
    ]
    return [
        Panel("send rate", "delay (slots)", curves, guides=best),
        Panel("send rate", "delay (slots), CuSum-AC alone", curves[:1], guides=best),
    ]


def _trace(rows: Sequence[Row]) -> Chart:
    panels = []
    for scheme, name in (("cusum", "CuSum"), ("cusum-ac", "CuSum-AC")):
        own = [row for row in rows if row["scheme"] == scheme]
        sent = [row["slot"] for row in own if row["sent"]]
        series = [
            replace(_curve("statistic", own, "slot", "statistic"), kind="line", color=BLUE),
            Series("packet", sent, [-0.45] * len(sent), kind="dots", color=ORANGE),
        ]
        guides = [
            Guide("threshold", "y", own[0]["threshold"], RED),
            Guide("change", "x", own[0]["change_slot"], GREY, True),
        ]
        if own[0]["level_below"]:
            guides.append(Guide("level a₁", "y", own[0]["level_below"], GREEN, True))
        title = f"{name}: alarm at slot {own[-1]['slot']}, after {len(sent)} packets"
        panels.append(Panel("slot", "statistic", series, title=title, guides=guides, height=2))
    return Chart(panels, slots=(0, max(row["slot"] for row in rows) + 1))
