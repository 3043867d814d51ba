"""The threshold for an ARLFA that is too long for plain trials."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from testbed.analysis.simulation.threshold import DIGITS, Step, Steps
from testbed.analysis.splitting.effort import USUAL_WORK, Splitter, obstacle_to_splitting
from testbed.analysis.splitting.replicates import TRUSTED, Replicates
from testbed.core.arrays import Floats, Ints, to_digits
from testbed.core.network import Network

_ANY_THRESHOLD = np.geomspace(1e-2, 1e6, 2000)
"""They are 1% apart."""
_BELOW, _NEAR, _ABOVE = 40, 360, 160
_NEAR_FACTOR = 20.0
"""Thresholds are set closely between the ARLFAs that are this far below and above the target."""


@dataclass(frozen=True)
class SplitCurve(Steps):
    """Replicates with no threshold. The statistic's values are known to within those that they watched."""

    replicates: Replicates

    @property
    def _reach(self) -> float:
        return float(self.replicates.arlfa[self.replicates.reach()])

    @cached_property
    def _rungs(self) -> Ints:
        """The watched thresholds at which some copy stopped short of the next, and one beyond them all."""
        sums = self.replicates.sums
        stopped = np.flatnonzero((sums[:, :-1] != sums[:, 1:]).any(axis=(0, 2)))
        return np.append(stopped, sums.shape[1] - 1)

    @cached_property
    def _tops(self) -> Floats:
        tops = self.replicates.layout.thresholds[self._rungs]
        if not self.replicates.sums[:, -1].any():
            tops[-1] = self._bottom(tops.size - 1)
        return tops

    def _bottom(self, index: int) -> float:
        return float(self.replicates.layout.thresholds[self._rungs[index - 1] + 1 if index else 0])

    def _step(self, index: int) -> Step:
        top = float(self._tops[index])
        threshold = to_digits((self._bottom(index) + top) / 2, DIGITS + 2)
        return Step(threshold, top, self.replicates.estimate(self._rungs[index]))


def surveyed(network: Network, arlfa: float, splitter: Splitter, lowest: float = 0.0) -> SplitCurve:
    """A rough curve, of the thresholds above `lowest`."""
    return SplitCurve(splitter.survey(replace(network, threshold=inf), lowest + _ANY_THRESHOLD, arlfa))


def measured(rough: SplitCurve, arlfa: float, splitter: Splitter, share: float = 1.0) -> SplitCurve:
    """The curve about `arlfa`, from this `share` of the splitter's usual replicates."""
    lowest = rough.replicates.layout.thresholds[0]
    high = 1.1 * max(rough.forecast(arlfa * _NEAR_FACTOR), rough.meeting(arlfa).top)
    low = max(0.9 * min(rough.forecast(arlfa / _NEAR_FACTOR), high), lowest)
    # A longer run may meet values of the statistic that are far above any in the survey.
    above = np.geomspace(high, max(10 * high, 300), _ABOVE)
    thresholds = np.unique(np.r_[np.linspace(lowest, low, _BELOW), np.linspace(low, high, _NEAR), above])
    return SplitCurve(splitter.measure(rough.replicates, arlfa, share, thresholds=thresholds))


def threshold_by_splitting(network: Network, arlfa: float) -> float | None:
    """The lowest threshold with this ARLFA, to about 7% of it; None if a few seconds' work cannot tell."""
    if obstacle_to_splitting(network, USUAL_WORK):
        return None
    splitter = Splitter()
    curve = measured(surveyed(network, arlfa, splitter), arlfa, splitter, share=0.25)
    return curve.within_reach(arlfa) if curve.replicates.doubt_at(arlfa) <= TRUSTED else None
