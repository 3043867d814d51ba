"""Running a network from start to result, on any carrier."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.network.account import Account
from testbed.network.journal import Journal
from testbed.network.result import RunResult
from testbed.progress import progress_bar
from testbed.report.folder import RunFolder
from testbed.runtime.carrier import Carrier, Leg
from testbed.runtime.interrupts import deferred_interrupt
from testbed.runtime.local import LocalCarrier
from testbed.runtime.options import RunOptions
from testbed.scenario.model import Scenario

Result = TypeVar("Result", bound=RunResult)

LEG_SECONDS = 0.25


class Pacer:
    """Cuts a run into legs that each take about LEG_SECONDS."""

    def __init__(self) -> None:
        self.slots = 4

    def took(self, slots: int, seconds: float) -> None:
        self.slots = max(1, min(4 * self.slots, int(slots * LEG_SECONDS / max(seconds, 1e-6))))

    def simulated(self, slots: int | None) -> Iterator[Leg]:
        first = 1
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
) -> Result:
    """Run to the end of `readings` (chunks shaped (slots, sensors)), or for `slots`, or to an alarm.

    `finish` may add to the result before it is stored.
    """
    journal, pacer, seconds = Journal(network.scheme.strategies), Pacer(), 0.0
    legs = pacer.simulated(slots) if readings is None else pacer.recorded(readings)
    with ExitStack() as stack:
        folder = stack.enter_context(RunFolder(Path(options.out))) if options.out else None
        with (
            _carrier(network, options) as carrier,
            deferred_interrupt() as interrupt,
            progress_bar("slots", slots, options.progress) as report,
        ):
            for leg in legs:
                start = time.perf_counter()
                trace = carrier.advance(leg)
                elapsed = time.perf_counter() - start
                seconds += elapsed
                pacer.took(len(leg.slots), elapsed)
                journal.add(trace)
                if folder:
                    folder.append(trace.rows)
                report(journal.slots)
                if interrupt.is_set() or (leg.stop_at_alarm and journal.alarms):
                    break
            account = Account(network, journal, carrier.counts(journal.slots))
            result = account.result(seconds, options.episode_gap)
            finished = finish(replace(result, interrupted=interrupt.is_set(), actors=carrier.actors()))
        if folder:
            folder.finish(scenario, account, finished)
    return finished


def _carrier(network: Network, options: RunOptions) -> AbstractContextManager[Carrier]:
    if options.runtime == "local":
        return nullcontext(LocalCarrier(network))
    from testbed.runtime.distributed import ray_carrier

    return ray_carrier(network, options)
