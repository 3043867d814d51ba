"""Random numbers addressed by seed, purpose, trial, slot and sensor.

Nothing here has state: a draw is a hash of its address. So a result cannot depend on how sensors are
split among actors or slots into blocks, and a replaced actor draws what the lost one would have.
The hash is the SplitMix64 generator, read at the position of the sensor from a start set by the rest.
"""

from enum import IntEnum

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys
from testbed.core.compiled import compiled

STRIDE = np.uint64(0x9E3779B97F4A7C15)


class Purpose(IntEnum):
    """Each purpose has a stream of its own. The numbers are part of what a seed means: never reuse one."""

    READING = 1
    COIN = 2
    UPLINK = 3
    DOWNLINK = 4
    CHANGE = 5
    SHARED_NOISE = 6
    CHANNEL_NOISE = 7
    SPLITTING = 8


def mix(bits: Keys) -> Keys:
    """SplitMix64's output function. Written so that Numba can also compile it for one number."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_mix = compiled(mix)


@compiled
def child_key(key: np.uint64, index: int) -> np.uint64:
    """`branch` for one key, in compiled code."""
    return _mix(key + np.uint64(index + 1) * STRIDE)  # type: ignore[arg-type, return-value]


@compiled
def offsets_of(sensors: Ints) -> Keys:
    """The part of `child_key` that is the same in every slot."""
    return (sensors.view(np.uint64) + np.uint64(1)) * STRIDE


@compiled
def child_keys(keys: Keys, offsets: Keys, out: Keys) -> None:
    """`child_key` of each key for each sensor, row after row."""
    for row in range(len(keys)):
        key, children = keys[row], out[row * len(offsets) :]
        for m in range(len(offsets)):
            children[m] = _mix(key + offsets[m])


@compiled
def _children(keys: Keys, index: int) -> Keys:
    children = np.empty_like(keys)
    for row in range(len(keys)):
        children[row] = child_key(keys[row], index)
    return children


def branch(keys: Keys, index: Ints | int) -> Keys:
    """Independent keys, one for each `index`, under `keys`. The two broadcast against each other."""
    if isinstance(index, int) and keys.ndim == 1:  # several times in every slot
        return _children(keys, index)
    return mix(keys + (np.atleast_1d(index).astype(np.uint64) + np.uint64(1)) * STRIDE)


def stream(seed: int, purpose: Purpose, trials: Ints) -> Keys:
    """One key for each trial. A run of a network is trial 0. `branch` it by slot to draw."""
    return branch(branch(mix(np.array([seed], np.uint64) + STRIDE), int(purpose)), trials)


@compiled
def as_float(whole: np.uint64, plus: float) -> float:
    """`whole + plus`, for a number under 2⁵². It is written into a float's own bits, because AVX2 cannot
    convert 64-bit integers, and a loop that asked for that would not be vectorised.
    """
    return float(np.uint64(whole | np.uint64(0x4330000000000000)).view(np.float64) - (2.0**52 - plus))


@compiled
def to_uniform(bits: np.uint64) -> float:
    """A key's top 52 bits, as a number strictly between 0 and 1."""
    return as_float(bits >> np.uint64(12), 0.5) * 2.0**-52


@compiled
def uniform(keys: Keys, sensors: Ints) -> Floats:
    """Draws strictly between 0 and 1, with a row for each key and a column for each sensor's number."""
    draws = np.empty((len(keys), len(sensors)))
    for row in range(len(keys)):
        for column in range(len(sensors)):
            draws[row, column] = to_uniform(child_key(keys[row], sensors[column]))
    return draws
