"""Plots in one style, made without pyplot so that the caller's own figures and back end are left alone."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

from testbed.storage import replacing

BLUE, ORANGE, GREEN, RED, GREY = "#0b6bb3", "#d98a00", "#00876c", "#c8372d", "#6b7280"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, "#8e5bb5", "#56b4e9", GREY, "#111111"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9ebee",
    "font.size": 10,
    "legend.frameon": False,
    "svg.hashsalt": "testbed",
    "text.parse_math": False,  # users' names may hold dollar signs
}


@contextmanager
def figure(width: float = 9.0, height: float = 4.0) -> Iterator[Figure]:
    """Draw, and call `svg` or `save`, inside the block. Sizes are in inches.

    Labels are never read as mathematics, so give log axes `plain_ticks`.
    """
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield Figure((width, height), layout="constrained")


def plain_ticks(axis: Any) -> None:
    """Label an axis as 0.1 or 10,000, not as powers."""
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axis.set_minor_formatter(lambda *_: "")


def svg(drawn: Figure) -> str:
    """The figure as an <svg> element to put in a page."""
    text = io.StringIO()
    drawn.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "<svg" + text.getvalue().partition("<svg")[2]


def save(drawn: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        drawn.savefig(scratch, dpi=130)
