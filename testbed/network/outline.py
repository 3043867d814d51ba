"""A trace thinned for plotting, so that a run of any length takes the same memory."""

import numpy as np

from testbed.core.arrays import Floats
from testbed.network.trace import Rows

MOST_BUCKETS = 2048

_FOLDS = {
    "slots": np.add,
    "lowest": np.minimum,
    "highest": np.maximum,
    "strategy": np.add,
    "sent": np.add,
    "delivered": np.add,
}


class Outline:
    """Buckets of `width` slots. When there are too many, neighbours merge."""

    def __init__(self) -> None:
        self.width = 1
        self.buckets: dict[str, Floats] = {name: np.empty(0) for name in ("first", *_FOLDS)}

    def add(self, rows: Rows) -> None:
        if not rows.size:
            return
        fresh = {"first": rows["slot"], "slots": np.ones(rows.size)}
        fresh |= {"lowest": rows["statistic"], "highest": rows["statistic"]}
        fresh |= {name: rows[name] for name in ("strategy", "sent", "delivered")}
        joined = {name: np.concatenate([old, fresh[name]]) for name, old in self.buckets.items()}
        while rows["slot"][-1] > self.width * MOST_BUCKETS:
            self.width *= 2
        starts = np.flatnonzero(np.diff((joined["first"] - 1) // self.width, prepend=-1))
        self.buckets = {name: fold.reduceat(joined[name], starts) for name, fold in _FOLDS.items()}
        self.buckets["first"] = joined["first"][starts]
