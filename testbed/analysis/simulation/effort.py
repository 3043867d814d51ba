"""How many trials to run and when to cut them short, judged from a small pilot.

Work is counted in readings, never in seconds, so that a seed gives the same result on any machine.
"""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from testbed.analysis.simulation.trials import run_trials
from testbed.core.network import Network
from testbed.errors import count_or_none

MAX_TRIALS = 5_000_000

# The slowest trial lasts about ten times the mean, and nothing can hurry it. So past these mean run lengths,
# by default and when a number of trials was asked for, trials are cut short.
LONGEST_BY_DEFAULT, _LONGEST_ASKED = 40_000, 200_000
_CUT_SLOTS = 20_000

_DEFAULT_READINGS = 120_000_000
_DEFAULT_TRIALS = 10_000
_DELAY_READINGS = 6_000_000
_DELAY_TRIALS = 50_000
_FEWEST_TRIALS = 30
_PILOT_TRIALS = range(2**40, 2**40 + 256)
"""Numbered far from the trials that count, whose number must not depend on their own outcome."""
_PILOT_READINGS = 20_000_000
_PILOT_SLOTS = 4_000
_LIFETIMES = 15
_PATIENCE = 40
"""Trials are cut short at this many times the pilot's mean: by chance, next to never."""


@dataclass(frozen=True)
class Effort:
    """What the user asked for. None leaves it to the pilot."""

    trials: int | None = None
    max_slots: int | None = None

    def __post_init__(self) -> None:
        trials = count_or_none("--trials", self.trials, 2, MAX_TRIALS, "Or leave it out.")
        object.__setattr__(self, "trials", trials)
        object.__setattr__(self, "max_slots", count_or_none("--max-slots", self.max_slots, least=1))


@dataclass(frozen=True)
class Plan:
    trials: int
    max_slots: int
    gives_up: bool = False
    """Alarms are too rare to wait for, so most trials will be cut short."""


def plan(network: Network, change_slot: int | None, asked: Effort) -> Plan:
    """A hopeless case gets trials that are cut short early."""
    if asked.trials and asked.max_slots:
        return Plan(asked.trials, asked.max_slots)
    slots = _pilot(network, change_slot, _PILOT_READINGS)
    was_thinned = network.size * len(_PILOT_TRIALS) * _PILOT_SLOTS > _PILOT_READINGS
    if slots == inf and asked.trials and was_thinned:  # look harder before giving up on what was asked for
        slots = _pilot(network, change_slot, 10 * _PILOT_READINGS)
    readings, most = (_DELAY_READINGS, _DELAY_TRIALS) if change_slot else (_DEFAULT_READINGS, _DEFAULT_TRIALS)
    if slots == inf:  # a few times the pilot's work would not find enough alarms either
        readings = min(readings, _PILOT_READINGS)

    def trials_lasting(each: float) -> int:
        affordable = min(max(readings / (network.size * each), _FEWEST_TRIALS), most)
        return asked.trials or int(float(f"{affordable:.1g}"))

    if asked.max_slots:
        return Plan(trials_lasting(min(slots, asked.max_slots)), asked.max_slots)
    longest = min(LONGEST_BY_DEFAULT, 5 * _DEFAULT_READINGS / (_FEWEST_TRIALS * network.size))
    gives_up = slots > (_LONGEST_ASKED if asked.trials else longest)
    if not gives_up:
        trials, max_slots = trials_lasting(slots), int(_PATIENCE * slots) + _PILOT_SLOTS
    else:
        trials = trials_lasting(_CUT_SLOTS)
        max_slots = min(max(readings // (network.size * trials), 100), _CUT_SLOTS)
    return Plan(trials, ceil(min(max_slots, _all_dead_by(network))), gives_up)


def plan_delays(network: Network, asked: Effort) -> Plan:
    """Trials end with a change that passes. One that lasts very long is no reason to wait for as long."""
    span = network.change_span
    if span and span <= _CUT_SLOTS:
        asked = Effort(asked.trials, min(span, asked.max_slots or span))
    chosen = plan(network, 1, asked)
    return Plan(chosen.trials, min(chosen.max_slots, span or chosen.max_slots))


def thinned(chosen: Plan, network: Network, late_slot: int) -> Plan:
    """Fewer trials, if the wait for a late change would take most of the work."""
    affordable = max(_DEFAULT_READINGS // (2 * network.size * late_slot), _FEWEST_TRIALS)
    return Plan(min(chosen.trials, affordable), chosen.max_slots)


def _all_dead_by(network: Network) -> float:
    """No alarm can come once every sensor has died, which is all but certain by this slot."""
    link = network.link
    return float(np.minimum(link.dies_at, _LIFETIMES * link.mean_life).max()) if link else inf


def _pilot(network: Network, change_slot: int | None, readings: int) -> float:
    """Roughly the mean slots to an alarm; infinite if none came."""
    numbers = _PILOT_TRIALS[: max(readings // (_PILOT_SLOTS * network.size), 4)]
    max_slots = min(max(readings // (len(numbers) * network.size), 50), _PILOT_SLOTS)
    pilot = run_trials(network, numbers, change_slot=change_slot, max_slots=max_slots)
    alarms = len(numbers) - pilot.cut_short
    return float(pilot.slots.sum()) / alarms if alarms else inf
