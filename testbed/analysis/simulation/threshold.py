"""What one simulation says about every threshold. Until the alarm, a threshold changes nothing."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite, log

import numpy as np

from testbed.analysis.metrics import Estimate
from testbed.analysis.simulation.trials import Trials
from testbed.core.arrays import Floats, to_digits

DIGITS = 4
_ALARMS_TO_TRUST = 100
_SPAN = 6.0
"""The ratio of the two ARLFAs through which a line is drawn."""


def _heights(trials: Trials, above: float) -> Floats:
    """The statistic's record values, ascending. Rounding joins those that differ only by float error."""
    peaks = trials.peaks[(trials.peaks > above) & np.isfinite(trials.peaks)]
    scale = 10.0 ** (DIGITS - 1 - np.floor(np.log10(peaks)))
    distinct: Floats = np.unique(np.rint(peaks * scale) / scale)
    return distinct[distinct > above * (1 + 10.0 ** (1 - DIGITS))]


def mean_slots(trials: Trials) -> Estimate:
    """To the alarm. A few stragglers leave no late alarm to go by, yet do not make the mean infinite."""
    continued = trials.arlfa()
    if isfinite(continued.value) or 10 * trials.cut_short > trials.slots.size:
        return continued
    return trials.run_length()


@dataclass(frozen=True)
class Step:
    """The thresholds from one value that the statistic takes up to the next, `top`, all act alike."""

    threshold: float
    top: float
    arlfa: Estimate


class Steps(ABC):
    """The ARLFA of every threshold."""

    @property
    @abstractmethod
    def _tops(self) -> Floats:
        """Of the steps, rising. The last one is beyond every trial's reach."""

    @property
    @abstractmethod
    def _reach(self) -> float:
        """The longest ARLFA that is known well enough to go on from."""

    @abstractmethod
    def _step(self, index: int) -> Step: ...

    def meeting(self, arlfa: float) -> Step:
        """The lowest step with at least this ARLFA."""
        return self._step(self._first_meeting(arlfa))

    def within_reach(self, arlfa: float) -> float | None:
        """The threshold of that step, unless it is higher than any trial went."""
        index = self._first_meeting(arlfa)
        return self._step(index).threshold if index < self._tops.size - 1 else None

    def nearest(self, arlfa: float) -> Step:
        index = self._first_meeting(arlfa)
        steps = [self._step(i) for i in (index, max(index - 1, 0))]
        return min(steps, key=lambda step: abs(log(step.arlfa.value / arlfa)))

    def forecast(self, arlfa: float) -> float:
        """The threshold for an ARLFA that may be out of these trials' reach, were there no steps.

        ln ARLFA is nearly a line in the threshold, of slope 1 if the statistic is a log-likelihood ratio.
        """
        reach = self._reach
        near = self._last_within(min(arlfa, reach))
        if near is None:
            return float(self._tops[0])
        other = self.meeting(arlfa) if arlfa <= reach else None
        if other is None or not near.arlfa.value < other.arlfa.value < inf:
            other = self._last_within(near.arlfa.value / _SPAN)
        run = (near.top - other.top) / log(near.arlfa.value / other.arlfa.value) if other else 1.0
        return near.top + run * log(arlfa / near.arlfa.value)

    def _arlfa(self, index: int) -> float:
        return self._step(index).arlfa.value

    def _first_meeting(self, arlfa: float) -> int:
        return bisect_left(range(self._tops.size - 1), arlfa, key=self._arlfa)

    def _last_within(self, arlfa: float) -> Step | None:
        index = bisect_right(range(self._tops.size - 1), arlfa, key=self._arlfa)
        return self._step(index - 1) if index else None


@dataclass(frozen=True)
class ThresholdCurve(Steps):
    """Trials without a change, and with no threshold."""

    trials: Trials
    lowest: float = 0.0
    """A threshold must be above this."""
    joins_ties: bool = True
    """Take values of the statistic that agree to `DIGITS` for one, and give thresholds in few digits."""

    @property
    def _reach(self) -> float:
        return float(self.trials.slots.sum() / _ALARMS_TO_TRUST)

    @cached_property
    def _tops(self) -> Floats:
        peaks = self.trials.peaks
        reached = _heights(self.trials, self.lowest) if self.joins_ties else peaks[peaks > self.lowest]
        return np.append(reached, 1.01 * reached.max(initial=self.lowest) + 0.01)

    def _step(self, index: int) -> Step:
        top = float(self._tops[index])
        middle = float(top + (self._tops[index - 1] if index else self.lowest)) / 2
        threshold = to_digits(middle, DIGITS + 2) if self.joins_ties else middle
        return Step(threshold, top, mean_slots(self.trials.at(threshold)))
