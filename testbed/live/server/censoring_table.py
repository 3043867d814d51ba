"""The censoring table, for sources that have no statistics library."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Ints
from testbed.core.network import Network
from testbed.live.ranges import runs
from testbed.v1.fusion_pb2 import Filter, Scores, SensorRange, Table

_ROWS_A_PART = 20_000
_FILTERS_A_PART = 500


class Tables:
    """Worked out for the whole network when first asked for, which can take seconds. Thread-safe."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._turn = Lock()
        self._by_strategy = network.scheme.censoring_table(network.sensors)
        self._has_scores = network.scheme.score_table(network.sensors.take(slice(1))) is not None
        has_cycle = bool(network.whitening and network.whitening.cycles)  # which a Filter cannot carry
        self.exist = (self._by_strategy is not None or self._has_scores) and not has_cycle

    def parts(self, ids: Ints) -> list[Table]:
        """The table of the ascending sensors `ids`, in parts that each fit a message."""
        parts = self._scores(ids) if self._has_scores else self._intervals(ids)
        filters = self._filters(ids)
        parts[0].filters.extend(filters[:_FILTERS_A_PART])
        for start in range(_FILTERS_A_PART, len(filters), _FILTERS_A_PART):
            parts.append(Table(filters=filters[start : start + _FILTERS_A_PART]))
        return parts

    def _intervals(self, ids: Ints) -> list[Table]:
        with self._turn:
            columns = self._columns
        starts = columns[0].searchsorted(ids)
        rows = runs(starts, columns[0].searchsorted(ids, side="right") - starts)
        names = ("sensor", "strategy", "low", "high", "send_chance")
        return [Table(**page) for page in _pages(names, [column[rows] for column in columns])]

    def _scores(self, ids: Ints) -> list[Table]:
        table = self._network.scheme.score_table(self._network.sensors.take(ids))
        assert table
        pages = _pages(("sensor", "reading", "score"), [table.sensor, table.reading, table.score])
        return [Table(scores=Scores(step=table.step, **page)) for page in pages]

    @cached_property
    def _columns(self) -> list[NDArray[Any]]:
        tables = list(self._by_strategy or ())
        index = np.repeat(np.arange(len(tables)), [table.sensor.size for table in tables])
        sensor, low, high, chance = map(np.concatenate, zip(*tables, strict=True))
        order = np.argsort(sensor, kind="stable")
        order = order[chance[order] < 1]
        return [column[order] for column in (sensor, index, low, high, chance)]

    def _filters(self, ids: Ints) -> list[Filter]:
        """One for each run of neighbours that filter alike."""
        if not self._network.whitening:
            return []
        own = self._network.whitening.take(ids)
        settings = np.column_stack([own.mean, own.clip, own.follow, own.weights])
        differs = (settings[1:] != settings[:-1]).any(axis=1) | (np.diff(ids) != 1)
        starts = np.flatnonzero(np.concatenate([[True], differs]))
        filters = []
        for start, count in zip(starts.tolist(), np.diff(starts, append=ids.size).tolist(), strict=True):
            mean, clip, follow, *weights = settings[start].tolist()
            if mean or follow or any(weights) or clip < np.inf:
                sensors = SensorRange(first=int(ids[start]), count=count)
                filters.append(Filter(sensors=sensors, mean=mean, weights=weights, clip=clip, follow=follow))
        return filters


def _pages(names: Sequence[str], columns: Sequence[NDArray[Any]]) -> Iterator[dict[str, Any]]:
    """Named columns, a part's worth of rows at a time. There is a page even if there are no rows."""
    for start in range(0, columns[0].size or 1, _ROWS_A_PART):
        yield {
            n: column[start : start + _ROWS_A_PART].tolist() for n, column in zip(names, columns, strict=True)
        }
