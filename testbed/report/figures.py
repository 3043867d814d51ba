"""Charts as matplotlib figures, made without pyplot so that the caller's own figures are left alone."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from testbed.report.chart import Chart, Guide, Map, Panel, Series, tick_text
from testbed.storage import replacing

FORMATS = ("png", "svg", "pdf")

_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9ebee",
    "font.size": 10,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "testbed",
    "text.parse_math": False,  # users' names may hold dollar signs
    "text.usetex": False,
}
_MARKERS = {
    "circle": "o",
    "square": "s",
    "diamond": "D",
    "triangle-up": "^",
    "triangle-down": "v",
    "cross": "P",
    "x": "X",
    "star": "*",
}
_MOST_MARKED = 40
_MOST_NAMES = 24


class _Figure(Figure):
    """A notebook shows it even if pyplot was never imported, and it is saved in the style it was made in."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def draw(chart: Chart) -> Figure:
    rows, styles = ceil(len(chart.panels) / chart.columns), chart.legend()
    heights = [panel.height for panel in chart.panels[:: chart.columns]]
    with styled():
        figure = _Figure((9 + (chart.columns > 2), sum(heights) + 0.9), layout="constrained")
        grid = figure.subplots(
            rows, chart.columns, squeeze=False, sharex=bool(chart.slots), height_ratios=heights
        )
        handles: dict[str, Any] = {}
        for axes, panel in zip(grid.flat, chart.panels, strict=False):
            for series in panel.series:
                handles.setdefault(series.label, _draw_series(axes, series, *styles[series.label][:2]))
            for guide in panel.guides:
                handles.setdefault(guide.label, _draw_guide(axes, guide))
            if panel.map:
                _draw_map(axes, panel.map)
            _label(axes, panel, chart)
        for axes in grid.flat[len(chart.panels) :]:
            axes.remove()
        handles.pop("", None)
        if handles:
            # Labels are passed by hand, or matplotlib would hide one that starts with an underscore.
            columns = min(max(80 // (max(map(len, handles)) + 5), 1), 6)
            title = chart.legend_title or None
            figure.legend(
                [*handles.values()], [*handles], loc="outside upper center", ncols=columns, title=title
            )
        figure.align_ylabels()
    return figure


def save_chart(chart: Chart, stem: Path) -> None:
    """Write the chart in each of `FORMATS`, as `stem` with that ending."""
    figure = draw(chart)
    for ending in FORMATS:
        with replacing(stem.with_name(f"{stem.name}.{ending}")) as scratch:
            figure.savefig(scratch, dpi=130)
        figure.set_layout_engine("none")  # laid out once is enough, and it is most of the time


def _draw_series(axes: Axes, series: Series, color: str, marker: str) -> Any:
    x, y = series.x, series.y
    match series.kind:
        case "band":
            return axes.fill_between(x, np.asarray(series.low), y, color=color, linewidth=0.4)
        case "area":
            return axes.fill_between(x, y, step="mid", color=color, linewidth=0)
        case "dots":
            return axes.plot(x, y, "o", color=color, markersize=2.5)[0]
        case "alarms":
            return axes.plot(x, y, "v", color=color)[0]
        case "line" | "steps":
            style = "steps-mid" if series.kind == "steps" else "default"
            return axes.plot(x, y, color=color, linewidth=1, drawstyle=style)[0]
    for at in np.flatnonzero(series.bound).tolist():
        axes.plot([x[at]], [y[at]], marker=10, markersize=11, color=color)
    if is_named := any(isinstance(value, str) for value in x):
        axes.tick_params("x", labelrotation=20)
    return axes.errorbar(
        x,
        y,
        series.error,
        marker=_MARKERS[marker] if len(x) <= _MOST_MARKED or is_named else "",
        linestyle="" if is_named else "-",
        markersize=4.5,
        linewidth=1.2,
        color=color,
    )


def _draw_guide(axes: Axes, guide: Guide) -> Any:
    if guide.until is not None:
        return axes.axvspan(guide.at, guide.until, color=guide.color, alpha=0.14, linewidth=0)
    line = axes.axvline if guide.axis == "x" else axes.axhline
    return line(guide.at, color=guide.color, linewidth=1, linestyle="--" if guide.dashed else "-")


def _draw_map(axes: Axes, shown: Map) -> None:
    rows = np.arange(len(shown.names) + 1) - 0.5
    limits: dict[str, Any] = {"vmin": -shown.limit, "vmax": shown.limit}
    axes.pcolormesh(shown.edges, rows, shown.values, cmap="RdBu_r", rasterized=True, **limits)
    every = ceil(len(shown.names) / _MOST_NAMES)
    axes.set_yticks(range(0, len(shown.names), every), [name[:30] for name in shown.names[::every]], size=8)
    axes.invert_yaxis()


def _label(axes: Axes, panel: Panel, chart: Chart) -> None:
    axes.set(xlabel=panel.label("x"), ylabel=panel.label("y"))
    axes.set_title(panel.title, loc="left", size=10)
    if panel.y_range:
        axes.set_ylim(panel.y_range)
    if panel.whole_y:
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    for letter in panel.log:
        axes.set(**{f"{letter}scale": "log"})
        axis = axes.xaxis if letter == "x" else axes.yaxis
        axis.set_major_locator(FixedLocator(panel.log_ticks(letter), nbins=24))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(lambda value, _: tick_text(value))
    if chart.slots:
        axes.set_xlim(chart.slots)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.0f}")
        if known := list(chart.times):
            slots = sorted({known[int(share * len(known))] for share in np.linspace(0.04, 0.94, 6)})
            axes.set_xticks(slots, [f"{chart.times[slot]}\n{slot:,}".replace(" ", "\n", 1) for slot in slots])
        axes.label_outer()
