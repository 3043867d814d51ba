"""Taking a daily, weekly or other cycle out of a sensor's readings, and going on learning its shape.

A sensor has no calendar, and may be started at any point of its cycle. So it tries every phase at once: for
each it keeps the fading mean and variance of what that phase would leave of the readings. In its first
period it goes by the phase that has left the least variance so far. After that it keeps its phase until
another is clearly better, as one is when rows were lost or the clocks were changed.
"""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.compiled import compiled
from testbed.core.scheme import Memory
from testbed.core.state import allot

LONGEST_CYCLE = 20_160
"""A week of half minutes."""
_SHORTEST_MEMORY = 100
_CLEARLY_BETTER = 0.7
"""A step in the level can make a wrong phase look better, but by less than this factor."""
_GAIN = 1 / 8
"""The share of its error that a slot of the shape learns in each period."""


@dataclass(frozen=True)
class Cycles:
    lengths: Ints
    """0 for a sensor without a cycle."""
    shapes: Floats
    """Shaped (sensors, the longest length)."""
    clip: Floats
    """The shape learns from errors held within ± this, so that a fault leaves little trace in it."""

    def take(self, part: Ints | slice) -> "Cycles":
        return Cycles(self.lengths[part], self.shapes[part], self.clip[part])

    def start(self, copies: int) -> Memory:
        whole = np.zeros(self.lengths.size, np.int64)
        counts = dict.fromkeys(("clock", "phase", "seen"), whole)
        by_phase = dict.fromkeys(("phase_means", "phase_variances"), np.zeros(self.shapes.shape))
        return allot({"shape": self.shapes, "offset": 0.0 * whole} | counts | by_phase, copies)

    def forecast(self, memory: Memory) -> Floats:
        """What the cycle will add in the coming slot."""
        at = (memory["clock"] + memory["phase"]) % self.lengths.clip(min=1)
        return np.asarray(np.take_along_axis(memory["shape"], at[..., None], 2)[..., 0] + memory["offset"])

    def step(self, memory: Memory, readings: Floats) -> Floats:
        """What the cycle added to one slot's centred readings. A missing one still takes its slot."""
        names = ("shape", "clock", "phase", "seen", "offset", "phase_means", "phase_variances")
        return _step(readings, self.lengths, self.clip, *(memory[name] for name in names))


@compiled
def _step(
    readings: Floats,
    lengths: Ints,
    clip: Floats,
    shapes: Floats,
    clocks: Ints,
    phases: Ints,
    seen: Ints,
    offsets: Floats,
    phase_means: Floats,
    phase_variances: Floats,
) -> Floats:
    added = np.zeros(readings.shape)
    for own in np.ndindex(readings.shape):
        length, reading, clock = int(lengths[own[1]]), readings[own], int(clocks[own])
        clocks[own] += 1
        if not (length and abs(reading) < 1e150):
            continue
        shape, means, variances = shapes[own][:length], phase_means[own], phase_variances[own][:length]
        seen[own] += 1
        span = max(length, _SHORTEST_MEMORY)
        gain, at = 1 / min(float(seen[own]), span), clock % length
        for phase in range(length):
            error = reading - shape[at] - means[phase]
            means[phase] += gain * error
            variances[phase] = (1 - gain) * (variances[phase] + gain * error**2)
            at = at + 1 if at + 1 < length else 0
        best, settled = variances.argmin(), seen[own] > span
        if variances[best] < variances[phases[own]] * (_CLEARLY_BETTER if settled else 1):
            phases[own] = best
        at = (clock + int(phases[own])) % length
        if not settled:
            offsets[own] = means[phases[own]]
        added[own] = shape[at] + offsets[own]
        if settled:
            shape[at] += _GAIN * min(
                max(reading - shape[at] - means[phases[own]], -clip[own[1]]), clip[own[1]]
            )
    return added
