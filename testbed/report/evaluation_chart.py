"""The plot of one evaluation."""

from math import log
from typing import TYPE_CHECKING

import numpy as np

from testbed.report.chart import BLUE, GREY, ORANGE, Chart, Guide, Panel, Series

if TYPE_CHECKING:
    from testbed.analysis.metrics import Evaluation

_POINTS = 400


def chart(found: "Evaluation") -> Chart:
    """How soon a change is noticed, and how soon a false alarm comes."""
    known = {float(share): slots for share, slots in (found.delay_quantiles or {}).items() if slots}
    soon = [Series("quantiles", [*known.values()], [*known], color=ORANGE)] if known else []
    # Once the start is forgotten, false alarms come at a constant rate.
    slots = np.linspace(0, found.arlfa * log(100), _POINTS)
    false = [Series("at a constant rate", slots, -np.expm1(-slots / found.arlfa), kind="line", color=GREY)]
    for series, kind in ((soon, "change"), (false, "no_change")):
        if times := found.stopping_times.get(kind):
            ends = np.sort(times.slots[times.alarmed])
            at = np.unique(np.linspace(0, ends.size - 1, min(_POINTS, ends.size)).astype(int))
            series.insert(0, Series("trials", ends[at], (at + 1) / times.slots.size, kind="line", color=BLUE))
    panels = [
        Panel(xlabel, ylabel, series, guides=[Guide("mean", "x", mean, GREY, dashed=True)], y_range=(0, 1.02))
        for xlabel, ylabel, series, mean in (
            ("slots since the change", "chance of an alarm", soon, found.delay),
            ("slots without a change", "chance of a false alarm", false, found.arlfa),
        )
    ]
    return Chart(panels, columns=2)
