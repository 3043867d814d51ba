"""When to save state."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

SHORTEST_SECONDS = 2.0
SHARE_OF_TIME = 0.02


class Cadence:
    """Often enough that little is lost in a failure, and rarely enough to cost next to nothing."""

    def __init__(self) -> None:
        self._due = time.monotonic() + SHORTEST_SECONDS

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Save inside this block. What that costs sets when the next is due."""
        start = time.monotonic()
        yield
        end = time.monotonic()
        self._due = end + min(max(SHORTEST_SECONDS, (end - start) / SHARE_OF_TIME), 60.0)
