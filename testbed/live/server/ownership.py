"""Who holds each sensor."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.roster import Roster
from testbed.live.limits import Refusal
from testbed.live.ranges import unknown_sensor
from testbed.live.server.samples import Senders
from testbed.live.server.source import Claim, Source

NOBODY = 0


class Ownership:
    """A sensor has at most one source. A dropped one keeps its sensors from strangers for `patience`."""

    def __init__(self, roster: Roster, patience: float) -> None:
        self.roster, self._patience = roster, patience
        self._holder = np.full(len(roster), NOBODY)
        self._sources: dict[int, Source] = {}
        self._numbers = count(1)
        self.held = 0
        """How many sensors have a source."""

    def __iter__(self) -> Iterator[Source]:
        return iter(self._sources.values())

    def __contains__(self, source: Source) -> bool:
        return self._sources.get(source.number) is source

    def free(self) -> Ints:
        return np.flatnonzero(self._holder == NOBODY)

    def is_attached(self, sensor: int) -> bool:
        """Whether it has a source whose stream has not broken."""
        source = self._sources.get(self._holder.item(sensor))
        return source is not None and source.dropped_at is None

    def by_holder(self, ids: Ints) -> dict[Source, Ints]:
        """Share ascending `ids` out among their sources. Free ones are left out."""
        ids = ids[self._holder[ids] != NOBODY]
        ids = ids[np.argsort(self._holder[ids], kind="stable")]
        holders, starts = np.unique(self._holder[ids], return_index=True)
        shares = zip(holders.tolist(), np.split(ids, starts[1:]), strict=False)
        return {self._sources[holder]: share for holder, share in shares}

    def lapsed(self, source: Source, now: float) -> bool:
        return source.dropped_at is not None and now >= source.dropped_at + self._patience

    def in_the_way(self, claim: Claim, now: float) -> list[Source]:
        """The sources that must go for `claim` to stand. It is refused unless it may replace them all."""
        rivals = [self._sources[n] for n in np.unique(self._holder[claim.ids]).tolist() if n != NOBODY]
        for rival in rivals:
            is_over = rival.dropped_at is not None or (claim.key and claim.key == rival.claim.key)
            if not (is_over and claim.principal == rival.claim.principal) and not self.lapsed(rival, now):
                sensor = self.roster[int(claim.ids[self._holder[claim.ids] == rival.number][0])]
                raise Refusal(
                    "ALREADY_EXISTS",
                    f"Sensor {sensor!r} is held by {rival.claim.name!r}. Choose others, or stop that source.",
                )
        return rivals

    def add(self, source: Source) -> None:
        source.number = next(self._numbers)
        self._sources[source.number] = source
        self._holder[source.claim.ids] = source.number
        self.held += source.claim.ids.size

    def remove(self, source: Source) -> None:
        del self._sources[source.number]
        self._holder[source.claim.ids] = NOBODY
        self.held -= source.claim.ids.size

    def check(self, source: Source, ids: Senders) -> None:
        """Refuse samples for the ascending `ids` unless `source` holds them all."""
        if not len(ids):
            return
        if ids[-1] >= self._holder.size:
            raise unknown_sensor(self.roster, int(ids[-1]))
        if isinstance(ids, list) and all(self._holder.item(sensor) == source.number for sensor in ids):
            return
        if (foreign := self._holder[ids] != source.number).any():
            sensor = int(ids[foreign.argmax()])
            raise Refusal(
                "PERMISSION_DENIED",
                f"This source does not hold sensor {sensor} ({self.roster[sensor]!r}). Name it in Hello.",
            )
