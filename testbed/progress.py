"""Progress of long work, on standard error. Work that ends quickly shows nothing."""

import builtins
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from html import escape
from importlib import import_module

Report = Callable[[float], None]

IN_NOTEBOOK = "ipykernel" in sys.modules and hasattr(builtins, "get_ipython")
"""There long work shows its progress unless told not to."""

_QUIET_SECONDS = 1.5
_LOG_SECONDS = 5.0
_NOTEBOOK_SECONDS = 0.3


@contextmanager
def progress_bar(unit: str, total: float | None, shown: bool = True) -> Iterator[Report]:
    """Give a function to call with how many `unit` are done. It shows a bar, or rare lines if piped."""
    due = time.monotonic() + _QUIET_SECONDS
    bar: Report | None = None

    def report(done: float) -> None:
        nonlocal due, bar
        if not shown or time.monotonic() < due:
            return
        if IN_NOTEBOOK:
            bar = bar or _open_notebook_bar(stack, unit, total)
            bar(done)
            due = time.monotonic() + _NOTEBOOK_SECONDS
        elif sys.stderr.isatty():
            bar = bar or _open_bar(stack, unit, total)
            bar(done)
        else:
            print(_count(done, unit, total), file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS

    with ExitStack() as stack:
        yield report


def _count(done: float, unit: str, total: float | None) -> str:
    return f"{done:,.0f}{f' of {total:,.0f}' if total else ''} {unit}"


def _open_notebook_bar(stack: ExitStack, unit: str, total: float | None) -> Report:
    """One output, which is rewritten in place and emptied at the end."""
    handle = import_module("IPython.display").display({"text/plain": ""}, raw=True, display_id=True)
    stack.callback(handle.update, {"text/plain": ""}, raw=True)

    def show(done: float) -> None:
        text, value = _count(done, unit, total), f' value="{done}" max="{total}"' if total else ""
        handle.update(
            {"text/plain": text, "text/html": f"<progress{value}></progress> {escape(text)}"}, raw=True
        )

    return show


def _open_bar(stack: ExitStack, unit: str, total: float | None) -> Report:
    from rich import progress
    from rich.console import Console

    count = progress.TextColumn("{task.completed:,.0f} {task.description}", markup=False)
    clock = progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn()
    bar = progress.Progress(progress.BarColumn(), count, clock, console=Console(stderr=True), transient=True)
    task = stack.enter_context(bar).add_task(unit, total=total)
    return lambda done: bar.update(task, completed=done)
