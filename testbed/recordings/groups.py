"""From fitted columns to a scenario's [[sensors]] tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import floor, log, log10, sqrt
from typing import Any

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.core.whitening import Whitening
from testbed.recordings.autoregression import Series
from testbed.recordings.channels import Channels
from testbed.recordings.recipe import DEFAULT_CLIP, Recipe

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
    def of_shift(cls, channels: Channels, recipe: Recipe) -> "Change":
        """A lasting shift of the readings, as it comes through the filter.

        Nothing of it comes through a drifting column's, so there it is taken as a shift of the steps.
        """
        gain = (1 - channels.weights.sum(axis=1)) * channels.readings.spread / channels.spread
        least = np.minimum(CLEAR_OF_ERROR / np.sqrt(channels.readings.count), recipe.shift)
        shift = np.where(
            channels.drifts & recipe.whiten, recipe.shift, np.maximum(recipe.shift * gain, least)
        )
        sign = -1 if recipe.direction == "down" else 1
        return cls(sign * shift, np.ones(shift.size), np.ones(shift.size, bool))

    @classmethod
    def of_fault(cls, channels: Channels, recipe: Recipe, faulty: Floats) -> "Change":
        """What these faulty rows show. A column in which they show nothing clear is not watched."""
        still = replace(whitening(channels, recipe, np.zeros(1)), follow=np.zeros(faulty.shape[1]))
        residuals = Series.of(still.residuals(faulty) / channels.spread)
        shift = residuals.mean - np.where(channels.counts, channels.mean / channels.spread, 0.0)
        error = np.sqrt(1 / residuals.count.clip(min=1) + 1 / channels.readings.count)
        shifted = np.abs(shift) > np.maximum(5 * error, 0.25)
        widening = residuals.spread.clip(min=0.2)
        widened = (np.abs(np.log(widening)) > np.maximum(5 * error, log(1.5))) & ~channels.counts
        return cls(
            shift * shifted, np.where(widened, widening, 1.0), (shifted | widened) & (residuals.count > 1)
        )


def whitening(channels: Channels, recipe: Recipe, shift: Floats) -> Whitening:
    """The baseline gets the memory that makes it as steady as the mean of the training rows."""
    filtered = ~channels.counts
    clip = np.maximum(recipe.clip, np.abs(shift) + recipe.clip / DEFAULT_CLIP) * channels.spread
    follow = np.minimum(2 / channels.readings.count, FASTEST_FOLLOW)
    return Whitening(
        mean=channels.mean * filtered,
        weights=channels.weights * filtered[:, None],
        clip=np.where(filtered & (recipe.clip > 0), clip, np.inf),
        follow=follow * (filtered & ~channels.drifts & recipe.follow),
    )


def groups(names: Sequence[str], channels: Channels, change: Change, recipe: Recipe) -> list[dict[str, Any]]:
    """One table for each watched column, in numbers short enough to read."""
    filters = whitening(channels, recipe, change.shift)
    tables = []
    for at in np.flatnonzero(change.watched):
        if channels.counts[at]:
            tables.append({"name": names[at], **_poisson(channels.mean[at], change.shift[at])})
            continue
        spread, scale = channels.spread[at], _short(channels.scale[at])
        mean = round(float(filters.mean[at]), 3 - floor(log10(spread)))
        whiten = {
            "ar": np.trim_zeros(filters.weights[at], "b").tolist(),
            "follow": _short(filters.follow[at], 2),
        }
        whiten["clip"] = _short(filters.clip[at]) if np.isfinite(filters.clip[at]) else 0
        whiten = {key: value for key, value in whiten.items() if value}
        family = (
            {"dist": "norm"} if np.isinf(channels.degrees[at]) else {"dist": "t", "df": channels.degrees[at]}
        )
        loc = 0.0 if whiten else mean
        # Laws that are copies of each other but for location and scale are solved once, so keep few shapes.
        shift = _short(change.shift[at] * spread / scale, 2) * scale
        f0 = family | {"loc": loc, "scale": scale}
        f1 = family | {
            "loc": _short(loc + shift, 15),
            "scale": _short(_short(change.widening[at], 2) * scale, 15),
        }
        tables.append(
            {"name": names[at], "f0": f0, "f1": f1} | ({"whiten": {"mean": mean, **whiten}} if whiten else {})
        )
    return tables


def _poisson(mean: float, shift: float) -> dict[str, Any]:
    """A rate cannot fall to 0 or below, so a large fall is cut short."""
    changed = max(mean + shift * sqrt(mean), mean / 10)

    return {"f0": {"dist": "poisson", "mu": _short(mean)}, "f1": {"dist": "poisson", "mu": _short(changed)}}


def _short(number: float, digits: int = 4) -> float:
    return float(f"{number:.{digits}g}")
