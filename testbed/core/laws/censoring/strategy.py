"""A censoring strategy: which log-likelihood ratios a sensor keeps to itself."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask, compact, pick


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
        sends, quiet = compact(rate), compact(1 - rate)
        return cls(zero, zero, np.broadcast_to(np.inf, rate.shape), sends, sends, quiet, quiet)

    def take(self, sensors: Ints | slice) -> Self:
        return type(self)(*(pick(getattr(self, field.name), sensors) for field in fields(self)))

    @cached_property
    def sends_everything(self) -> bool:
        return not self.quiet_before.any()

    @property
    def ignores_readings(self) -> bool:
        return bool(np.isinf(self.tie).all())

    @cached_property
    def tosses_coins(self) -> bool:
        return bool(self.tie.any())

    def sends(self, llr: Floats, coins: Callable[[], Floats]) -> Mask:
        """Whether each reading is sent. NaN never is. `coins` gives uniform draws shaped like `llr`."""
        if self.sends_everything:
            return ~np.isnan(llr)
        if self.tosses_coins:
            return coins() < self.send_chance(llr)
        return self._outside(llr)

    def send_chance(self, llr: Floats) -> Floats:
        at_low, at_high = np.abs(llr - self.low) <= self.tie, np.abs(llr - self.high) <= self.tie
        return np.where(at_low, self.send_at_low, np.where(at_high, self.send_at_high, self._outside(llr)))

    def unheard(self, loss: Floats | float) -> tuple[Floats, Floats]:
        """The chances of hearing nothing under f0 and f1, when a sent packet is lost with chance `loss`."""
        before, after = self.quiet_before, self.quiet_after
        return before + loss * (1 - before), after + loss * (1 - after)

    def silence_llr(self, loss: Floats | float = 0.0) -> Floats:
        """What hearing nothing is worth."""
        before, after = self.unheard(loss)
        ratio = np.divide(after, before, out=np.ones_like(before), where=before > 0)
        return np.log(np.maximum(ratio, np.finfo(float).tiny))

    def _outside(self, llr: Floats) -> Mask:
        return (llr < self.low) | (llr > self.high)
