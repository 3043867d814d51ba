"""Many small one-dimensional searches at once.

Each search stops by its own progress alone, so its answer does not depend on what it is batched with.
They nest, where the cost of a step in `scipy.optimize.elementwise` would dominate.
"""

from collections.abc import Callable

import numpy as np

from testbed.core.arrays import Floats, Ints

Batch = Callable[[Floats, Ints], Floats]
"""Takes a point for each of the numbered searches."""


def find_roots(
    function: Batch, a: Floats, b: Floats, at_a: Floats, at_b: Floats, small: Floats | float = 0.0
) -> Floats:
    """Where each function changes sign between `a` and `b`, or is `small`, by Chandrupatla's method."""
    small = np.broadcast_to(small, a.shape)
    roots = np.where(np.abs(at_a) < np.abs(at_b), a, b)
    searches = np.arange(len(a))
    floor = 1e-14 * np.abs(b - a)
    step = np.clip(np.nan_to_num(at_a / (at_a - at_b), nan=0.5), 0.01, 0.99)
    for _ in range(100):
        if not len(searches):
            break
        x = a + step * (b - a)
        at_x = function(x, searches)
        same_side = (at_x < 0) == (at_a < 0)
        c, at_c = np.where(same_side, a, b), np.where(same_side, at_a, at_b)
        b, at_b = np.where(same_side, b, a), np.where(same_side, at_b, at_a)
        a, at_a = x, at_x
        roots[searches] = np.where(np.abs(at_b) < np.abs(at_a), b, a)
        margin = (4e-16 * np.abs(a) + floor[searches]) / np.abs(b - a)
        step = np.clip(_interpolated(a, b, c, at_a, at_b, at_c), margin, 1 - margin)
        go_on = (margin < 0.5) & (np.abs(at_a) > small[searches])
        searches = searches[go_on]
        a, b, at_a, at_b, step = (v[go_on] for v in (a, b, at_a, at_b, step))
    return roots


def _interpolated(a: Floats, b: Floats, c: Floats, at_a: Floats, at_b: Floats, at_c: Floats) -> Floats:
    """How far from a to b to go: by an inverse parabola where that is safe, or else half way."""
    place, rise = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
    safe = (rise**2 < place) & ((1 - rise) ** 2 < 1 - place)
    first = at_a / (at_b - at_a) * at_c / (at_b - at_c)
    second = (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
    return np.where(safe, first + second, 0.5)


def find_peaks(function: Callable[[Floats], Floats], a: Floats, b: Floats) -> Floats:
    """Where each function is highest between `a` and `b`. `function` takes several rows of points."""
    places = np.linspace(0, 1, 9)[1:-1, None]
    searches = np.arange(len(a))
    for _ in range(14):
        points = a + places * (b - a)
        best = points[np.argmax(np.nan_to_num(function(points), nan=-np.inf), axis=0), searches]
        a, b = best - (b - a) / 8, best + (b - a) / 8
    return np.asarray(best)
