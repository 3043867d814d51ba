"""A censoring strategy: which log-likelihood ratios a sensor keeps to itself."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Strategy:
    """One censoring rule (the paper's ψ) for each of n sensors. Every field has shape (n,).

    A sensor keeps quiet when its log-likelihood ratio lies between `low` and `high`. Within `tie` of an
    end it sends with that end's chance; `low` wins where both apply. Only discrete laws and flat ratios
    put mass there, so `tie` is 0 for the rest.
    """

    low: Floats
    high: Floats
    tie: Floats
    send_at_low: Floats
    send_at_high: Floats
    quiet_before: Floats
    """The chance of silence under f0 (q0)."""
    quiet_after: Floats
    """The chance of silence under f1 (q1)."""

    @classmethod
    def at_random(cls, rate: Floats) -> Self:
        """Send with chance `rate`, whatever the reading. A rate of 1 sends everything."""
        zero = np.broadcast_to(0.0, rate.shape)
        return cls(zero, zero, np.broadcast_to(np.inf, rate.shape), rate, rate, 1 - rate, 1 - rate)

    def take(self, sensors: Ints | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[sensors] for field in fields(self)))

    @cached_property
    def sends_everything(self) -> bool:
        return not self.quiet_before.any()

    @cached_property
    def tosses_coins(self) -> bool:
        return bool(self.tie.any())

    def sends(self, llr: Floats, coins: Callable[[], Floats]) -> Mask:
        """Whether each reading is sent. NaN never is. `coins` gives uniform draws shaped like `llr`."""
        if self.sends_everything:
            return ~np.isnan(llr)
        outside: Mask = (llr < self.low) | (llr > self.high)
        if not self.tosses_coins:
            return outside
        at_low, at_high = np.abs(llr - self.low) <= self.tie, np.abs(llr - self.high) <= self.tie
        chance = np.where(at_low, self.send_at_low, np.where(at_high, self.send_at_high, outside))
        return coins() < chance

    def silence_llr(self, loss: Floats | float = 0.0) -> Floats:
        """What hearing nothing is worth, when a sent packet is lost with chance `loss`."""
        before = self.quiet_before + loss * (1 - self.quiet_before)
        after = self.quiet_after + loss * (1 - self.quiet_after)
        ratio = np.divide(after, before, out=np.ones_like(before), where=before > 0)
        return np.log(np.maximum(ratio, np.finfo(float).tiny))
