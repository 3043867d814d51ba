"""Progress of long work, on standard error. Work that ends quickly shows nothing."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Report = Callable[[float], None]

_QUIET_SECONDS = 1.5
_LOG_SECONDS = 5.0


@contextmanager
def progress_bar(unit: str, total: float | None, shown: bool = True) -> Iterator[Report]:
    """Give a function to call with how many `unit` are done: a bar on a terminal, rare lines elsewhere."""
    due = time.monotonic() + _QUIET_SECONDS
    bar: Report | None = None

    def report(done: float) -> None:
        nonlocal due, bar
        if not shown or time.monotonic() < due:
            return
        if sys.stderr.isatty():
            bar = bar or _open_bar(stack, unit, total)
            bar(done)
        else:
            print(f"{done:,.0f}{f' of {total:,.0f}' if total else ''} {unit}", file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS

    with ExitStack() as stack:
        yield report


def _open_bar(stack: ExitStack, unit: str, total: float | None) -> Report:
    from rich import progress
    from rich.console import Console

    count = progress.TextColumn("{task.completed:,.0f} {task.description}", markup=False)
    clock = progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn()
    bar = progress.Progress(progress.BarColumn(), count, clock, console=Console(stderr=True), transient=True)
    task = stack.enter_context(bar).add_task(unit, total=total)
    return lambda done: bar.update(task, completed=done)
