"""The simulations that a design runs, and their sizes.

Work is counted in slots, never in seconds, so that a seed gives the same design on any machine.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import ceil, inf, log

import numpy as np

from testbed.analysis.metrics import Estimate, Evaluation
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.simulation.threshold import ThresholdCurve, mean_slots
from testbed.analysis.simulation.trials import Trials, run_trials
from testbed.core.network import Network
from testbed.core.scheme import Sensors
from testbed.errors import InputError
from testbed.progress import Report
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario

MOST_READINGS_TO_AN_ALARM = 30_000_000
"""Sensors times ARLFA. At this limit a design takes many minutes."""
FEWEST_ALARMS, MOST_ALARMS = 100, 10_000

_CELLS = 2**14
"""Copies times sensors from which on the arrays, and not Python, take the time."""
_FEWEST_READINGS = 400_000
_FEWEST_TRIALS = 16
_DELAY_TRIALS = (200, 100_000)
_SEED_STRIDE = 0x4F1BBCDCBFA53E0B


class Stage(IntEnum):
    """Each has random numbers of its own. Within one, all candidates see the same."""

    SEARCH = 1
    REFINE = 2
    CALIBRATE = 3
    CONFIRM = 4


@dataclass(frozen=True, kw_only=True)
class QuietRun(ThresholdCurve):
    """Trials without a change, which also give the send rate under every threshold."""

    warm_up: Trials
    """The same trials, cut short as soon as they have forgotten their start."""

    def send_rate(self, threshold: float) -> Estimate:
        """Trials that were cut short are continued at the rate that they kept after their warm-up."""
        whole, early = self.trials.at(threshold), self.warm_up.at(threshold)
        seen = whole.send_rate()
        if not whole.cut_short:
            return seen
        late = (whole.packets - early.packets).sum() / (whole.slots - early.slots).sum() / whole.network.size
        share_seen = whole.slots.mean() / mean_slots(whole).value
        return Estimate(float(late + share_seen * (seen.value - late)), seen.error)


def default_alarms(sensors: int, arlfa: float) -> int:
    """2,500 for the paper's network, and fewer for larger tasks, whose time still grows, but slowly."""
    return round(min(max(2500 * (30_000 / (sensors * arlfa)) ** (2 / 3), FEWEST_ALARMS), MOST_ALARMS))


class Experiments:
    """`alarms` is about how many false alarms a simulation of `share` 1 sees at the target ARLFA."""

    def __init__(self, sensors: Sensors, arlfa: float, budget: float, alarms: int, report: Report) -> None:
        if sensors.network_size * arlfa > MOST_READINGS_TO_AN_ALARM:
            raise InputError(
                f"An ARLFA of {arlfa:,.0f} on {sensors.network_size:,} sensors is too much to simulate: "
                f"their product may be {MOST_READINGS_TO_AN_ALARM:,} at most. Lower --arlfa, or design "
                "cusum-ac under independent loss, which is solved exactly."
            )
        self.sensors, self.arlfa, self.budget, self.alarms = sensors, arlfa, budget, alarms
        self._gain = sensors.laws.divergences()[0]
        self._report, self._slots_done = report, 0
        self._delay_slots: float | None = None

    def curve(self, scenario: Scenario, stage: Stage, share: float) -> QuietRun:
        """Many short trials without a change, which give the ARLFA and send rate of every threshold."""
        network = self._network(scenario, stage, inf)
        # The first quarter of each trial does not count toward the late rate of alarms.
        slots, warm_up = share * self.alarms * self.arlfa * 4 / 3, self._warm_up(network)
        horizon = max(4 * warm_up, ceil(min(self.arlfa / 4, slots * network.size / _CELLS)))
        trials = ceil(
            max(slots / min(horizon, self.arlfa), _FEWEST_READINGS / (network.size * horizon), _FEWEST_TRIALS)
        )
        levels = scenario.detector.levels if scenario.detector else None
        return QuietRun(
            self._run(network, trials, None, horizon),
            warm_up=self._run(network, trials, None, warm_up),
            lowest=levels[0].below if levels else 0.0,
        )

    def delays(self, scenario: Scenario, threshold: float, share: float) -> Trials:
        """Trials with a change from the first slot."""
        network = self._network(scenario, Stage.SEARCH, threshold)
        horizon = max(8 * self._warm_up(network), 500)
        if self._delay_slots is None:
            self._delay_slots = float(self._run(network, _DELAY_TRIALS[0], 1, horizon).slots.mean())
        return self._run(network, self._delay_trials(share), 1, horizon)

    def confirm(self, scenario: Scenario, threshold: float, attempt: int) -> Evaluation:
        """The figures on random numbers that had no part in the choice."""
        network = self._network(scenario, Stage.CONFIRM + attempt, threshold)
        horizon = ceil(min(max(3 * self.arlfa, 500), max(10_000, 200 * self._warm_up(network))))
        trials = ceil(self.alarms / -np.expm1(-horizon / self.arlfa))
        quiet = self._run(network, trials, None, horizon, peaks=False)
        return simulate(network, quiet=quiet, delay_trials=self._delay_trials(0.05))

    def _delay_trials(self, share: float) -> int:
        slots = max(share * self.alarms * self.arlfa, _FEWEST_READINGS / 2 / self.sensors.network_size)
        return int(np.clip(slots / (self._delay_slots or 1), *_DELAY_TRIALS))

    def _network(self, scenario: Scenario, stage: int, threshold: float) -> Network:
        network = build_network(scenario, self.sensors)
        link = network.link
        if link and link.has_deaths:
            # A dying network has no steady rate of false alarms to aim at.
            never = np.broadcast_to(inf, network.size)
            link = replace(link, dies_at=never, mean_life=never)
        seed = (network.seed + stage * _SEED_STRIDE) % 2**63
        return replace(network, threshold=threshold, seed=seed, link=link)

    def _warm_up(self, network: Network) -> int:
        """The slots in which the start is forgotten: a climb to the threshold, or a sensor's own memory."""
        slots = log(self.arlfa) / self._gain.sum()
        if network.sensors_remember:
            slots = max(slots, 3 / np.median(self._gain), 2 / self.budget)
        return ceil(min(max(slots, 25), self.arlfa))

    def _run(
        self, network: Network, trials: int, change: int | None, horizon: int, peaks: bool = True
    ) -> Trials:
        done = run_trials(
            network,
            range(trials),
            change_slot=change,
            max_slots=horizon,
            peaks=peaks,
            report=lambda ended: self._report(self._slots_done),
        )
        self._slots_done += int(done.slots.sum())
        return done
