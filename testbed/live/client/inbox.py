"""A queue between two threads that holds a bounded number of bytes."""

import threading
from collections import deque
from typing import Generic, TypeVar

Item = TypeVar("Item")

BUFFER_BYTES = 64 * 2**20
_ITEM_BYTES = 640
"""What an item takes in memory, beyond its content."""


class Inbox(Generic[Item]):
    def __init__(self, limit: int | None = None) -> None:
        self.limit = BUFFER_BYTES if limit is None else limit
        self._items: deque[tuple[Item, int]] = deque()
        self._bytes, self._closed = 0, False
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item, size: int) -> None:
        """Wait until there is room, or until it is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._bytes <= self.limit or self._closed)
            self.add(item, size)

    def force(self, item: Item, size: int) -> int:
        """Make room by dropping the oldest items. Say how many."""
        with self._changed:
            before = len(self._items)
            while self._bytes > self.limit:
                self._bytes -= self._items.popleft()[1]
            self.add(item, size)
            return before + 1 - len(self._items)

    def take(self, timeout: float | None = 0, up_to_bytes: int = 1) -> list[Item]:
        """The oldest item, and more while they come to less than that. None come if the time runs out,
        or if it is closed and empty."""
        with self._changed:
            self._changed.wait_for(lambda: self._items or self._closed, timeout)
            taken, left = [], self._bytes - up_to_bytes
            while self._items and self._bytes > left:
                item, size = self._items.popleft()
                taken.append(item)
                self._bytes -= size
            self._changed.notify_all()
        return taken

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def add(self, item: Item, size: int) -> None:
        """Whether there is room or not."""
        with self._changed:
            self._items.append((item, size + _ITEM_BYTES))
            self._bytes += size + _ITEM_BYTES
            self._changed.notify_all()
