"""How each kind of result shows itself in Python: as a line of text, a short table and a figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from testbed.report import (
    compare_page,
    design_summary,
    evaluation_chart,
    fit_page,
    paper_page,
    run_chart,
    summary,
    sweep_page,
    wording,
)
from testbed.report.chart import Chart
from testbed.report.page import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 20


@dataclass(frozen=True)
class _View:
    headline: Callable[[Any], str]
    table: Callable[[Any], Sequence[Sequence[str]]]
    chart: Callable[[Any], Chart]
    has_header: bool = True


_VIEWS = {
    "RunResult": _View(summary.headline, summary.facts, run_chart.chart, has_header=False),
    "Evaluation": _View(wording.headline, wording.facts, evaluation_chart.chart, has_header=False),
    "Design": _View(wording.headline, design_summary.facts, evaluation_chart.chart, has_header=False),
    "Comparison": _View(compare_page.headline, compare_page.summary, compare_page.chart),
    "SweepResult": _View(sweep_page.headline, lambda r: sweep_page.summary(r, len(r.rows)), sweep_page.chart),
    "Reproduction": _View(lambda _: paper_page.LEAD, paper_page.claims_table, paper_page.chart),
    "FitResult": _View(fit_page.headline, fit_page.summary, fit_page.chart),
}


def plot(result: object) -> "Figure":
    from testbed.report.figures import draw

    return draw(_view(result).chart(result))


def as_text(result: object) -> str:
    return f"<{type(result).__name__}: {_view(result).headline(result)}>"


def as_html(result: object) -> str:
    view = _view(result)
    rows = list(view.table(result))
    header = rows.pop(0) if view.has_header else ()
    return render(
        "result.html",
        headline=view.headline(result),
        header=header,
        rows=rows[:_MOST_ROWS],
        more=len(rows[_MOST_ROWS:]),
        remarks=[*getattr(result, "warnings", ()), *getattr(result, "notes", ())][:5],
    )


def _view(result: object) -> _View:
    return next(_VIEWS[kind.__name__] for kind in type(result).__mro__ if kind.__name__ in _VIEWS)
