"""A detector's figures, from three sets of trials: no change, a change at once, and a late change."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from testbed.analysis.metrics import Estimate, Evaluation, chance
from testbed.analysis.simulation.effort import Effort, Plan, plan, thinned
from testbed.analysis.simulation.trials import Trials, run_trials
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.network import Network
from testbed.progress import progress_bar

_SETTLING_DELAYS = 4
_SETTLING_SLOTS, _LONGEST_SETTLING = 50, 20_000
_NAMES = {"arlfa": "ARLFA", "delay": "delay", "steady_state_delay": "steady-state delay"}


def simulate(
    network: Network,
    trials: int | None = None,
    *,
    max_slots: int | None = None,
    delay_trials: int | None = None,
    horizon: int | None = None,
    quiet: Trials | None = None,
    workers: Workers = LOCAL,
    progress: bool = False,
) -> Evaluation:
    """`trials` is the number in each set, unless `delay_trials` says otherwise for the two with a change.

    `quiet` holds trials without a change that the caller has run, and may have meant to be cut short.
    """

    def run(what: str, chosen: Plan, change_slot: int | None) -> Trials:
        with progress_bar(f"trials {what}", chosen.trials, progress) as report:
            return run_trials(
                network,
                range(chosen.trials),
                change_slot=change_slot,
                max_slots=chosen.max_slots + (change_slot or 1) - 1,
                workers=workers,
                report=report,
            )

    planned = quiet is not None
    quiet = quiet or run("without a change", plan(network, None, Effort(trials, max_slots)), None)
    with_change = plan(network, 1, Effort(delay_trials or trials, max_slots))
    fresh = run("with a change", with_change, 1)
    # A change later than the ARLFA would be reached by too few trials.
    late_slot = ceil(min(_settling_slots(fresh), quiet.arlfa().value))
    late = run(
        "with a late change", with_change if trials else thinned(with_change, network, late_slot), late_slot
    )
    return _Findings(quiet, fresh, late, horizon, planned).evaluation()


def _settling_slots(fresh: Trials) -> float:
    """By when the start is forgotten. A sensor's own sum takes about one over its divergence to build up."""
    network = fresh.network
    slots = [_SETTLING_SLOTS, 0 if fresh.cut_short else _SETTLING_DELAYS * fresh.delay().value]
    if network.sensors_remember:
        slots.append(min(3 / np.median(network.sensors.laws.divergences()[0]), _LONGEST_SETTLING))
    return float(max(slots))


@dataclass(frozen=True)
class _Findings:
    quiet: Trials
    fresh: Trials
    late: Trials
    horizon: int | None
    cut_by_caller: bool

    def evaluation(self) -> Evaluation:
        network, estimates = self.quiet.network, self._estimates()
        figures: dict[str, Any] = dict.fromkeys(("steady_state_delay", "steady_state_delay_error"))
        for name, (value, error) in estimates.items():
            figures |= {name: value, f"{name}_error": error}
        return Evaluation(
            method="simulate",
            scheme=network.scheme.name,
            threshold=network.threshold,
            delay_is_worst_case=_fresh_start_is_worst(network),
            horizon=self.horizon,
            trials=self.quiet.slots.size,
            delay_trials=self.fresh.slots.size,
            cut_short=sum(trials.cut_short for trials in self._cut().values()),
            lower_bounds=self._lower_bounds(),
            notes=self._notes(),
            **figures,
        )

    def _estimates(self) -> dict[str, Estimate]:
        quiet = self.quiet
        estimates = {
            "arlfa": quiet.arlfa() if self._continues_quiet() else quiet.run_length(),
            "delay": self.fresh.delay(),
            "send_rate": quiet.send_rate(),
            "feedback_rate": quiet.feedback_rate(),
            "bytes_per_slot": quiet.rate("bytes_up", "bytes_down"),
            "joules_per_slot": quiet.joules(),
            "reading_rate": quiet.rate("readings_taken"),
            "carried_rate": quiet.rate("readings_carried"),
        }
        if self.late.delays.size > 1:
            estimates["steady_state_delay"] = self.late.delay()
        if self.horizon:
            estimates["false_alarm_chance"] = chance(quiet.alarmed & (quiet.slots <= self.horizon))
        return estimates

    def _continues_quiet(self) -> bool:
        """Whether false alarms had settled to a rate, and shown it, before their trials were cut short."""
        quiet, link = self.quiet, self.quiet.network.link
        if not quiet.cut_short or self.fresh.cut_short or (link and link.has_deaths):
            return False
        settled = quiet.slots.max() >= 3 * _settling_slots(self.fresh)
        arlfa = quiet.arlfa()
        return bool(settled or quiet.alarmed.mean() > 0.9) and arlfa.error < arlfa.value / 3

    def _cut(self) -> dict[str, Trials]:
        """The sets with trials cut short, by their figure."""
        sets = {"arlfa": self.quiet, "delay": self.fresh, "steady_state_delay": self.late}
        if self.cut_by_caller and self._continues_quiet():
            del sets["arlfa"]
        return {key: trials for key, trials in sets.items() if trials.cut_short}

    def _lower_bounds(self) -> list[str]:
        bounds = [key for key in self._cut() if key != "arlfa" or not self._continues_quiet()]
        if self.horizon and self.quiet.cut_short and self.quiet.slots.max() < self.horizon:
            bounds.append("false_alarm_chance")
        return bounds

    def _notes(self) -> list[str]:
        notes, bounds = [], self._lower_bounds()
        for key, trials in self._cut().items():
            verdict = (
                "is only a lower bound" if key in bounds else "continues them at the late rate of alarms"
            )
            notes.append(
                f"{trials.cut_short:,} of {trials.slots.size:,} trials were cut short after "
                f"{trials.slots.max():,} slots, so the {_NAMES[key]} {verdict}. "
                "Evaluate with a larger --max-slots to go on."
            )
        if self.late.delays.size < 2:
            notes.append("Too few trials reached the late change for a steady-state delay. Raise --trials.")
        link = self.quiet.network.link
        if link and link.has_deaths:
            slot = self.late.network.change_slot
            notes.append(
                f"Sensors die, so nothing is steady: that delay is for a change at slot {slot:,}. "
                "A trial in which all have died can never end."
            )
        return notes


def _fresh_start_is_worst(network: Network) -> bool:
    """Known to hold for plain CuSum on any censored readings, and for the paper's rule."""
    scheme, link = network.scheme, network.link
    if not scheme.plain_ladder or (link and link.beyond_independent_loss):
        return False
    return scheme.strategies == 1 or bool(
        scheme.strategies == 2 and network.ladder.resets and network.affected.all()
    )
