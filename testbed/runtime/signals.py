"""Ctrl-C and SIGTERM. Only the main thread can handle signals, so elsewhere these do nothing."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import FrameType


@contextmanager
def sigterm_as_ctrl_c() -> Iterator[None]:
    """Inside the block SIGTERM does what Ctrl-C does, unless the program has a handler of its own."""
    heard = False

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal heard
        if heard:  # `timeout` and Slurm may send it twice, and a second Ctrl-C would drop the result
            return
        heard = True
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    unhandled = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with handling(signal.SIGTERM, interrupt) if unhandled else nullcontext():
        yield


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event; a second interrupts as usual."""
    asked = threading.Event()

    def note(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    with handling(signal.SIGINT, note):
        yield asked


@contextmanager
def handling(number: int, handler: Callable[[int, FrameType | None], None] | None = None) -> Iterator[None]:
    """Use `handler`, if given, inside the block. Afterwards the signal has the handler that it had before."""
    before = signal.getsignal(number)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield  # None is a handler that was set outside Python, and could not be put back
        return
    try:
        signal.signal(number, before if handler is None else handler)
        yield
    finally:
        signal.signal(number, before)
