"""How to lay replicates out and how many to run. A survey of a few comes first, and does not count.

Work is counted in readings, never in seconds, so that a seed gives the same result on any machine.
"""

from dataclasses import dataclass, field, replace
from math import ceil, inf, log, sqrt
from typing import Any

import numpy as np

from testbed.analysis.simulation.delays import memory_slots
from testbed.analysis.simulation.trials import workers_for
from testbed.analysis.splitting.ensemble import Layout
from testbed.analysis.splitting.replicates import TRUSTED, Replicates, run_replicates
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.arrays import Floats
from testbed.core.copies import Copies
from testbed.core.network import Network
from testbed.progress import Report

USUAL_WORK, _MOST_WORK = 1e9, 1e12
_WORK_AN_ALARM = 3e7
"""What a precision that was asked for may cost."""
LONG_WORK, _LONG_DESIGN_WORK = 8e9, 2e10
"""This much is done, if it is expected to give an estimate and not just a bound."""
_BOUND_IS_CHEAPER = 8
"""A design may be content with a lower bound, which takes this many times less work than an estimate."""
_SLOT_WORK = 8
"""Ranking and cloning a copy cost about as much as this many sensors."""
_MOST_BYTES = 2**30

_SURVEY = range(2**20, 2**20 + 6)
"""Numbered far from the replicates that count."""
_FEWEST = 32
_MOST_SUMS = 3_000_000
"""Replicates times thresholds."""
_COPIES_A_NAT, _FEWEST_COPIES, _USUAL_COPIES = 16, 128, 256
_RAREST = 1e-35
_HOLD, _WORTH_HOLDING = 0.95, 5.0
_GOOD_SURVEY = 0.3
"""A survey with more doubt is tried again with peaks held, and that is kept if it is worth much more."""
_SHORTEST_QUARTER, _LONGER, _MUCH_LONGER, _LENGTHENINGS = 25, 1.7, 2.5, 5
_EARLY_SHARE, _SURVEY_EARLY_SHARE = 0.5, 0.25
"""The least rate of alarms in the first quarter, over the later one."""
_DRIFT = 0.1
_WORST_OF_MANY = 1.2
"""By chance alone, the largest of many thresholds' errors is about this many times the last one's."""


def obstacle_to_splitting(network: Network, work: float = _MOST_WORK) -> str | None:
    """Why false alarms cannot be found by splitting with this much work."""
    if network.link and network.link.has_deaths:
        return "sensors die, so false alarms have no steady rate"
    if _least_work(network, _first_quarter(network)) > work:
        return "the network is too large, or too slow to forget its start"
    if Copies(network).bytes * _USUAL_COPIES > _MOST_BYTES:
        return f"{_USUAL_COPIES} copies of the network would take more than {_MOST_BYTES / 2**30:g} GB"
    return None


def usual_alarms(sensors: int) -> int:
    """The precision by default, in plain false alarms: 1,000 on three sensors, and less on more."""
    return min(max(round(1000 * sqrt((3 + _SLOT_WORK) / (sensors + _SLOT_WORK))), 100), 1000)


def is_drifting(found: Replicates) -> bool:
    """Whether the rate of false alarms was plainly still changing."""
    change, error = found.drift()
    return abs(change) > max(_DRIFT, 3.5 * error)


@dataclass
class Splitter:
    """Runs replicates. It starts each survey from what the last one learned, so give it like networks."""

    workers: Workers = LOCAL
    report: Report = field(default=lambda _: None)
    """Is told the slots of each batch that ends."""
    trials: int | None = None
    """An ARLFA is to be as precise as from this many plain false alarms."""
    _last: Layout | None = None

    @property
    def design_work(self) -> float:
        """The most that one simulation of a design may take."""
        return max(_LONG_DESIGN_WORK, (self.trials or 0) * _WORK_AN_ALARM)

    def survey(self, network: Network, thresholds: Floats, arlfa: float = inf) -> Replicates:
        """A few replicates, long enough to forget their start. Thresholds beyond `arlfa` do not matter."""
        last = self._last
        quarter = max(_first_quarter(network), ceil(last.quarter / _LONGER) if last else 0)
        # A statistic that is made of reports falls whenever one is lost. Others may do the like unannounced.
        hold = last.hold if last else _HOLD * bool(network.link and network.scheme.payload == "statistic")
        found = self._settled(
            Layout(network, thresholds, _USUAL_COPIES, quarter, _rarest(arlfa), hold), arlfa
        )
        if not last and not hold and found.doubt_at(arlfa) > _GOOD_SURVEY and found.arlfa[0] < inf:
            held = self._settled(replace(found.layout, hold=_HOLD), arlfa)
            if held.worth(held.reach(arlfa)) > _WORTH_HOLDING * found.worth(found.reach(arlfa)):
                found = held
        self._last = found.layout
        return found

    def measure(self, survey: Replicates, arlfa: float, share: float = 1.0, **changes: Any) -> Replicates:
        """Enough replicates for the precision wanted, at `arlfa` or the highest threshold, if work allows.

        A `share` below 1 is that part of the replicates. `changes` are to the survey's layout.
        """
        likely = min(survey.arlfa[-1], arlfa, 1 / _RAREST)
        copies = (
            round(_COPIES_A_NAT * log(likely)) if survey.arlfa[-1] < inf or arlfa < inf else _USUAL_COPIES
        )
        room = _MOST_BYTES // Copies(survey.layout.network).bytes
        early = min(survey.early_share(survey.reach(arlfa)), _EARLY_SHARE)
        layout = replace(
            survey.layout,
            copies=min(max(copies, _FEWEST_COPIES), room),
            quarter=ceil(survey.layout.quarter * (1 - early) / (1 - _EARLY_SHARE)),
            rarest=_rarest(likely),
            **changes,
        )
        found = self._enough(layout, arlfa, share)
        if share >= 1 and is_drifting(found) and (longer := _longer(layout, 4)):
            return self._enough(longer, arlfa, share)
        return found

    def _settled(self, layout: Layout, arlfa: float) -> Replicates:
        for _ in range(_LENGTHENINGS + 1):
            found = self._run(layout, _SURVEY)
            early = found.early_share(found.reach(arlfa))
            longer = _longer(layout, _LONGER if early > 0.05 else _MUCH_LONGER)
            # A statistic that has not stirred by then is rare, and not just slow.
            is_still = not found.sums.any() and layout.quarter > 4 * _first_quarter(layout.network)
            if early >= _SURVEY_EARLY_SHARE or is_still or not longer:
                break
            layout = longer
        return found

    def _enough(self, layout: Layout, arlfa: float, share: float) -> Replicates:
        each = _work(layout.network, layout.copies * layout.slots)
        usual = share * max(USUAL_WORK, (self.trials or 0) * _WORK_AN_ALARM) / each
        long = (share >= 1) * (LONG_WORK if arlfa == inf else self.design_work) / each
        hopeless = long if arlfa == inf else _BOUND_IS_CHEAPER * long
        goal = 1 / sqrt(share * (self.trials or usual_alarms(layout.network.size)))
        most = _MOST_SUMS // layout.thresholds.size
        found = self._run(layout, range(max(ceil(share * _FEWEST), len(_SURVEY))))
        while True:
            count, doubt = len(found), found.doubt_at(arlfa)
            for_trust = count * (doubt / (0.8 * TRUSTED)) ** 2
            goes_on = for_trust <= hopeless and not found.surely_meets(arlfa)
            allowed = max(usual, min(for_trust, long) if goes_on else 0)
            wanted = min(count * (doubt / _WORST_OF_MANY / goal) ** 2, allowed, most)
            if wanted < 1.15 * count:
                return found
            # A rough error is no basis for a long leap.
            more = range(count, ceil(min(wanted, count * (4 if doubt > TRUSTED else 64))))
            found = Replicates(layout, np.concatenate([found.sums, self._run(layout, more).sums]))

    def _run(self, layout: Layout, numbers: range) -> Replicates:
        work = _work(layout.network, len(numbers) * layout.copies * layout.slots)
        return run_replicates(layout, numbers, workers_for(work, self.workers), self.report)


def _rarest(arlfa: float) -> float:
    return max(0.3 / arlfa, _RAREST)


def _first_quarter(network: Network) -> int:
    """A guess from the model: twice a climb of five log-likelihood units, or the sensors' own memory."""
    climb = 10 / network.sensors.laws.divergences()[0].sum()
    return ceil(max(_SHORTEST_QUARTER, climb, memory_slots(network)))


def _longer(layout: Layout, factor: float) -> Layout | None:
    quarter = ceil(factor * layout.quarter)
    affordable = _least_work(layout.network, quarter) <= LONG_WORK
    return replace(layout, quarter=quarter) if affordable else None


def _work(network: Network, slots: float) -> float:
    return slots * (network.size + _SLOT_WORK)


def _least_work(network: Network, quarter: int) -> float:
    return _work(network, _FEWEST * _USUAL_COPIES * 4 * quarter)
