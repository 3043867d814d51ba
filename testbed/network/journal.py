"""What is kept of a trace as it streams by: totals, alarms, and an outline to plot."""

import numpy as np

from testbed.network.outline import Outline
from testbed.network.trace import Trace

_SUMMED = ("sent", "delivered", "missing", "bytes_up", "feedback", "bytes_down")


class Journal:
    def __init__(self, strategies: int) -> None:
        self.slots = 0
        self.totals = dict.fromkeys(_SUMMED, 0)
        self.strategy_slots = np.zeros(strategies, np.int64)
        self.alarms: list[int] = []
        self.onsets: list[int] = []
        """For each alarm, the slot from which the statistic rose without touching 0: CuSum's estimate
        of when the change began."""
        self.drivers: dict[int, list[int]] = {}
        self.outline = Outline()
        self.last_at_rest = 0

    def add(self, trace: Trace) -> None:
        rows = trace.rows
        if not rows.size:
            return
        slots, alarm = rows["slot"], rows["alarm"] > 0
        self.slots = int(slots[-1])
        for name in _SUMMED:
            self.totals[name] += int(rows[name].sum())
        self.strategy_slots += np.bincount(rows["strategy"], minlength=self.strategy_slots.size)
        at_rest = np.where((rows["statistic"] <= 0) | alarm, slots, 0)
        last_at_rest = np.maximum.accumulate(np.concatenate([[self.last_at_rest], at_rest]))
        self.alarms += slots[alarm].tolist()
        self.onsets += (last_at_rest[:-1][alarm] + 1).tolist()
        self.last_at_rest = int(last_at_rest[-1])
        self.drivers |= trace.drivers
        self.outline.add(rows)
