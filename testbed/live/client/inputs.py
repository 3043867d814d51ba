"""Where a feed's readings come from, and which of the server's sensors they are for."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Protocol

import numpy as np

from testbed.core.arrays import Ints, Mask
from testbed.errors import RecordingError
from testbed.live.description import Description
from testbed.live.ranges import in_words
from testbed.tables.chunk import Chunk, Timed
from testbed.tables.reader import Recording
from testbed.tables.table import Names, name_key


class Input(Protocol):
    """A recording, or an MQTT topic."""

    endless: bool
    """It cannot be read again, so it goes on even if the server starts afresh."""

    @property
    def notes(self) -> list[str]: ...

    @property
    def warnings(self) -> list[str]: ...

    @property
    def skipped(self) -> Mapping[str, int]:
        """How many rows or payloads were "garbled" or "overflowed" so far."""

    def sensors(self, served: Description) -> tuple[Ints, Mask | None]:
        """The sensors that it may have readings for, and which of those to hold at once, if not all."""

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """A row for each slot."""

    def timed(self, names: Sequence[str]) -> Iterator[tuple[float | None, Timed]]:
        """Readings as they come, each batch after the time of its arrival if that is not now."""

    def close(self) -> None:
        """Stop waiting for more, if that can be done from another thread."""


class RecordingInput:
    def __init__(self, recording: Recording, by_time: bool) -> None:
        self._recording, self._by_time, self.endless = recording, by_time, recording.live

    @property
    def notes(self) -> list[str]:
        return self._recording.notes

    @property
    def warnings(self) -> list[str]:
        return self._recording.warnings

    @property
    def skipped(self) -> Mapping[str, int]:
        return {"garbled": self._recording.skipped}

    def sensors(self, served: Description) -> tuple[Ints, Mask | None]:
        recording, real = self._recording, real_sensors(served)
        keys = [name_key(served.roster[sensor]) for sensor in real.tolist()]
        on_offer = set(map(name_key, (*recording.columns, *recording.left_out)))
        if not (shown := np.array([key in on_offer for key in keys], bool)).any():
            wanted = in_words(served.roster, real) or "none, as it simulates them all"
            has = ", ".join(map(repr, recording.columns[:6])) + ", ..." * (len(recording.columns) > 6)
            raise RecordingError(
                f"{recording.name} has no column for any of the server's sensors ({wanted}); it has {has}. "
                "Name the columns after the sensors."
            )
        # A pipe with a row for each sensor and time may show more ids later. Such sensors are ID/COLUMN.
        offered = shown | [self.endless and self._by_time and "/" in key for key in keys]
        return real[offered], shown[offered]

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return self._recording.chunks(names)

    def timed(self, names: Sequence[str]) -> Iterator[tuple[float | None, Timed]]:
        return ((None, rows) for rows in self._recording.timed(names))

    def close(self) -> None:
        pass


def real_sensors(served: Description) -> Ints:
    return np.setdiff1d(np.arange(len(served.roster)), served.simulated)


def named_sensors(served: Description, columns: Sequence[str]) -> Ints:
    """The ascending numbers of the sensors and groups that `--column` names."""
    known = Names("The server's scenario", list(served.roster))
    found = (served.roster.find(column) or [known.find(column, "--column")] for column in columns)
    return np.array(sorted(set(chain.from_iterable(found))))
