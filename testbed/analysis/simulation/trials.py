"""Running independent trials, and the figures that they give."""

from collections import deque
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, inf

import numpy as np

from testbed.analysis.metrics import Estimate, StoppingTimes, mean, ratio
from testbed.analysis.simulation.batch import Batch, Rows
from testbed.analysis.simulation.ladder_batch import LadderBatch, walks_in_blocks
from testbed.analysis.workers import LOCAL, Workers
from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.evidence import on_grid
from testbed.core.network import Network
from testbed.core.radio.energy import Activity
from testbed.core.scheme import Memory
from testbed.progress import Report

_BATCH_CELLS = 2**16
"""Copies times sensors in one batch. It bounds the memory, and keeps a slot's arrays in the cache."""
_FEW_CELLS, _FEW_LADDER_CELLS = 2**12, 2**7
"""With fewer, Python takes more of the time than the arrays do. A ladder's blocks grow longer to make up."""
_LEG_SECONDS = 1.0
_WORTH_SHARING = 10_000_000

_Job = Batch | LadderBatch | range


@dataclass(frozen=True)
class Trials:
    """Each trial ran from a fresh start to its first alarm, or was cut short. Arrays are by trial."""

    network: Network
    """With the threshold and the change slot of these trials."""
    marks: Memory
    """All that `Batch` left, in order of trial and slot."""

    @cached_property
    def ends(self) -> Memory:
        """Each trial's mark at its alarm, or else its last."""
        trial = self.marks["trial"]
        last = np.append(trial[1:] != trial[:-1], True)
        over = last | (self.marks["statistic"] >= on_grid(self.network.threshold))
        first = np.flatnonzero(over & np.append(True, last[:-1] | ~over[:-1]))
        return {name: column[first] for name, column in self.marks.items()}

    @property
    def slots(self) -> Ints:
        return self.ends["slot"]

    @property
    def alarmed(self) -> Mask:
        return self.ends["statistic"] >= on_grid(self.network.threshold)

    @property
    def packets(self) -> Ints:
        return self.ends["packets"]

    @property
    def broadcasts(self) -> Ints:
        return self.ends["broadcasts"]

    @property
    def cut_short(self) -> int:
        return int(np.count_nonzero(~self.alarmed))

    @property
    def delays(self) -> Ints:
        """Those of the trials that reached the change without an alarm."""
        delays = self.slots - (self.network.change_slot or 1) + 1
        return delays[delays > 0]

    def stopping_times(self) -> StoppingTimes:
        return StoppingTimes(self.network.change_slot, self.slots, self.alarmed)

    def cut_note(self, consequence: str) -> str:
        return (
            f"{self.cut_short:,} of {self.slots.size:,} trials were cut short after {self.slots.max():,} "
            f"slots, so {consequence}. Evaluate with a larger --max-slots to go on."
        )

    def run_length(self) -> Estimate:
        """A lower bound if any trial was cut short, as is `delay`."""
        return mean(self.slots)

    def delay(self) -> Estimate:
        return mean(self.delays)

    def arlfa(self) -> Estimate:
        """The mean run length, with the trials that were cut short continued at the late rate of alarms.

        Once the start is forgotten that rate is constant. So many short trials give the ARLFA without
        waiting for the longest, if they last several times the delay. With no late alarm it is infinite.
        """
        cut = ~self.alarmed
        if not cut.any():
            return self.run_length()
        late_slots = (self.slots - self.slots.max() // 4).clip(min=0)
        late_alarms = self.alarmed & (late_slots > 0)
        if not late_alarms.any():
            return Estimate(inf, inf)
        wait = late_slots.sum() / late_alarms.sum()
        error_in_wait = (late_slots - wait * late_alarms) / late_alarms.mean()
        return mean(self.slots + cut * wait + cut.mean() * error_in_wait)

    def rate(self, *counts: str) -> Estimate:
        """These of the tally's counts together, per sensor and slot."""
        return ratio(np.sum([self.ends[name] for name in counts], axis=0), self.slots * self.network.size)

    def send_rate(self) -> Estimate:
        return self.rate("packets")

    def feedback_rate(self) -> Estimate:
        return ratio(self.broadcasts, self.slots)

    def joules(self) -> Estimate:
        """Per sensor and slot."""
        ends = self.ends
        did = Activity(
            slots=ends["slots_alive"],
            readings=ends["readings_taken"],
            packets=ends["packets"],
            bytes_sent=ends["bytes_up"],
            broadcasts=ends["broadcasts_heard"],
            bytes_heard=ends["broadcasts_heard"] * ends["bytes_down"] / self.broadcasts.clip(min=1),
        )
        by_use = self.network.radio.joules(did, self.network.scheme.strategies > 1)
        return ratio(np.sum(list(by_use.values()), axis=0), self.slots * self.network.size)

    def at(self, threshold: float) -> "Trials":
        """The same trials under a lower threshold. They must have been run with `peaks`."""
        return Trials(replace(self.network, threshold=min(threshold, self.network.threshold)), self.marks)

    @cached_property
    def peaks(self) -> Floats:
        """The heights at which some trial's end moves, rising. Between two, all thresholds act alike."""
        return np.union1d(0.0, self.marks["statistic"].clip(0, self.network.threshold))


def run_trials(
    network: Network,
    numbers: range,
    *,
    change_slot: int | None,
    max_slots: int,
    peaks: bool = False,
    workers: Workers = LOCAL,
    report: Report = lambda _: None,
    readings: Rows | None = None,
) -> Trials:
    """Run the trials with these numbers, cutting them short after slot `max_slots`.

    The seed and its number fix a trial, whoever runs it and with which others. Trial 0 is `testbed run`.
    `report` is told how many have ended. `readings` stands in for the simulated ones.
    """
    network = replace(network, change_slot=change_slot)
    least = _FEW_LADDER_CELLS if walks_in_blocks(network) else _FEW_CELLS
    jobs: deque[_Job] = deque(batches(numbers, _BATCH_CELLS // network.size, least // network.size, workers))
    if readings:  # they come from one source, which cannot be split
        jobs = deque([Batch(network, np.array(numbers), max_slots, peaks, readings)])
    marks: list[Memory] = []
    ended = 0
    work = partial(_run_leg, network, max_slots, peaks, _LEG_SECONDS, workers is not LOCAL)
    for leg in workers.map(work, jobs):
        if leg.unfinished:
            jobs.appendleft(leg.unfinished)
        marks += leg.marks
        ended += leg.ended
        report(ended)
    table = _join(marks)
    order = np.lexsort((table["slot"], table["trial"]))
    return Trials(network, {name: column[order] for name, column in table.items()})


def batches(numbers: range, most: int, least: int, workers: Workers) -> list[range]:
    """As few as keep the workers busy, because each has a fixed cost a slot until its slowest trial ends.

    For workers that a cluster may yet gain, they are not made smaller than `least`.
    """
    rounds = ceil(len(numbers) / max(most, 1) / workers.count)
    count = min(max(rounds * workers.count, min(len(numbers) // max(least, 1), workers.width)), len(numbers))
    return [numbers[first::count] for first in range(count)]


def workers_for(readings: float, workers: Workers) -> Workers:
    """One of many small simulations is done sooner than it could be handed out."""
    return workers if readings >= _WORTH_SHARING else LOCAL


@dataclass(frozen=True)
class _Leg:
    marks: list[Memory]
    ended: int
    unfinished: Batch | LadderBatch | None


def _run_leg(network: Network, max_slots: int, peaks: bool, seconds: float, shipped: bool, job: _Job) -> _Leg:
    """Short legs let progress be shown and Ctrl-C be heeded, and make a lost task cheap to repeat."""
    if isinstance(job, range):
        kind = LadderBatch if walks_in_blocks(network) else Batch
        batch = kind(network, np.arange(job.start, job.stop, job.step), max_slots, peaks)
    else:
        batch = deepcopy(job) if shipped else job  # Ray hands arrays over read-only
    before = batch.running
    marks = batch.advance(seconds)
    return _Leg([_join(marks)] if marks else [], before - batch.running, batch if batch.running else None)


def _join(marks: list[Memory]) -> Memory:
    return {name: np.concatenate([mark[name] for mark in marks]) for name in marks[0]}
