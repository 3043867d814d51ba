"""What a plot shows, apart from how it is drawn.

Each plot is described once. `figures` draws it with matplotlib, for `.plot()` and for files, and the pages'
script draws it with Plotly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

BLUE, ORANGE, GREEN, RED, GREY = "#0b6bb3", "#d98a00", "#00876c", "#c8372d", "#6b7280"
PALE, PURPLE = "#a9c9e4", "#8e5bb5"
_COLORS = (BLUE, ORANGE, GREEN, RED, PURPLE, "#56b4e9", GREY, "#111111", "#a6761d", "#e377c2", "#8fb300")
_MARKERS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "x", "star")
_CLOSE_TICKS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_LONGEST_UPRIGHT = 28

Values = Sequence[Any] | NDArray[Any]


@dataclass(frozen=True)
class Series:
    """Series with one label share a colour and an entry in the legend. NaN leaves a gap."""

    label: str
    x: Values
    """Numbers, or names."""
    y: Values
    error: Values | None = None
    bound: Sequence[bool] = ()
    """Points that are only lower bounds, which get an arrow."""
    kind: Literal["curve", "line", "steps", "area", "band", "dots", "alarms"] = "curve"
    """A curve has a marker at each point. A band reaches from `low` up to `y`."""
    low: Values | None = None
    color: str = ""


@dataclass(frozen=True)
class Guide:
    """A line across a panel, or with `until` a shaded stretch of x."""

    label: str
    axis: Literal["x", "y"]
    at: float
    color: str = GREY
    dashed: bool = False
    until: float | None = None


@dataclass(frozen=True)
class Map:
    """A row for each name and a column between each two `edges`, from blue at -`limit` to red at +`limit`."""

    names: Sequence[str]
    edges: Values
    values: NDArray[Any]
    limit: float


@dataclass(frozen=True)
class Panel:
    xlabel: str
    ylabel: str
    series: Sequence[Series] = ()
    log: str = ""
    """The letters of the logarithmic axes."""
    title: str = ""
    guides: Sequence[Guide] = ()
    y_range: tuple[float, float] | None = None
    whole_y: bool = False
    """Tick only whole numbers."""
    map: Map | None = None
    height: float = 2.8
    """In inches."""

    def label(self, axis: str) -> str:
        text = self.xlabel if axis == "x" else self.ylabel
        if axis in self.log:
            text = f"{text[:-1]}, log scale)" if text.endswith(")") else f"{text} (log scale)"
        return "\n(".join(text.rsplit(" (", 1)) if axis == "y" and len(text) > _LONGEST_UPRIGHT else text

    def log_ticks(self, axis: str) -> list[float]:
        """Round values that cover a logarithmic axis, closer together the less it spans."""
        values = np.array([value for one in self.series for value in getattr(one, axis)], float)
        if not (values := values[np.isfinite(values) & (values > 0)]).size:
            return []
        low, high = np.log10([values.min(), values.max()])
        steps = (1,) if high - low > 2.3 else (1, 2, 5) if high - low > 0.7 else _CLOSE_TICKS
        decades = np.arange(np.floor(low) - 1, np.ceil(high) + 1, max((high - low) // 7, 1))
        ticks = np.outer(10**decades, steps).ravel().tolist()
        return ticks if high - low > 0.2 else np.unique(np.linspace(10**low, 10**high, 3)).tolist()


@dataclass(frozen=True)
class Chart:
    panels: Sequence[Panel]
    columns: int = 1
    slots: tuple[float, float] | None = None
    """The range of x, if that counts slots. All such panels of a page zoom and pan together."""
    times: dict[int, str] = field(default_factory=dict)
    """The time of some of the slots, ascending, to label the axis with."""
    legend_title: str = ""

    def legend(self) -> dict[str, tuple[str, str, str]]:
        """Each label's colour, marker and kind, in order of appearance."""
        styles: dict[str, tuple[str, str, str]] = {}
        for series in (series for panel in self.panels for series in panel.series):
            place = len(styles)
            color, marker = _COLORS[place % len(_COLORS)], _MARKERS[place % len(_MARKERS)]
            styles.setdefault(series.label, (series.color or color, marker, series.kind))
        for guide in (guide for panel in self.panels for guide in panel.guides):
            kind = "stretch" if guide.until is not None else "dashed" if guide.dashed else "line"
            styles.setdefault(guide.label, (guide.color, "", kind))
        return styles


def tick_text(value: float) -> str:
    """0.1 or 10,000, and a power only where digits would be too many to count."""
    return f"{value:,.4g}" if value < 1000 or value >= 1e7 else f"{value:,.0f}"


def spans_decades(values: Sequence[float]) -> bool:
    return bool(values) and min(values) > 0 and max(values) >= 30 * min(values)


def shortened(values: NDArray[Any]) -> NDArray[Any]:
    """With only the digits that a plot can show, which halves a page."""
    known = values[np.isfinite(values)]
    spread = np.subtract(*np.quantile(known, [0.75, 0.25])) if known.size else 0
    digits = 3 - np.floor(np.log10(spread)) if spread > 0 else np.inf
    return values.round(int(digits)) if abs(digits) < 15 and np.abs(known).max() < 1e15 else values
