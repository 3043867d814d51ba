"""Plots of figures, with their errors, against one setting or cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from testbed.report.figures import plain_ticks

_MARKERS = "osD^vP<X>*"
_MOST_MARKED = 40
_CLOSE_TICKS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)


@dataclass(frozen=True)
class PlotLine:
    label: str
    x: Sequence[float] | Sequence[str]
    y: Sequence[float]
    error: Sequence[float] | None = None
    bound: Sequence[bool] = ()
    """Points that are only lower bounds, which get an arrow."""


def draw_curves(axes: Axes, curves: Sequence[PlotLine], xlabel: str, ylabel: str, log: str = "") -> None:
    """`log` holds the letters of the logarithmic axes. Names along x are not joined by a line."""
    for curve, marker in zip(curves, cycle(_MARKERS)):
        drawn = axes.errorbar(
            curve.x,
            curve.y,
            curve.error,
            marker=marker if len(curve.x) <= _MOST_MARKED else "",
            linestyle="" if any(isinstance(x, str) for x in curve.x) else "-",
            markersize=4.5,
            linewidth=1.2,
            label=curve.label,
        )
        for at in np.flatnonzero(curve.bound).tolist():
            axes.plot(
                [curve.x[at]], [curve.y[at]], marker=10, markersize=11, color=drawn.lines[0].get_color()
            )
    axes.set(xlabel=xlabel, ylabel=ylabel)
    for letter in log:
        axes.set(**{f"{letter}scale": "log"})
        axis = axes.xaxis if letter == "x" else axes.yaxis
        low, high = axis.get_view_interval()
        if high < 200 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 10 * low else _CLOSE_TICKS))
        plain_ticks(axis)


def legend_above(figure: Figure, axes: Axes, columns: int = 4, title: str | None = None) -> None:
    """Labels are passed by hand, or matplotlib would hide one that starts with an underscore."""
    handles: list[Any] = axes.containers
    labels = [str(drawn.get_label()) for drawn in handles]
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, title=title)


def spans_decades(values: Sequence[float]) -> bool:
    return bool(values) and min(values) > 0 and max(values) >= 30 * min(values)
