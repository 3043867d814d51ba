"""Independent jobs as Ray tasks, one CPU each."""

import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from math import inf, nan
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError

from testbed.errors import InputError, RunError, TestbedError
from testbed.plugins.registry import Plugins
from testbed.runtime.allocator import tune_memory
from testbed.runtime.ray.session import Origin

log = logging.getLogger(__name__)

Job = TypeVar("Job")
Result = TypeVar("Result")

CLUSTER_WIDTH = 256
"""An autoscaler adds nodes only for the tasks that it sees waiting, so a cluster is offered this many."""

NOTICE_SECONDS = 10.0
PATIENCE_SECONDS = 300.0
"""How long to wait for a CPU, unless TESTBED_CPU_WAIT says. A cloud takes minutes to start a node."""


class Tasks:
    """Tasks on the Ray that this process is connected to. `nested` says that this process is one of them."""

    def __init__(self, origin: Origin, nested: bool = False) -> None:
        self.origin, self._nested = origin, nested
        self._cpus, self._counted = 0, -inf

    @property
    def cpus(self) -> int:
        if time.monotonic() > self._counted + 1:
            self._cpus, self._counted = int(ray.cluster_resources().get("CPU", 0)), time.monotonic()
        return self._cpus

    @property
    def count(self) -> int:
        return max(self.cpus, 1)

    @property
    def width(self) -> int:
        """How many tasks to have submitted at once. A Ray that can grow gets more than it can run."""
        return self.count if self.origin == "embedded" else max(2 * self.count, CLUSTER_WIDTH)

    def map(self, work: Callable[[Job], Result], jobs: deque[Job]) -> Iterator[Result]:
        # The workers of the caller's Ray also run the caller's tasks, so their allocator is not ours to tune.
        shared = ray.put((Plugins(), work, self.origin != "caller"))
        wait = _Wait(scout=self.origin != "embedded" and not self._nested)
        submitted: list[Any] = []
        try:
            while jobs or submitted:
                while jobs and len(submitted) < self.width:
                    submitted.append(_ATTEMPT.remote(shared, jobs.popleft()))
                ready, submitted = ray.wait(submitted, timeout=1)
                if not ready:
                    wait.check(self.cpus)
                    continue
                result = ray.get(ready[0])
                if isinstance(result, _Refusal):
                    raise result.error
                yield result
                wait.restart()
        except RayError as error:
            raise RunError(f"A Ray task failed. Try again, or use --runtime local.\n{error}") from error
        finally:
            # After a shutdown, a call into Ray would start a new one.
            for abandoned in (*submitted, *wait.scouts) if ray.is_initialized() else ():
                ray.cancel(abandoned)


class _Wait:
    """Ends a wait for CPUs that do not come.

    Ray does not tell a long task from one that has not begun. So where others may hold the CPUs, an empty
    task, the scout, goes first: until it is back, no CPU has been ours.
    """

    def __init__(self, scout: bool) -> None:
        self._patience, self._warned = _patience(), False
        self.scouts: list[Any] = [_ATTEMPT.remote(None, None)] if scout else []
        self.restart()

    def restart(self) -> None:
        self._since = time.monotonic()

    def check(self, cpus: int) -> None:
        if self.scouts:
            _, self.scouts = ray.wait(self.scouts, timeout=0)
        if cpus and not self.scouts:
            self.restart()
        waited = time.monotonic() - self._since
        lack = "none of its CPUs is free" if cpus else "it has no node with a CPU"
        if waited > self._patience:
            raise RunError(
                f"The Ray cluster ran no task in {self._patience:g} s: {lack}. Add a node, "
                "set TESTBED_CPU_WAIT to wait more seconds, or use --runtime local."
            )
        if waited > NOTICE_SECONDS and not self._warned:
            self._warned = True
            log.warning("Waiting up to %g s for the Ray cluster: %s.", self._patience, lack)


def _patience() -> float:
    given = os.environ.get("TESTBED_CPU_WAIT") or PATIENCE_SECONDS
    try:
        seconds = float(given)
    except ValueError:
        seconds = nan
    if not seconds > 0:
        raise InputError(f"TESTBED_CPU_WAIT is {given!r}. Set it to a number of seconds above 0.")
    return seconds


class _Refusal:
    """One of our own errors on its way back. Raised inside a task, it would arrive with a traceback."""

    def __init__(self, error: TestbedError) -> None:
        self.error = error


def _attempt(shared: tuple[Plugins, Callable[[Any], object], bool] | None, job: object) -> object:
    if shared is None:
        return None
    _, work, own_process = shared
    if own_process:
        tune_memory()
    try:
        return work(job)
    except TestbedError as error:
        return _Refusal(error)


_ATTEMPT: Any = ray.remote(num_cpus=1)(_attempt)
