"""Running a network from start to result, on any back end."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event
from typing import TypeVar

from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.progress import progress_bar
from testbed.results.account import Account
from testbed.results.files import PAGE, RunFolder
from testbed.results.journal import Journal, Trace
from testbed.results.result import RunResult
from testbed.runtime.backend import Backend, Leg
from testbed.runtime.checkpoint import Cadence, Checkpoint, Progress
from testbed.runtime.launch import fit_options, open_backend
from testbed.runtime.options import RunOptions
from testbed.runtime.signals import deferred_interrupt, sigterm_as_ctrl_c
from testbed.scenario.model import Scenario

Result = TypeVar("Result", bound=RunResult)

LEG_SECONDS = 0.25


class Pacer:
    """Cuts a run into legs that each take about LEG_SECONDS."""

    def __init__(self) -> None:
        self.slots = 4

    def took(self, slots: int, seconds: float) -> None:
        self.slots = max(1, min(4 * self.slots, int(slots * LEG_SECONDS / max(seconds, 1e-6))))

    def simulated(self, first: int, slots: int | None) -> Iterator[Leg]:
        while slots is None or first <= slots:
            stop = first + self.slots if slots is None else min(first + self.slots, slots + 1)
            yield Leg(range(first, stop), stop_at_alarm=slots is None)
            first = stop

    def recorded(self, chunks: Iterable[Floats]) -> Iterator[Leg]:
        first = 1
        for chunk in chunks:
            while len(chunk):
                readings, chunk = chunk[: self.slots], chunk[self.slots :]
                yield Leg(range(first, first + len(readings)), False, readings)
                first += len(readings)


def drive(
    scenario: Scenario,
    network: Network,
    options: RunOptions,
    finish: Callable[[RunResult], Result],
    slots: int | None = None,
    readings: Iterable[Floats] | None = None,
    watch: Callable[[Trace], None] | None = None,
    write_page: Callable[[Path, Scenario, Account, Result], None] | None = None,
) -> Result:
    """Run to the end of `readings` (chunks shaped (slots, sensors)), or for `slots`, or to an alarm.

    `finish` may add to the result before it is stored. `watch` is shown each leg's trace.
    `write_page` adds a page to the files in `options.out`.
    """
    progress = Progress(Journal(network.scheme.strategies))
    options = fit_options(network, options)
    checkpoint = Checkpoint(Path(options.checkpoint), scenario, slots) if options.checkpoint else None
    if checkpoint:
        progress, options = checkpoint.load(progress.journal, options)
        checkpoint.save(progress, options)  # so that a bad path is found at once
    with sigterm_as_ctrl_c(), ExitStack() as stack:
        folder = (
            stack.enter_context(RunFolder(Path(options.out), progress.trace_mark)) if options.out else None
        )
        with open_backend(network, options, progress.state) as backend, deferred_interrupt() as interrupt:
            run = _Run(
                backend, progress, replace(options, actors=backend.sensor_actors), folder, checkpoint, watch
            )
            run.go(slots, readings, interrupt)
            account = Account(network, progress.journal, backend.counts(progress.journal.slots))
            result = account.result(progress.seconds, options.episode_gap)
            finished = finish(replace(result, interrupted=interrupt.is_set(), actors=backend.actors()))
        if folder:
            folder.finish(scenario, account, finished)
            if write_page:
                write_page(folder.path / PAGE, scenario, account, finished)
    return finished


@dataclass
class _Run:
    backend: Backend
    progress: Progress
    options: RunOptions
    folder: RunFolder | None
    checkpoint: Checkpoint | None
    watch: Callable[[Trace], None] | None

    def go(self, slots: int | None, readings: Iterable[Floats] | None, interrupt: Event) -> None:
        journal, pacer, cadence = self.progress.journal, Pacer(), Cadence()
        legs = pacer.simulated(journal.slots + 1, slots) if readings is None else pacer.recorded(readings)
        with progress_bar("slots", slots, self.options.progress) as report:
            for leg in legs:
                if leg.stop_at_alarm and journal.alarms:
                    break
                pacer.took(len(leg.slots), self._advance(leg))
                report(journal.slots)
                if interrupt.is_set():
                    break
                if self.checkpoint and cadence.is_due():
                    with cadence.timing():
                        self._save(self.checkpoint)
        if self.checkpoint:
            self._save(self.checkpoint)

    def _advance(self, leg: Leg) -> float:
        """Run one leg, and say how long it took."""
        start = time.perf_counter()
        trace = self.backend.advance(leg)
        seconds = time.perf_counter() - start
        self.progress.seconds += seconds
        self.progress.journal.add(trace)
        if self.folder:
            self.folder.append(trace.rows)
        if self.watch:
            self.watch(trace)
        return seconds

    def _save(self, checkpoint: Checkpoint) -> None:
        mark = self.folder.mark() if self.folder else None
        checkpoint.save(replace(self.progress, state=self.backend.snapshot(), trace_mark=mark), self.options)
