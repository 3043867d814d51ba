"""The plots of one run."""

import numpy as np

from testbed.report.chart import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Chart, Guide, Panel, Series
from testbed.results.histogram import EDGES_MS, Histogram
from testbed.results.result import RunResult

_LATENCY_BARS = 60
_MOST_EVENTS = 200


def chart(result: RunResult) -> Chart:
    """The statistic, the strategy and the packets, over one axis of slots."""
    return over_slots(result, [statistic(result), *traffic(result)])


def over_slots(result: RunResult, panels: list[Panel], times: dict[int, str] | None = None) -> Chart:
    return Chart(panels, slots=(0, result.slots * 1.01 + 1), times=times or {})


def known_changes(result: RunResult) -> list[Guide]:
    """The simulated change, or a recording's labelled events."""
    if (found := result.detection) and found.change_slot <= result.slots:
        until = found.last_changed and min(found.last_changed, result.slots) + 0.5
        return [Guide("change", "x", found.change_slot - 0.5, GREY, dashed=True, until=until)]
    events = labels.events[:_MOST_EVENTS] if (labels := getattr(result, "labels", None)) else ()
    return [Guide("labelled event", "x", e.first - 0.5, PURPLE, until=e.last + 0.5) for e in events]


def statistic(result: RunResult) -> Panel:
    course = result._course
    assert course
    buckets, width, threshold = course.outline.buckets, course.outline.width, course.threshold
    series = [Series("statistic", buckets["first"], buckets["highest"].round(4), kind="line", color=BLUE)]
    if width > 1:
        low, high = buckets["lowest"].round(4), buckets["highest"].round(4)
        label = f"statistic, its range in {width:,} slots"
        series = [Series(label, _middles(result), high, kind="band", low=low, color=BLUE)]
    if result.alarms:
        alarms = np.array(result.alarms)
        alarms = alarms[np.unique((alarms - 1) // width, return_index=True)[1]]
        series.append(Series("alarm", alarms, np.full(alarms.size, threshold), kind="alarms", color=RED))
    guides = [Guide("threshold", "y", threshold, RED), *known_changes(result)]
    guides += [Guide("level", "y", level, GREEN, dashed=True) for level in course.levels]
    # One huge overshoot would flatten everything below the threshold, and so would a deep fall.
    ceiling = float(np.clip(buckets["highest"].max(initial=0), threshold, 2 * threshold))
    floor = float(np.clip(buckets["lowest"].min(initial=0), -ceiling, -0.02 * ceiling))
    return Panel("slot", "statistic", series, guides=guides, y_range=(floor, 1.08 * ceiling), height=2.4)


def traffic(result: RunResult) -> list[Panel]:
    """The strategy, if there is a choice of them, and the packets."""
    assert result._course
    buckets, x = result._course.outline.buckets, _middles(result)
    strategy, sent, delivered = (
        (buckets[n] / buckets["slots"]).round(3) for n in ("strategy", "sent", "delivered")
    )
    packets = [Series("packets sent", x, sent, kind="area", color=ORANGE)]
    if result.link:
        packets.append(Series("delivered", x, delivered, kind="area", color=GREY))
    panels = [Panel("slot", "packets a slot", packets, height=1.3)]
    if (strategies := len(result.strategy_slots)) > 1:
        index = [Series("strategy", x, strategy, kind="steps", color=GREEN)]
        panels.insert(
            0, Panel("slot", "strategy", index, y_range=(strategies - 0.8, -0.2), whole_y=True, height=0.9)
        )
    return panels


def latency(times: Histogram) -> Chart:
    used = np.flatnonzero(times.counts)
    starts = np.arange(used[0], used[-1] + 1, (used[-1] - used[0]) // _LATENCY_BARS + 1)
    edges = EDGES_MS[np.append(starts, used[-1] + 1)]
    middles = np.concatenate([edges[:1], np.sqrt(edges[1:] * edges[:-1]), edges[-1:]])
    bars = Series(
        "packets", middles, np.pad(np.add.reduceat(times.counts, starts), 1), kind="area", color=BLUE
    )
    guides = [
        Guide(name, "x", times.quantile(q), RED, q > 0.5) for name, q in (("median", 0.5), ("p99", 0.99))
    ]
    return Chart([Panel("milliseconds", "packets", [bars], "x", guides=guides, height=2)])


def _middles(result: RunResult) -> np.ndarray:
    assert result._course
    buckets = result._course.outline.buckets
    return buckets["first"] + (buckets["slots"] - 1) / 2
