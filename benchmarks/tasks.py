"""How long one large command would take on 100 cores, from the measured times of its tasks.

    python -m benchmarks.tasks [ladder] [trials] [split] [design] [compare]

The command is told that it has 100 workers. Its tasks then run here one by one, and each is booked on the
first of 100 clocks to be free, for its CPU time and Ray's cost of a task. All else takes the driver's time.
"""

import heapq
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch

import testbed
from benchmarks.exact import run_parts, verdict
from benchmarks.rare import LOCAL_CUSUM, PAPER, hundred
from testbed.analysis.workers import Job, Result, Workers

CORES = 100
_TASK_SECONDS = 0.005


class Booked(Workers):
    """A task that hands out tasks of its own is booked for as long as it would wait for them."""

    def __init__(self) -> None:
        self.tasks: list[float] = []
        self._saved, self._maps = 0.0, 0

    @property
    def count(self) -> int:
        return CORES

    def now(self) -> float:
        return time.process_time() - self._saved

    def map(self, work: Callable[[Job], Result], jobs: deque[Job]) -> Iterator[Result]:
        self._maps += 1
        running: list[tuple[float, int, Result]] = []
        while jobs or running:
            while jobs and len(running) < CORES:
                start, maps = self.now(), self._maps
                result = work(jobs.popleft())
                took = self.now() - start
                self._saved += took
                if maps == self._maps:
                    self.tasks.append(took)
                heapq.heappush(running, (start + took + _TASK_SECONDS, len(self.tasks) + self._maps, result))
            end, _, result = heapq.heappop(running)
            self._saved -= max(end - self.now(), 0)
            yield result


def _measure(title: str, command: str, *arguments: Any, **options: Any) -> Iterator[bool]:
    call, booked = partial(getattr(testbed, command), *arguments), Booked()
    small = {"trials": 100, "arlfa": 20} if "arlfa" in options else {"trials": 2, "max_slots": 10}
    call(**options | small, runtime="local")  # compiles
    with patch.object(
        import_module(f"testbed.api.{command}"), "open_workers", lambda *_: nullcontext(booked)
    ):
        start = booked.now()
        call(**options)
    seconds, shared = time.process_time() - start, sum(booked.tasks)
    # Nested tasks share the cores, which the clocks of one level do not see.
    wall = max(booked.now() - start, shared / CORES)
    yield verdict(
        f"{title}: {seconds:.0f} s, {shared / seconds:.0%} of it in {len(booked.tasks):,} tasks of at most "
        f"{max(booked.tasks):.2f} s. On {CORES} cores: {wall:.1f} s",
        len(booked.tasks) >= CORES,
    )


def ladder() -> Iterator[bool]:
    return _measure("evaluate, cusum-ac", "evaluate", PAPER, method="simulate", trials=30_000)


def trials() -> Iterator[bool]:
    detector = {"scheme": "level-triggered", "threshold": 4, "step": 1.55}
    return _measure("evaluate, level-triggered", "evaluate", hundred(0.5, detector), trials=2_000)


def split() -> Iterator[bool]:
    return _measure("evaluate, splitting", "evaluate", LOCAL_CUSUM, method="split", trials=10_000)


def design() -> Iterator[bool]:
    options = {"scheme": "local-cusum", "arlfa": 2.6e6, "rate": 0.1, "trials": 4000}
    return _measure("design", "design", PAPER, **options)


def compare() -> Iterator[bool]:
    schemes = ["cusum-ac", "local-cusum"]
    return _measure("compare", "compare", PAPER, schemes=schemes, arlfa=2.6e6, trials=2000)


if __name__ == "__main__":
    raise SystemExit(run_parts(ladder, trials, split, design, compare))
