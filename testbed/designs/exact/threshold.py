"""The threshold that gives a ladder its ARLFA."""

from dataclasses import replace
from functools import cache
from math import log

from scipy.optimize import brentq

from testbed.analysis.exact.evidence import one_slot
from testbed.analysis.exact.mesh import fit_mesh
from testbed.analysis.exact.solver import chain_before, levels_of, populations_of, solve
from testbed.analysis.metrics import Evaluation
from testbed.core.network import Network
from testbed.designs.targets import significant
from testbed.errors import RunError

_SEARCH_LEVEL = 2
_MARGIN = 1e-4
_CLOSE_ENOUGH = 1e-3
_ATTEMPTS = 12


def threshold_for(network: Network, arlfa: float) -> float:
    """The lowest threshold whose ARLFA is at least `arlfa`. The network's own threshold is ignored."""
    return calibrate(network, arlfa).threshold


def calibrate(network: Network, arlfa: float) -> Evaluation:
    """The figures at that threshold. With discrete laws the ARLFA rises in steps, and may overshoot."""
    aim, met = log(arlfa) + _MARGIN, []
    curve = ArlfaCurve(network, arlfa)
    for attempt in range(_ATTEMPTS):
        threshold = curve.threshold(aim)
        found = solve(replace(network, threshold=threshold))
        spare = log(max(found.arlfa - found.arlfa_error, 1) / arlfa)
        if spare >= 0:
            met.append(found)
        if met and (0 <= spare < _CLOSE_ENOUGH or attempt >= 2 or threshold <= curve.lowest):
            return min(met, key=lambda candidate: candidate.threshold)
        aim = curve.log_arlfa(threshold) - spare + _MARGIN * 2**attempt
    raise RunError(f"No threshold could be shown to give an ARLFA of {arlfa:g}. Try another --arlfa.")


class ArlfaCurve:
    """A ladder's ARLFA against its threshold, on a coarse mesh."""

    def __init__(self, network: Network, arlfa: float) -> None:
        self._ladder = levels_of(network)
        # The ARLFA is at least e to the threshold.
        self._highest = max(log(arlfa), self._ladder.levels.max(initial=0)) + 2
        self._slots = [
            one_slot(population, self._highest, _SEARCH_LEVEL) for population in populations_of(network)
        ]
        self.lowest = significant(
            self._ladder.levels.max(initial=0) + 1e-3 * min(self._slots[0].before.spread, 1)
        )
        self.log_arlfa = cache(self._log_arlfa)

    def threshold(self, log_arlfa: float) -> float:
        if self.log_arlfa(self.lowest) >= log_arlfa:
            return self.lowest
        if self.log_arlfa(self._highest) <= log_arlfa:
            return significant(self._highest)
        root = brentq(
            lambda a: self.log_arlfa(a) - log_arlfa, self.lowest, self._highest, xtol=1e-12, rtol=2e-6
        )
        return significant(root * (1 + 1e-5))  # if the root is a step, stand clear of it

    def _log_arlfa(self, threshold: float) -> float:
        ladder = replace(self._ladder, threshold=threshold)
        chain = chain_before(ladder, self._slots, fit_mesh(ladder, self._slots, _SEARCH_LEVEL))
        return log(max(chain.mean_time, 1))
