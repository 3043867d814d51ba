"""Compiled draws from the common laws.

Each is a function of 64 bits that `streams.branch` gives for a slot and a sensor. A sampler that needs
more bits hashes those again. `table` has a column for each sensor: f0's loc and scale, then the shape.
"""

import math

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.compiled import compiled
from testbed.core.streams import as_float, child_key, child_keys, offsets_of, to_uniform

_LAYERS = 1024
_TAIL_START = 4.038849846109505  # makes the layers of the ziggurat equal in area


def _ziggurat() -> Floats:
    """The half-width of each layer (Marsaglia and Tsang, 2000). The lowest includes the tail's area."""
    height = math.exp(-(_TAIL_START**2) / 2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    widths = [area / height, _TAIL_START]
    while len(widths) < _LAYERS:
        widths.append(math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-(widths[-1] ** 2) / 2))))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_STEPS = _WIDTHS * 2.0**-52
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)
_CELLS_AT_ONCE = 2048


@compiled
def _candidate(bits: np.uint64) -> tuple[float, np.uint64]:
    """The top 53 bits are a signed place within the layer that the lowest bits pick."""
    layer = bits & np.uint64(_LAYERS - 1)
    place = as_float(bits << np.uint64(1) >> np.uint64(12), 0.5) - (2.0**52 if np.int64(bits) < 0 else 0.0)
    return place * _STEPS[layer], layer


@compiled
def _normal(bits: np.uint64) -> float:
    while True:
        z, layer = _candidate(bits)
        above = layer + np.uint64(1)
        if abs(z) < _WIDTHS[above]:
            return z
        while layer == 0:
            beyond = -math.log(to_uniform(child_key(bits, 0))) / _TAIL_START
            if -2 * math.log(to_uniform(child_key(bits, 1))) > beyond * beyond:
                return math.copysign(_TAIL_START + beyond, z)
            bits = child_key(bits, 2)
        height = _HEIGHTS[layer] + to_uniform(child_key(bits, 0)) * (_HEIGHTS[above] - _HEIGHTS[layer])
        if height < math.exp(-z * z / 2):
            return z
        bits = child_key(bits, 1)


@compiled
def scratch(cells: int) -> tuple[Keys, Mask]:
    """Room for `standard_normals` to work in."""
    return np.empty(cells, np.uint64), np.zeros((cells + 7) // 8 * 8, np.bool_)


@compiled
def standard_normals(bits: Keys, z: Floats, is_slow: Mask) -> None:
    """`_normal` of each. The first loop has no branch, so it is vectorised; it is wrong for 1 in 230."""
    for n in range(len(z)):
        candidate, layer = _candidate(bits[n])
        z[n], is_slow[n] = candidate, abs(candidate) >= _WIDTHS[layer + np.uint64(1)]
    eights = is_slow.view(np.uint64)
    for eight in range((len(z) + 7) // 8):
        if eights[eight]:
            for n in range(8 * eight, min(8 * eight + 8, len(z))):
                if is_slow[n]:
                    z[n] = _normal(bits[n])


@compiled
def normal(keys: Keys, sensors: Ints, changed: Mask, table: Floats, out: Floats) -> None:
    loc, scale, shift, ratio = table[0], table[1], table[2], table[3]
    rows = max(_CELLS_AT_ONCE // max(len(sensors), 1), 1)
    offsets, (bits, is_slow) = offsets_of(sensors), scratch(min(rows, len(keys)) * len(sensors))
    for first in range(0, len(keys), rows):
        child_keys(keys[first : first + rows], offsets, bits)
        standard_normals(bits, out[first : first + rows].reshape(-1), is_slow)
        for row in range(first, min(first + rows, len(keys))):
            z = out[row]
            change(z, changed[row % len(changed)], shift, ratio)
            for m in range(len(z)):
                z[m] = loc[m] + scale[m] * z[m]


@compiled
def change(z: Floats, flags: Mask, shift: Floats, ratio: Floats) -> None:
    """Turn standard draws under f0 into draws under f1, where flagged. One flag stands for all."""
    if len(flags) > 1:
        for m in range(len(z)):
            z[m] = shift[m] + ratio[m] * z[m] if flags[m] else z[m]
    elif flags[0]:
        for m in range(len(z)):
            z[m] = shift[m] + ratio[m] * z[m]


@compiled
def _is_changed(changed: Mask, row: int, m: int) -> bool:
    return bool(changed[min(row, changed.shape[0] - 1), min(m, changed.shape[1] - 1)])


@compiled
def laplace(keys: Keys, sensors: Ints, changed: Mask, table: Floats, out: Floats) -> None:
    for row in range(len(keys)):
        for m in range(len(sensors)):
            centred = 2 * to_uniform(child_key(keys[row], sensors[m])) - 1
            z = math.copysign(math.log(1 - abs(centred)), centred)
            if _is_changed(changed, row, m):
                z = table[2, m] + table[3, m] * z
            out[row, m] = table[0, m] + table[1, m] * z


@compiled
def _gamma(bits: np.uint64, shape: float) -> float:
    """Marsaglia and Tsang's method (2000). A shape below 1 is raised by 1 and then scaled back."""
    factor = 1.0
    if shape < 1:
        factor, shape = to_uniform(child_key(bits, 3)) ** (1 / shape), shape + 1
    centre = shape - 1 / 3
    spread = 1 / math.sqrt(9 * centre)
    while True:
        z, chance = _normal(child_key(bits, 0)), to_uniform(child_key(bits, 1))
        cube = (1 + spread * z) ** 3
        if cube > 0 and (
            chance < 1 - 0.0331 * z**4 or math.log(chance) < z * z / 2 + centre * (1 - cube + math.log(cube))
        ):
            return max(factor * centre * cube, 1e-300)
        bits = child_key(bits, 2)


@compiled
def gamma(keys: Keys, sensors: Ints, changed: Mask, table: Floats, out: Floats) -> None:
    for row in range(len(keys)):
        for m in range(len(sensors)):
            bits, after = child_key(keys[row], sensors[m]), _is_changed(changed, row, m)
            shape = table[2 + after, m]
            z = -math.log(1 - to_uniform(bits)) if shape == 1 else _gamma(bits, shape)
            out[row, m] = table[0, m] + table[1, m] * (z * table[4, m] if after else z)


@compiled
def _log_poisson(count: float, mean: float) -> float:
    """The logarithm of the Poisson pmf, in a form that keeps its digits for huge means."""
    if count < 16:
        return count * math.log(mean) - mean - math.lgamma(count + 1)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * count**2)) / count**2) / count
    gap = count - mean
    return gap - count * math.log1p(gap / mean) - math.log(2 * math.pi * count) / 2 - stirling


@compiled
def _large_poisson(bits: np.uint64, mean: float) -> float:
    """Hörmann's transformed rejection with squeeze (PTRS, 1993)."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = to_uniform(bits) - 0.5, to_uniform(child_key(bits, 0))
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return float(count)
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        if count >= 0 and math.log(v * hat) <= _log_poisson(count, mean):
            return float(count)
        bits = child_key(bits, 1)


@compiled
def poisson(keys: Keys, sensors: Ints, changed: Mask, table: Floats, out: Floats) -> None:
    for row in range(len(keys)):
        for m in range(len(sensors)):
            bits, after = child_key(keys[row], sensors[m]), _is_changed(changed, row, m)
            mean, mass, count = table[2 + after, m], table[4 + after, m], 0.0
            if mean >= 10:
                count = _large_poisson(bits, mean)
            else:
                chance = to_uniform(bits)
                while chance > mass > 1e-18:
                    chance, count = chance - mass, count + 1
                    mass *= mean / count
            out[row, m] = table[0, m] + count


@compiled
def _large_binomial(bits: np.uint64, trials: float, p: float) -> float:
    """Hörmann's transformed rejection with squeeze (BTRS, 1993), for p ≤ 1/2."""
    hits, misses = trials * p, trials * (1 - p)
    spread = math.sqrt(hits * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = to_uniform(bits) - 0.5, to_uniform(child_key(bits, 0))
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + hits + 0.5)
        if 0 <= count <= trials:
            if edge >= 0.07 and v <= 0.92 - 4.2 / b:
                return float(count)
            mode = np.floor((trials + 1) * p)
            at_count = _log_poisson(count, hits) + _log_poisson(trials - count, misses)
            at_mode = _log_poisson(mode, hits) + _log_poisson(trials - mode, misses)
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)) <= at_count - at_mode:
                return float(count)
        bits = child_key(bits, 1)


@compiled
def binomial(keys: Keys, sensors: Ints, changed: Mask, table: Floats, out: Floats) -> None:
    for row in range(len(keys)):
        for m in range(len(sensors)):
            bits, after = child_key(keys[row], sensors[m]), _is_changed(changed, row, m)
            p, mass, trials, count = table[2 + after, m], table[4 + after, m], table[6, m], 0.0
            rarer = min(p, 1 - p)
            if trials * rarer >= 10:
                count = _large_binomial(bits, trials, rarer)
            else:
                chance = to_uniform(bits) if p <= 0.5 else 1 - to_uniform(bits)
                while chance > mass > 1e-18 and count < trials:
                    chance, count = chance - mass, count + 1
                    mass *= (trials - count + 1) * rarer / (count * (1 - rarer))
            out[row, m] = table[0, m] + (count if p <= 0.5 else trials - count)
