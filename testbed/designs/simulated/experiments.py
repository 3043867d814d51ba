"""The simulations that a design runs, and their sizes.

Work is counted in slots, never in seconds, so that a seed gives the same design on any machine.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import ceil, inf, log, sqrt

import numpy as np

from testbed.analysis.metrics import Estimate, Evaluation, Findings
from testbed.analysis.simulation.effort import LONGEST_BY_DEFAULT
from testbed.analysis.simulation.estimate import simulate
from testbed.analysis.simulation.threshold import ThresholdCurve, mean_slots
from testbed.analysis.simulation.trials import Trials, run_trials, workers_for
from testbed.analysis.splitting.curve import SplitCurve, measured, surveyed
from testbed.analysis.splitting.effort import Splitter, obstacle_to_splitting, usual_alarms
from testbed.analysis.splitting.findings import long_run, split_findings
from testbed.analysis.splitting.replicates import TRUSTED, Replicates
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.network import Network
from testbed.core.scheme import Sensors
from testbed.errors import InputError
from testbed.progress import Report
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario

MOST_READINGS_TO_AN_ALARM = 30_000_000
"""Sensors times ARLFA. At this limit plain trials take many minutes."""
FEWEST_ALARMS, MOST_ALARMS = 100, 10_000

_CELLS = 2**14
"""Copies times sensors from which on the arrays, and not Python, take the time."""
_FEWEST_READINGS = 400_000
_FEWEST_TRIALS = 16
_DELAY_TRIALS = (200, 100_000)
_SEED_STRIDE = 0x4F1BBCDCBFA53E0B
_SPLIT_SLOTS = 20_000
"""About what splitting simulates for the precision of one plain false alarm."""
_MOST_DOUBT = 1.25 * TRUSTED
_ENOUGH = 1.4
"""An ARLFA this many times its target need only be shown to be above it."""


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


@dataclass(frozen=True)
class SplitRun(SplitCurve):
    """For alarms so rare that they have no part in the send rate."""

    steady_rate: Estimate

    def send_rate(self, threshold: float) -> Estimate:
        return self.steady_rate


Curve = QuietRun | SplitRun


def is_rare(sensors: int, arlfa: float) -> bool:
    """Whether plain trials would take too long, so that false alarms are found by splitting."""
    return arlfa > LONGEST_BY_DEFAULT or sensors * arlfa > MOST_READINGS_TO_AN_ALARM


def default_alarms(sensors: int, arlfa: float) -> int:
    """2,500 for the paper's network, and fewer for larger tasks, whose time still grows, but slowly."""
    return round(min(max(2500 * (30_000 / (sensors * arlfa)) ** (2 / 3), FEWEST_ALARMS), MOST_ALARMS))


class Experiments:
    """`alarms` is about how many false alarms a simulation of `share` 1 sees at the target ARLFA."""

    def __init__(
        self,
        sensors: Sensors,
        arlfa: float,
        budget: float,
        trials: int | None,
        report: Report,
        workers: Workers = LOCAL,
    ) -> None:
        self.sensors, self.arlfa, self.budget, self.workers = sensors, arlfa, budget, workers
        self.alarms = trials or default_alarms(sensors.network_size, arlfa)
        self._gain = sensors.laws.divergences()[0]
        self._report, self._slots_done = report, 0.0
        self._delay_slots: float | None = None

    def error(self, curve: Curve | None = None) -> float:
        """The relative error of an ARLFA near the target, after a simulation of `share` 1."""
        return 1 / sqrt(self.alarms)

    def send_rate(self, scenario: Scenario, share: float) -> float:
        """At the target ARLFA."""
        curve = self.curve(scenario, Stage.SEARCH, share)
        return curve.send_rate(curve.forecast(self.arlfa)).value

    def curve(self, scenario: Scenario, stage: Stage, share: float) -> Curve:
        """Many short trials without a change, which give the ARLFA and send rate of every threshold."""
        network = self._network(scenario, stage, inf)
        # The first quarter of each trial does not count toward the late rate of alarms.
        slots, warm_up = share * self.alarms * self.arlfa * 4 / 3, self._warm_up(network)
        horizon = max(4 * warm_up, ceil(min(self.arlfa / 4, slots * network.size / _CELLS)))
        trials = ceil(
            max(slots / min(horizon, self.arlfa), _FEWEST_READINGS / (network.size * horizon), _FEWEST_TRIALS)
        )
        return QuietRun(
            self._run(network, trials, None, horizon),
            warm_up=self._run(network, trials, None, warm_up),
            lowest=_lowest(scenario),
        )

    def rate_curve(self, scenario: Scenario, share: float) -> Curve:
        """For refining a design whose send rate alone is still to be settled."""
        return self.curve(scenario, Stage.REFINE, share)

    def delays(self, scenario: Scenario, threshold: float, share: float) -> Trials:
        """Trials with a change that comes in the first slot, and stays."""
        network = self._network(scenario, Stage.SEARCH, threshold)
        if world := network.world:  # a change that passes is caught most often by the quickest detector
            network = replace(network, world=replace(world, change=replace(world.change, lasts=None)))
        horizon = max(8 * self._warm_up(network), 500)
        if self._delay_slots is None:
            self._delay_slots = float(self._run(network, _DELAY_TRIALS[0], 1, horizon).slots.mean())
        return self._run(network, self._delay_trials(share), 1, horizon)

    def confirm(self, scenario: Scenario, threshold: float, attempt: int) -> Evaluation:
        """The figures on random numbers that had no part in the choice."""
        network = self._network(scenario, Stage.CONFIRM + attempt, threshold)
        horizon = ceil(min(max(3 * self.arlfa, 500), max(10_000, 200 * self._warm_up(network))))
        trials = ceil(self.alarms / -np.expm1(-horizon / self.arlfa))
        return self._with_delays(network, quiet=self._run(network, trials, None, horizon, peaks=False))

    def _with_delays(
        self, network: Network, quiet: Trials | None = None, known: Findings | None = None
    ) -> Evaluation:
        trials = self._delay_trials(0.05)
        workers = workers_for(trials * (self._delay_slots or 1) * network.size, self.workers)
        return simulate(network, delay_trials=trials, quiet=quiet, known=known, workers=workers)

    def _slots_an_alarm(self) -> float:
        return self.arlfa

    def _delay_trials(self, share: float) -> int:
        slots = max(
            share * self.alarms * self._slots_an_alarm(), _FEWEST_READINGS / 2 / self.sensors.network_size
        )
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
        if network.scheme.settling_slots:
            slots = max(slots, network.scheme.settling_slots)
        elif network.sensors_remember:
            slots = max(slots, 3 / np.median(self._gain), 2 / self.budget)
        return ceil(min(max(slots, 25), self.arlfa))

    def _run(
        self, network: Network, trials: int, change: int | None, horizon: int, peaks: bool = True
    ) -> Trials:
        likely = min(horizon, (self._delay_slots or 1) if change else self.arlfa)
        done = run_trials(
            network,
            range(trials),
            change_slot=change,
            max_slots=horizon,
            peaks=peaks,
            workers=workers_for(trials * likely * network.size, self.workers),
            report=lambda ended: self._count(0),
        )
        self._count(int(done.slots.sum()))
        return done

    def _count(self, slots: float) -> None:
        self._slots_done += slots
        self._report(self._slots_done)


class SplitExperiments(Experiments):
    """The same for an ARLFA that plain trials would take too long to reach."""

    def __init__(
        self,
        sensors: Sensors,
        arlfa: float,
        budget: float,
        trials: int | None,
        report: Report,
        workers: Workers = LOCAL,
    ) -> None:
        super().__init__(
            sensors, arlfa, budget, trials or usual_alarms(sensors.network_size), report, workers
        )
        self._splitter = Splitter(workers, self._count, trials)
        self._last: Replicates | None = None

    def error(self, curve: Curve | None = None) -> float:
        if isinstance(curve, SplitRun):
            return min(curve.replicates.doubt_at(self.arlfa), _MOST_DOUBT)
        return super().error()

    def send_rate(self, scenario: Scenario, share: float) -> float:
        network = self._network(scenario, Stage.SEARCH, inf)
        return self._steady_rate(network, self._warm_up(network), share).value

    def curve(self, scenario: Scenario, stage: Stage, share: float) -> Curve:
        """The search makes do with a survey."""
        network = self._network(scenario, stage, inf)
        curve = surveyed(network, self.arlfa, self._splitter, _lowest(scenario))
        if stage > Stage.SEARCH:
            curve = measured(curve, self.arlfa, self._splitter, share)
        self._last = found = curve.replicates
        in_doubt = found.doubt_at(self.arlfa) > _MOST_DOUBT and not found.surely_meets(self.arlfa)
        if stage == Stage.CALIBRATE and in_doubt:
            reached = found.worth(found.reach(self.arlfa)) * TRUSTED**2
            raise InputError(
                f"An ARLFA of {self.arlfa:.3g} is out of reach for {network.scheme.name!r} on this network: "
                f"splitting got only as far as about {reached:.0e}. Its statistic may reach a "
                "threshold in one jump, which splitting cannot favour. Lower --arlfa, or raise --trials to "
                "allow more work."
            )
        return self._with_rate(network, share)

    def rate_curve(self, scenario: Scenario, share: float) -> Curve:
        """The last ARLFAs will do, as the rate does not depend on them."""
        return self._with_rate(self._network(scenario, Stage.REFINE, inf), share)

    def confirm(self, scenario: Scenario, threshold: float, attempt: int) -> Evaluation:
        network = self._network(scenario, Stage.CONFIRM + attempt, threshold)
        return self._with_delays(
            network, known=split_findings(network, self._splitter, enough=_ENOUGH * self.arlfa)
        )

    def _with_rate(self, network: Network, share: float) -> SplitRun:
        assert self._last is not None
        quarter = max(self._last.layout.quarter, self._warm_up(network))
        return SplitRun(self._last, self._steady_rate(network, quarter, share))

    def _steady_rate(self, network: Network, quarter: int, share: float) -> Estimate:
        return long_run(network, quarter, self.arlfa, self.workers, share).send_rate()

    def _slots_an_alarm(self) -> float:
        return _SPLIT_SLOTS

    def _network(self, scenario: Scenario, stage: int, threshold: float) -> Network:
        network = super()._network(scenario, stage, threshold)
        if reason := obstacle_to_splitting(network, self._splitter.design_work):
            raise InputError(
                f"An ARLFA of {self.arlfa:,.0f} on {network.size:,} sensors is too much to simulate, and "
                f"splitting does not apply: {reason}. Lower --arlfa, or design cusum-ac under independent "
                "loss, which is solved exactly."
            )
        return network


def _lowest(scenario: Scenario) -> float:
    """A threshold must be above the top level."""
    levels = scenario.detector.levels if scenario.detector else None
    return levels[0].below if levels else 0.0
