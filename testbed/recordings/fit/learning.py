"""`fit --learn`: each column's cycle and filter, and the history with which its sensor goes on learning."""

from collections.abc import Sequence
from math import floor, log, log10
from typing import Any

import numpy as np
from scipy.signal import lfilter

from testbed.core.arrays import Floats, to_digits
from testbed.core.learner import DRIFT_SLOTS, as_learners, blank, rehearse
from testbed.core.schemes import LEARNING
from testbed.recordings.fit.autoregression import Autoregression, Series
from testbed.recordings.fit.channels import WEIGHT_DECIMALS, find_outliers, quiet_residuals
from testbed.recordings.fit.cycles import Cycle, without_cycles
from testbed.recordings.fit.options import FitOptions
from testbed.scenario.filters import Whiten, build_whitening

_FINEST = 1e-3
"""A residual's spread is at least this share of the readings', or of the level of a constant column."""
_CYCLE_CLIP = 3.0
_WIDEST = 1e9
"""The filter's clip, in spreads. It only keeps an absurd reading from costing the sums their precision."""


def learning_detector(options: FitOptions) -> dict[str, Any]:
    return {"scheme": LEARNING, "threshold": round(log(options.arlfa), 3), "rate": options.rate}


def learning_groups(
    names: Sequence[str], training: Floats, cycles: Sequence[Cycle | None], options: FitOptions
) -> tuple[list[dict[str, Any]], Floats]:
    """One table for each column, and the training rows through the filters."""
    outliers = find_outliers(training)
    tame = np.where(outliers, np.nan, training)
    series = Series.of(without_cycles(tame, cycles))
    weights = Autoregression.fit(_less_drift(series)).weights.round(WEIGHT_DECIMALS)
    overall = Series(tame).spread
    finest = _FINEST * np.where(
        overall > 1e-12 * np.abs(series.mean), overall, np.abs(series.mean).clip(min=1)
    )
    spreads = [to_digits(s) for s in np.maximum(series.residuals(weights).spread, finest)]
    filters = [_filter(*own) for own in zip(series.mean, weights, spreads, cycles, strict=True)]

    whitening = build_whitening([(Whiten(**keys), 1) for keys in filters])
    assert whitening
    residuals = quiet_residuals(whitening, training, outliers, np.zeros(len(names), bool))

    memories = blank(len(names))
    learners = as_learners(memories)
    learners["weights"][:, : weights.shape[1]] = weights
    learners["lags"] = [len(keys["ar"]) for keys in filters]
    learners["usual"][:, 0] = np.maximum(series.spread / spreads, 1)
    peaks = rehearse(learners, residuals / spreads)
    tables = [
        {
            "name": name,
            "f0": {"dist": "norm", "loc": 0.0, "scale": spread},
            "f1": {"dist": "norm", "loc": to_digits(options.shift * spread), "scale": spread},
            "whiten": keys,
            "history": _history(own, highest, cycle.flattery if cycle else 1.0),
        }
        for name, spread, keys, own, highest, cycle in zip(
            names, spreads, filters, learners, peaks, cycles, strict=True
        )
    ]
    return tables, residuals


def _less_drift(series: Series) -> Series:
    """Less the slow mean that the sensor will follow, which the filter must leave to it."""
    gain, centred = 1 / DRIFT_SLOTS, series.centred - series.centred[: DRIFT_SLOTS // 5].mean(axis=0)
    drift = lfilter([0, gain], [1, gain - 1], centred, axis=0)
    return Series(np.where(np.isnan(series.values), np.nan, centred - drift))


def _filter(mean: float, weights: Floats, spread: float, cycle: Cycle | None) -> dict[str, Any]:
    decimals = 2 - floor(log10(spread))
    keys = {
        "mean": round(float(mean), decimals + 1),
        "ar": np.trim_zeros(weights, "b").tolist(),
        "clip": to_digits(_WIDEST * spread),
    }
    if cycle:
        shape = [round(value, decimals) + 0.0 for value in cycle.shape.tolist()]
        keys |= {"cycle": shape, "cycle_clip": to_digits(_CYCLE_CLIP * spread)}
    return keys


def _history(own: Any, peaks: Floats, flattery: float) -> dict[str, Any]:
    return {
        "slots": int(own["slots"]),
        "scale": to_digits(own["scale"] * flattery, 3),
        "usual": [to_digits(usual, 3) for usual in own["usual"] * [flattery, flattery, 1, 1]],
        "peaks": [[to_digits(peak, 3) for peak in test if peak > 0.01] for test in peaks],
    }
