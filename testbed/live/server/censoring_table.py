"""The censoring table, for sources that have no statistics library."""

from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Ints
from testbed.core.network import Network
from testbed.live.ranges import runs
from testbed.v1.fusion_pb2 import Filter, SensorRange, Table

_ROWS_A_PART = 20_000
_FILTERS_A_PART = 500


class Tables:
    """Worked out for the whole network when first asked for, which can take seconds. Thread-safe."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._turn = Lock()
        self._by_strategy = network.scheme.censoring_table(network.sensors)
        self.exist = self._by_strategy is not None

    def parts(self, ids: Ints) -> list[Table]:
        """The table of the ascending sensors `ids`, in parts that each fit a message."""
        with self._turn:
            sensor, *columns = self._columns
        starts = sensor.searchsorted(ids)
        rows = runs(starts, sensor.searchsorted(ids, side="right") - starts)
        names = ("sensor", "strategy", "low", "high", "send_chance")
        parts = [
            Table(
                **{
                    name: column[page].tolist()
                    for name, column in zip(names, (sensor, *columns), strict=True)
                }
            )
            for page in np.split(rows, range(_ROWS_A_PART, rows.size, _ROWS_A_PART))
        ]
        filters = self._filters(ids)
        parts[0].filters.extend(filters[:_FILTERS_A_PART])
        for start in range(_FILTERS_A_PART, len(filters), _FILTERS_A_PART):
            parts.append(Table(filters=filters[start : start + _FILTERS_A_PART]))
        return parts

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
