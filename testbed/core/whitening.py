"""An autoregressive filter that turns a sensor's correlated readings into nearly independent ones."""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.memory import allot
from testbed.core.scheme import Memory


@dataclass(frozen=True)
class Whitening:
    """The residual is (x - mean) less the weighted earlier (x - mean). f0 and f1 are the residual's laws."""

    mean: Floats
    weights: Floats
    """Shape (sensors, order); the first column weighs the latest reading."""
    clip: Floats
    """Residuals are held within ± this."""

    def take(self, part: Ints | slice) -> "Whitening":
        return Whitening(self.mean[part], self.weights[part], self.clip[part])

    def start(self, copies: int) -> Memory:
        return allot({"past": np.zeros(self.weights.shape)}, copies)

    def apply(self, memory: Memory, readings: Floats) -> Floats:
        """One slot's residuals. A missing reading stays missing, and its forecast stands in for it later."""
        centred = np.where(np.isfinite(readings), readings - self.mean, np.nan)
        forecast = (memory["past"] * self.weights).sum(axis=2)
        latest = np.where(np.isnan(centred), forecast, centred)
        memory["past"] = np.concatenate([latest[..., None], memory["past"]], axis=2)[..., :-1]
        residual: Floats = np.clip(centred - forecast, -self.clip, self.clip)
        return residual
