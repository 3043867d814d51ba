"""An autoregressive filter that turns a sensor's correlated readings into nearly independent ones."""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.cycles import Cycles
from testbed.core.scheme import Memory
from testbed.core.state import allot


@dataclass(frozen=True)
class Whitening:
    """A filter for each sensor, giving each reading less its forecast. f0 and f1 are that residual's laws."""

    mean: Floats
    """Where the baseline starts."""
    weights: Floats
    """Shape (sensors, order): how earlier readings' distances from the baseline carry over, latest first."""
    clip: Floats
    """Residuals are held within ± this."""
    follow: Floats
    """The share of the way to a reading that the baseline moves, if the residual is within half of `clip`."""
    cycles: Cycles | None = None
    """Taken out of the readings first."""

    def take(self, part: Ints | slice) -> "Whitening":
        cycles = self.cycles and self.cycles.take(part)
        return Whitening(self.mean[part], self.weights[part], self.clip[part], self.follow[part], cycles)

    def start(self, copies: int) -> Memory:
        memory = allot({"baseline": self.mean, "past": np.full(self.weights.shape, np.nan)}, copies)
        return memory | (self.cycles.start(copies) if self.cycles else {})

    def skip(self, memory: Memory, slots: int) -> None:
        """Let this many slots go by unread. Only a cycle moves on."""
        if self.cycles:
            memory["clock"] += slots

    def forecast(self, memory: Memory) -> Floats:
        """The next reading, less the mean of f0. Before any reading it is the baseline."""
        baseline, past = memory["baseline"], memory["past"]
        forecast = self._forecast(baseline, np.where(np.isnan(past), baseline[..., None], past))
        return forecast + self.cycles.forecast(memory) if self.cycles else forecast

    def _forecast(self, baseline: Floats, past: Floats) -> Floats:
        return np.asarray(baseline + ((past - baseline[..., None]) * self.weights).sum(axis=2))

    def apply(self, memory: Memory, readings: Floats) -> Floats:
        """One slot's residuals. A missing reading stays missing, and leaves its filter as it was."""
        present = np.isfinite(readings)
        baseline, past = memory["baseline"], memory["past"]
        readings = np.where(present, readings, np.nan)
        if self.cycles:
            readings = readings - self.cycles.step(memory, readings - self.mean)
        # The first reading stands in for those before it, so that a run may start at any level.
        known = np.where(np.isnan(past), readings[..., None], past)
        with np.errstate(over="ignore", invalid="ignore"):
            forecast = self._forecast(baseline, known)
            residual: Floats = np.minimum(np.maximum(readings - forecast, -self.clip), self.clip)
            # The filter remembers the clipped reading. An outlier then leaves almost no echo, while a large
            # step, which the forecast would swallow in one slot, shows as a run of clipped residuals.
            kept = forecast + residual
            present &= np.isfinite(kept)
            # A baseline that followed a fault would hide it, and then take its end for a new one.
            ordinary = present & (np.abs(residual) <= self.clip / 2)
            memory["baseline"] = np.where(ordinary, baseline + self.follow * (kept - baseline), baseline)
        shifted = np.concatenate([kept[..., None], known], axis=2)[..., :-1]
        memory["past"] = np.where(present[..., None], shifted, past)
        return residual

    def residuals(self, readings: Floats) -> Floats:
        """A whole stretch of readings, shaped (slots, sensors), through fresh filters."""
        memory = self.start(1)
        return np.concatenate([self.apply(memory, row) for row in readings[:, None]])
