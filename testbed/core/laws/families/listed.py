"""Drawing from any discrete law by a search in its table. scipy inverts many one reading at a time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask, distinct
from testbed.core.laws.censoring.points import Points, extent
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import far_tails
from testbed.core.streams import uniform

_MOST_VALUES = 2**22


class _Lists(NamedTuple):
    """All shapes' values under f0 and then under f1, end to end."""

    first_list: Ints
    """For each sensor. Its list under f1 is the next."""
    reached: Floats
    """The number of the list, plus the cdf."""
    z: Floats
    """NaN for a value that stands for a whole tail."""


class ListedPair(Pair):
    @cached_property
    def _lists(self) -> _Lists | None:
        rows, kind = distinct(self.shape_columns, self.size)
        shapes = self.take(rows).standard()
        first, counts = extent(shapes)
        if counts.sum() > _MOST_VALUES:
            return None
        order, reached, values = np.argsort(counts, kind="stable"), [], []
        for count in np.unique(counts).tolist():
            places = np.flatnonzero(counts[order] == count)
            points = Points.tabulate(shapes.take(order[places]), first[order[places]], count)
            cdf = np.minimum(np.cumsum(np.stack([points.before, points.after], axis=1), axis=2), 1)
            cdf[..., -1] = 1
            z = points.z.copy()
            z[:, [0, -1]] = np.where(points.lumped > 0, np.nan, z[:, [0, -1]])
            reached.append((2 * places[:, None, None] + [[0], [1]] + cdf).ravel())
            values.append(np.repeat(z, 2, axis=0).ravel())
        return _Lists(2 * np.argsort(order)[kind], np.concatenate(reached), np.concatenate(values))

    def draw(self, keys: Keys, sensors: Ints, changed: Mask) -> Floats:
        with far_tails():
            lists = self._lists
        if lists is None:
            return super().draw(keys, sensors, changed)
        number = lists.first_list + changed
        wanted = np.maximum(number + uniform(keys, sensors), np.nextafter(number, np.inf))
        readings = self.loc + lists.z[np.searchsorted(lists.reached, wanted)]
        for row, column in np.argwhere(np.isnan(readings)):  # rare: only a very long tail is not listed
            flag = np.broadcast_to(changed, readings.shape)[row, column].reshape(1, 1)
            readings[row, column] = Pair.draw(
                self.take(column[None]), keys[row, None], sensors[column, None], flag
            ).item()
        return np.asarray(readings)
