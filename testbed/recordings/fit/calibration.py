"""Setting the detector: first under the fitted laws, then against the quiet rows themselves."""

from dataclasses import dataclass, replace
from itertools import count
from math import ceil, inf, log, sqrt
from typing import Any

import numpy as np

from testbed.analysis.simulation.batch import Rows
from testbed.analysis.simulation.threshold import ThresholdCurve
from testbed.analysis.simulation.trials import run_trials
from testbed.analysis.splitting.curve import threshold_by_splitting
from testbed.core.arrays import Floats
from testbed.core.copies import Copies
from testbed.core.network import Network
from testbed.core.schemes import FITTED
from testbed.designs.simulated.experiments import is_rare
from testbed.plugins.registry import find_scheme, make_scheme

CELLS = 3_000_000
"""Readings in one simulation. It sets the time that a fit takes, and the threshold's precision."""
PILOT_SHARE = 0.25
FEWEST_COPIES, MOST_COPIES = 16, 1500
ALARMS_TO_MEASURE = 60
QUIET_SHARE = 0.7
"""Of the send rate, the part spent below the level. The rest pays for sending everything above it."""
RATE_TOLERANCE = 1.15
LOWEST_THRESHOLD = 0.1


@dataclass(frozen=True)
class Setting:
    threshold: float
    level: float | None = None
    quiet_rate: float = 1.0
    extension: float = 0.0
    """The part of the threshold that leads from the longest ARLFA measured to the one asked for."""

    def detector(self, both_ways: bool) -> dict[str, Any]:
        """As a scenario's [detector] table."""
        table: dict[str, Any] = {"scheme": FITTED, "threshold": ceil(self.threshold * 1000) / 1000}
        if self.level is not None:
            below = min(self.level, 0.99 * self.threshold)
            table["levels"] = [{"below": float(f"{below:.4g}"), "rate": float(f"{self.quiet_rate:.3g}")}]
        return table | {"both_ways": both_ways}


class Bootstrap:
    """The stationary bootstrap (after Politis and Romano): runs of whole rows, of geometric length.

    Runs keep the correlation that whitening left, and whole rows keep that between sensors.
    """

    def __init__(self, residuals: Floats, seed: int) -> None:
        self._residuals = residuals
        self._random = np.random.default_rng(seed)
        self._at = np.empty(0, np.int64)
        self.block = max(10, round(sqrt(len(residuals))))

    def __call__(self, copies: int) -> Floats:
        rows = len(self._residuals)
        fresh = self._random.integers(rows, size=copies)
        goes_on = self._random.random(copies) >= 1 / self.block
        self._at = np.where(goes_on, (self._at + 1) % rows, fresh) if self._at.size == copies else fresh
        return self._residuals[self._at]


class Calibration:
    """Many copies of the network run side by side, through the same rules as any run."""

    def __init__(self, network: Network, both_ways: bool, arlfa: float, rate: float) -> None:
        self._network = replace(network, whitening=None)
        self._both_ways, self._arlfa, self._rate = both_ways, arlfa, rate
        self._trials = count()
        # Several times as long as the slowest CuSum takes to forget its start.
        self._divergence = float(np.minimum(*network.sensors.laws.divergences()).min())
        self._slots = int(np.clip(40 / self._divergence, 200, 4000))
        self._copies = int(np.clip(CELLS / (self._slots * network.size), FEWEST_COPIES, MOST_COPIES))
        self._measured_arlfa = min(arlfa, self._slots * self._copies / ALARMS_TO_MEASURE)

    def under_laws(self) -> Setting:
        """The setting that meets the ARLFA and the send rate if the fitted laws are true."""
        setting = Setting(inf)
        if self._rate < 1:
            setting = Setting(inf, log(self._network.size / self._rate), QUIET_SHARE * self._rate)
            setting = self._leveled(setting)
            # Alarms cut the stays above the level short, so the level depends a little on the threshold.
            setting = self._leveled(self._leveled(self._thresholded(setting, PILOT_SHARE)))
        return self._thresholded(setting)

    def on_rows(self, under_laws: Setting, rows: Rows) -> Setting:
        """The setting raised, never lowered, to meet them on these rows too."""
        setting = self._raised(under_laws, rows)
        for _ in range(3):
            if setting.level is None:
                break
            statistic, sent = self._simulate(setting, rows, PILOT_SHARE)
            level = min(_level_for(statistic, self._rate), 0.9 * setting.threshold)
            if sent <= RATE_TOLERANCE * self._rate or level <= setting.level:
                break
            setting = replace(setting, level=level)
        if setting.level == under_laws.level:
            return setting
        return self._raised(replace(under_laws, level=setting.level), rows)

    def _raised(self, under_laws: Setting, rows: Rows) -> Setting:
        """Rows that are rougher than the laws stretch the whole statistic, and so the extension too."""
        measured = self._measure(under_laws, rows)
        # Under a huge shift the statistic hardly leaves 0, and a ratio to that would mean nothing.
        expected = max(under_laws.threshold - under_laws.extension, log(self._measured_arlfa) / 2)
        threshold = measured + under_laws.extension * max(measured / expected, 1.0)
        return replace(under_laws, threshold=max(threshold, under_laws.threshold))

    def _thresholded(self, setting: Setting, share: float = 1.0) -> Setting:
        """A long ARLFA is reached by splitting, and where that fails or is not worth its time, by a rule.

        Each unit of threshold multiplies the ARLFA by e, or by less while one reading can span it.
        """
        measured = self._measure(setting, None, share)
        growth = min((measured + self._divergence) / (2 * self._divergence), 1.0)
        extension = log(self._arlfa / self._measured_arlfa) / growth
        if share == 1 and is_rare(self._network.size, self._arlfa):
            network, _ = self._prepare(replace(setting, threshold=inf), share)
            if found := threshold_by_splitting(network, self._arlfa):
                extension = max(found - measured, 0.0)
        return replace(setting, threshold=max(measured + extension, LOWEST_THRESHOLD), extension=extension)

    def _leveled(self, setting: Setting) -> Setting:
        statistic, _ = self._simulate(setting, None, PILOT_SHARE)
        level = _level_for(statistic, self._rate)
        above = float((statistic >= level).mean())
        return replace(setting, level=level, quiet_rate=(self._rate - above) / (1 - above))

    def _measure(self, setting: Setting, rows: Rows | None, share: float = 1.0) -> float:
        """The threshold at which the copies' ARLFA is `_measured_arlfa`."""
        network, numbers = self._prepare(replace(setting, threshold=inf), share)
        trials = run_trials(
            network, numbers, change_slot=None, max_slots=self._slots, peaks=True, readings=rows
        )
        curve = ThresholdCurve(trials, joins_ties=False)
        return curve.within_reach(self._measured_arlfa) or curve.meeting(self._measured_arlfa).top

    def _simulate(self, setting: Setting, rows: Rows | None, share: float) -> tuple[Floats, float]:
        """The statistic, shaped (slots, copies), and the send rate, with a restart after each alarm."""
        network, numbers = self._prepare(setting, share)
        copies = Copies(network, np.array(numbers))
        statistic, packets = np.empty((self._slots, len(numbers))), 0
        for slot in range(1, self._slots + 1):
            sent, _, outcome = copies.step(slot, rows(len(numbers)) if rows else None)
            statistic[slot - 1] = outcome.statistic
            packets += int(np.count_nonzero(sent.packets.send))
        return statistic, packets / (statistic.size * network.size)

    def _prepare(self, setting: Setting, share: float) -> tuple[Network, range]:
        """The network under this setting, and numbers for trials that have not been run before."""
        network, first = self._network, next(self._trials) * MOST_COPIES
        levels = [] if setting.level is None else [(setting.level, np.full(network.size, setting.quiet_rate))]
        keys = {"levels": levels, "both_ways": self._both_ways}
        scheme = make_scheme(find_scheme(FITTED), network.sensors, keys)
        numbers = range(first, first + ceil(share * self._copies))
        return replace(network, scheme=scheme, threshold=setting.threshold), numbers


def _level_for(statistic: Floats, rate: float) -> float:
    """The level that the settled statistic is above for as long as the send rate can pay for."""
    above = (1 - QUIET_SHARE) * rate / (1 - QUIET_SHARE * rate)
    return float(np.quantile(statistic[len(statistic) // 5 :], 1 - above)) + 0.01
