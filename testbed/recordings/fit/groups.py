"""From fitted columns to a scenario's [[sensors]] tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import floor, log, log10
from typing import Any

import numpy as np

from testbed.core.arrays import Floats, Mask, to_digits
from testbed.core.whitening import Whitening
from testbed.recordings.fit.autoregression import Series
from testbed.recordings.fit.channels import Channels
from testbed.recordings.fit.options import DEFAULT_CLIP, DEFAULT_SHIFT, FitOptions

CLEAR_OF_ERROR = 16
"""A shift of the residuals is at least this many standard errors of their fitted mean. A detector tuned
any finer would spend its false alarms on that error, and on the slightest drift."""
FASTEST_FOLLOW = 0.005


@dataclass(frozen=True)
class Change:
    """What a change does to each column's residuals, in units of their spread."""

    shift: Floats
    widening: Floats
    watched: Mask

    @classmethod
    def of_shift(cls, channels: Channels, options: FitOptions) -> "Change":
        """A lasting shift of the readings, as it comes through the filter.

        Nothing of it comes through a drifting column's, so there it is taken as a shift of the steps,
        and never a small one: a small lasting slope is just what drift is.
        """
        gain = (1 - channels.weights.sum(axis=1)) * channels.readings.spread / channels.spread
        least = np.minimum(CLEAR_OF_ERROR / np.sqrt(channels.readings.count), options.shift)
        shift = np.where(
            channels.drifts & options.whiten,
            max(options.shift, DEFAULT_SHIFT),
            np.maximum(options.shift * gain, least),
        )
        sign = -1 if options.direction == "down" else 1
        return cls(sign * shift, np.ones(shift.size), np.ones(shift.size, bool))

    @classmethod
    def of_fault(cls, channels: Channels, options: FitOptions, faulty: Floats) -> "Change":
        """What these faulty rows show. A column in which they show nothing clear is not watched."""
        still = replace(whitening(channels, options, np.zeros(1)), follow=np.zeros(faulty.shape[1]))
        residuals = Series.of(still.residuals(faulty) / channels.spread)
        shift = residuals.mean - np.where(channels.counts, channels.mean / channels.spread, 0.0)
        error = np.sqrt(1 / residuals.count.clip(min=1) + 1 / channels.readings.count)
        shifted = np.abs(shift) > np.maximum(5 * error, 0.25)
        # A large shift pins the residuals at the clip, which says nothing about their spread.
        widening = residuals.spread.clip(min=np.where(shifted, 1.0, 0.2))
        widened = (np.abs(np.log(widening)) > np.maximum(5 * error, log(1.5))) & ~channels.counts
        return cls(
            shift * shifted, np.where(widened, widening, 1.0), (shifted | widened) & (residuals.count > 1)
        )


def whitening(channels: Channels, options: FitOptions, shift: Floats) -> Whitening:
    """The baseline gets the memory that makes it as steady as the mean of the training rows."""
    filtered = ~channels.counts
    clip = np.maximum(options.clip, np.abs(shift) + options.clip / DEFAULT_CLIP) * channels.spread
    follow = np.minimum(2 / channels.readings.count, FASTEST_FOLLOW)
    return Whitening(
        mean=channels.mean * filtered,
        weights=channels.weights * filtered[:, None],
        clip=np.where(filtered & ~channels.rings & (options.clip > 0), clip, np.inf),
        follow=follow * (filtered & ~channels.drifts & options.follow),
    )


def groups(
    names: Sequence[str], channels: Channels, change: Change, options: FitOptions
) -> list[dict[str, Any]]:
    """One table for each watched column, in numbers short enough to read."""
    filters = whitening(channels, options, change.shift)
    tables = []
    for at in np.flatnonzero(change.watched).tolist():
        if channels.counts[at]:
            tables.append({"name": names[at]} | _count_laws(channels, change, at))
            continue
        mean = round(float(channels.mean[at]), 3 - floor(log10(channels.spread[at])))
        if keys := _filter_keys(filters, at):
            tables.append(
                {"name": names[at]} | _laws(channels, change, at, 0.0) | {"whiten": {"mean": mean} | keys}
            )
        else:
            tables.append({"name": names[at]} | _laws(channels, change, at, mean))
    return tables


def _filter_keys(filters: Whitening, at: int) -> dict[str, Any]:
    """Those that differ from their defaults."""
    keys = {
        "ar": np.trim_zeros(filters.weights[at], "b").tolist(),
        "clip": to_digits(filters.clip[at]) if np.isfinite(filters.clip[at]) else None,
        "follow": to_digits(filters.follow[at], 2),
    }
    return {key: value for key, value in keys.items() if value}


def _laws(channels: Channels, change: Change, at: int, loc: float) -> dict[str, Any]:
    dist, scale = "laplace" if channels.heavy_tailed[at] else "norm", to_digits(channels.scale[at])
    # Two digits of each ratio keep the shapes few, and pairs of one shape share their censoring solution.
    shift, widening = (
        to_digits(change.shift[at] * channels.spread[at] / scale, 2),
        to_digits(change.widening[at], 2),
    )
    return {
        "f0": {"dist": dist, "loc": loc, "scale": scale},
        "f1": {
            "dist": dist,
            "loc": to_digits(loc + shift * scale, 15),
            "scale": to_digits(widening * scale, 15),
        },
    }


def _count_laws(channels: Channels, change: Change, at: int) -> dict[str, Any]:
    """A mean cannot fall to 0, nor a chance rise to 1, so a large change is cut short."""
    mean = to_digits(channels.mean[at], 5)
    changed = max(mean + change.shift[at] * channels.spread[at], mean / 10)
    if channels.bits[at]:
        changed = min(changed, 1 - (1 - mean) / 10)
        return {
            "f0": {"dist": "bernoulli", "p": mean},
            "f1": {"dist": "bernoulli", "p": to_digits(changed, 7)},
        }
    return {"f0": {"dist": "poisson", "mu": mean}, "f1": {"dist": "poisson", "mu": to_digits(changed)}}
