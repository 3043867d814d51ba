"""On the wall clock a row takes a slot. So a pipe that fell behind, as in an outage, would stay behind."""

import threading
import time
from collections.abc import Callable, Iterator
from math import inf

from testbed.live.client.inbox import Inbox
from testbed.live.client.session import LEAVING_SECONDS
from testbed.tables.chunk import Chunk

_SHORTEST_PAUSE = 0.02
_PAUSES = 3
"""After this many pauses in a row, each ended by about the rows that were due, the writer is a live one."""
STALE_SLOTS, STALE_SECONDS = 2, 1.0


class KeepingUp:
    """Reads a pipe in this thread, so as to know when each row came, and plays the rows in another.

    `play` gets each row as its chunk and its place there, and whether it is stale: it has waited for both
    two slots and a second, and a live writer has given a newer one. A file that is poured into the pipe has
    no pauses, so none of its rows is stale.
    """

    def __init__(self, slot_seconds: float, play: Callable[[Chunk, int, bool], None]) -> None:
        self._slot_seconds, self._play = slot_seconds, play
        self._inbox: Inbox[tuple[Chunk, float]] = Inbox()
        self._newest_live = -inf
        self._failure: BaseException | None = None

    def run(self, chunks: Iterator[Chunk]) -> None:
        (player := threading.Thread(target=self._play_all, name="testbed pipe", daemon=True)).start()
        try:
            self._read(chunks)
            self._inbox.close()
            player.join()
        except BaseException as error:
            self._failure = error
            self._inbox.close()
            player.join(LEAVING_SECONDS)
        if self._failure:
            raise self._failure

    def _read(self, chunks: Iterator[Chunk]) -> None:
        pauses, since = 0, time.monotonic()
        for chunk in chunks:
            pause = (now := time.monotonic()) - since
            is_due = len(chunk.readings) <= 2 + 2 * pause / self._slot_seconds
            pauses = pauses + 1 if is_due and pause >= min(_SHORTEST_PAUSE, self._slot_seconds / 2) else 0
            if pauses >= _PAUSES or self._newest_live > -inf:
                self._newest_live = now
            self._inbox.put((chunk, now), chunk.readings.nbytes)
            if self._failure:
                return
            since = time.monotonic()

    def _play_all(self) -> None:
        patience = max(STALE_SLOTS * self._slot_seconds, STALE_SECONDS)
        try:
            while taken := self._inbox.take(timeout=None):
                chunk, came = taken[0]
                for row in range(len(chunk.readings)):
                    if self._failure:
                        return
                    self._play(chunk, row, time.monotonic() > came + patience and came < self._newest_live)
        except Exception as error:  # It is raised in the reading thread.
            self._failure = self._failure or error
            self._inbox.close()
