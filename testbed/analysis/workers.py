"""Independent jobs, done in this process or as Ray tasks."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, TypeVar

from testbed.errors import RunError, TestbedError
from testbed.plugins.registry import Plugins
from testbed.runtime.options import RunOptions, Runtime

Job = TypeVar("Job")
Result = TypeVar("Result")


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many jobs can run at once."""

    def map(self, work: Callable[[Job], Result], jobs: deque[Job]) -> Iterator[Result]:
        """Give the results as they come. Jobs may be added meanwhile."""


class InProcess(Workers):
    @property
    def count(self) -> int:
        return 1

    def map(self, work: Callable[[Job], Result], jobs: deque[Job]) -> Iterator[Result]:
        while jobs:
            yield work(jobs.popleft())


LOCAL = InProcess()


class RayTasks(Workers):
    """Ray starts with the first job, so work that needs none never waits for it."""

    def __init__(self, stack: ExitStack, address: str | None) -> None:
        self._stack, self._address, self._connected = stack, address, False

    @property
    def count(self) -> int:
        return max(int(self._ray().cluster_resources().get("CPU", 0)), 1)

    def map(self, work: Callable[[Job], Result], jobs: deque[Job]) -> Iterator[Result]:
        if not jobs:
            return
        ray = self._ray()
        # Tasks reserve no CPU, or they would wait for ever on a cluster whose CPUs are all spoken for.
        task = ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(_attempt)
        shared, limit = ray.put((Plugins(), work)), self.count
        running: list[Any] = []
        try:
            while jobs or running:
                while jobs and len(running) < limit:
                    running.append(task.remote(shared, jobs.popleft()))
                (done,), running = ray.wait(running)
                result = ray.get(done)
                if isinstance(result, _Refusal):
                    raise result.error
                yield result
        except ray.exceptions.RayError as error:
            raise RunError(f"A Ray task failed. Try again, or use --runtime local.\n{error}") from error
        finally:
            # After a shutdown, a call into Ray would start a new one.
            for abandoned in running if ray.is_initialized() else ():
                ray.cancel(abandoned)

    def _ray(self) -> Any:
        from testbed.runtime.ray.session import ray_session

        if not self._connected:
            self._stack.enter_context(ray_session(self._address))
            self._connected = True
        import ray

        return ray


class _Refusal:
    """One of our own errors on its way back. Raised inside a task, it would arrive with a traceback."""

    def __init__(self, error: TestbedError) -> None:
        self.error = error


def _attempt(shared: tuple[Plugins, Callable[[Job], Result]], job: Job) -> Result | _Refusal:
    _, work = shared
    try:
        return work(job)
    except TestbedError as error:
        return _Refusal(error)


@contextmanager
def open_workers(runtime: Runtime, address: str | None = None) -> Iterator[Workers]:
    """The workers of a runtime, for the length of the block."""
    RunOptions(runtime=runtime, address=address)
    with ExitStack() as stack:
        yield LOCAL if runtime == "local" else RayTasks(stack, address)
