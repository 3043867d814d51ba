"""The plots of one run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.core.network import Network
from testbed.report.figures import BLUE, GREEN, GREY, ORANGE, RED, plain_ticks
from testbed.results.histogram import EDGES_MS, Histogram
from testbed.results.journal import Journal

_LATENCY_BARS = 60


def draw_trace(figure: Figure, network: Network, journal: Journal) -> None:
    """The statistic, the strategy and the packets, over one axis of slots."""
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 1, 1.3])
    _draw_statistic(top, network, journal)
    buckets, width = journal.outline.buckets, journal.outline.width
    edges = np.append(buckets["first"], journal.slots + 1) - 0.5

    middle.stairs(buckets["strategy"] / buckets["slots"], edges, baseline=None, color=GREEN, linewidth=1.3)
    middle.set(ylabel="strategy", ylim=(network.scheme.strategies - 0.8, -0.2))
    bottom.stairs(buckets["sent"] / buckets["slots"], edges, fill=True, color=ORANGE, label="sent")
    if network.link:
        bottom.stairs(
            buckets["delivered"] / buckets["slots"], edges, fill=True, color=BLUE, label="delivered"
        )
        bottom.legend(loc="lower left", bbox_to_anchor=(0, 0.95), ncols=2)
    bottom.set(ylabel="packets a slot", xlabel="slot" if width == 1 else f"slot (means over {width:,} slots)")
    bottom.set_xlim(0, journal.slots * 1.01 + 1)
    for axis in (middle.yaxis, bottom.xaxis, bottom.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        plain_ticks(axis)
    figure.align_ylabels()


def _draw_statistic(axes: Axes, network: Network, journal: Journal) -> None:
    buckets, width, threshold = journal.outline.buckets, journal.outline.width, network.threshold
    if width == 1:
        axes.plot(buckets["first"], buckets["highest"], color=BLUE, linewidth=1.3, label="statistic")
    else:
        band = (buckets["first"], buckets["lowest"], buckets["highest"])
        axes.fill_between(*band, color=BLUE, linewidth=0.4, label="statistic (range)")
    axes.axhline(threshold, color=RED, linewidth=1, label="threshold")
    for index, level in enumerate(network.ladder.levels if network.scheme.plain_ladder else ()):
        axes.axhline(level, color=GREEN, linewidth=1, linestyle="--", label=None if index else "level")
    if network.change_slot and network.change_slot <= journal.slots:
        axes.axvline(network.change_slot, color=GREY, linestyle=":", label="change")
    if journal.alarms:
        alarms = np.unique((np.array(journal.alarms) - 1) // width) * width + 1
        axes.plot(alarms, np.full(alarms.size, threshold), "v", color=RED, label="alarm")
    # One huge overshoot would flatten everything below the threshold.
    ceiling = float(np.clip(buckets["highest"].max(), threshold, 2 * threshold))
    axes.set(ylabel="statistic", ylim=(min(buckets["lowest"].min(), -0.02 * ceiling), 1.08 * ceiling))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5)


def draw_latency(figure: Figure, latency: Histogram) -> None:
    axes = figure.subplots()
    used = np.flatnonzero(latency.counts)
    starts = np.arange(used[0], used[-1] + 1, (used[-1] - used[0]) // _LATENCY_BARS + 1)
    edges = EDGES_MS[np.append(starts, used[-1] + 1)]
    axes.stairs(np.add.reduceat(latency.counts, starts), edges, fill=True, color=BLUE)
    for share, label, style in ((0.5, "median", "--"), (0.99, "p99", ":")):
        axes.axvline(latency.quantile(share), color=RED, linestyle=style, label=label)
    axes.set(xscale="log", xlabel="milliseconds", ylabel="packets", xlim=(edges[0] / 1.6, edges[-1] * 1.6))
    ticks = np.outer(10.0 ** np.arange(-3, 7), [1, 2, 5]).ravel()
    axes.set_xticks(ticks[(ticks >= edges[0] / 1.6) & (ticks <= edges[-1] * 1.6)])
    plain_ticks(axes.xaxis)
    plain_ticks(axes.yaxis)
    axes.legend()
