"""Independent jobs, done in this process or as Ray tasks."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar

from testbed.runtime.options import RunOptions, Runtime
from testbed.runtime.ray.session import ray_session
from testbed.runtime.signals import sigterm_as_ctrl_c

if TYPE_CHECKING:
    from testbed.runtime.ray.tasks import Tasks

Job = TypeVar("Job")
Result = TypeVar("Result")


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many jobs can run at once, now."""

    @property
    def width(self) -> int:
        """How many jobs to cut work into: more than `count` where the cluster can grow."""
        return self.count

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
    """Ray starts with the first job, so work that needs none never waits for it.

    A job may be given these workers, and use them. While it waits for its own jobs, Ray lends out its CPU.
    """

    def __init__(self, stack: ExitStack, address: str | None) -> None:
        self._stack, self._address = stack, address

    @cached_property
    def _tasks(self) -> "Tasks":
        origin = self._stack.enter_context(ray_session(self._address))
        from testbed.runtime.ray.tasks import Tasks

        return Tasks(origin)

    @property
    def count(self) -> int:
        return self._tasks.count

    @property
    def width(self) -> int:
        return self._tasks.width

    def map(self, work: Callable[[Job], Result], jobs: deque[Job]) -> Iterator[Result]:
        if jobs:
            yield from self._tasks.map(work, jobs)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self._tasks), (self._tasks.origin, True)


@contextmanager
def open_workers(runtime: Runtime, address: str | None = None) -> Iterator[Workers]:
    """The workers of a runtime, for the length of the block."""
    RunOptions(runtime=runtime, address=address)
    with sigterm_as_ctrl_c(), ExitStack() as stack:
        yield LOCAL if runtime == "local" else RayTasks(stack, address)
