"""The per-slot trace of a run, and what is kept of it as it streams by: totals, alarms and an outline."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Floats
from testbed.core.scheme import Memory

ROW = np.dtype(
    [
        ("slot", np.int64),
        ("statistic", np.float64),  # before any restart
        ("strategy", np.int64),  # in force during the slot
        ("sent", np.int64),
        ("delivered", np.int64),
        ("missing", np.int64),
        ("bytes_up", np.int64),
        ("feedback", np.int64),  # 1 if a broadcast followed the slot
        ("bytes_down", np.int64),
        ("alarm", np.int64),
    ]
)
Rows = NDArray[np.void]


@dataclass
class Trace:
    """A stretch of consecutive slots."""

    rows: Rows
    drivers: dict[int, list[int]] = field(default_factory=dict)
    """By alarm slot, the sensors behind it, the weightiest first. Only some schemes can tell."""
    onsets: dict[int, int] = field(default_factory=dict)
    """By alarm slot, when the change began, where the scheme has an estimate of its own."""
    directions: dict[int, list[int]] = field(default_factory=dict)
    """By alarm slot, the way each of those sensors moved: +1, -1, or 0 if that is not known."""
    told: dict[int, float] = field(default_factory=dict)
    """By slot, the value that went with the broadcast after it, where there was one."""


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
        self.directions: dict[int, list[int]] = {}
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
        self.alarms += (alarms := slots[alarm].tolist())
        self.onsets += map(trace.onsets.get, alarms, (last_at_rest[:-1][alarm] + 1).tolist())
        self.last_at_rest = int(last_at_rest[-1])
        self.drivers |= trace.drivers
        self.directions |= trace.directions
        self.outline.add(rows)

    def snapshot(self) -> Memory:
        """The whole state as plain arrays."""
        counts = {
            "marks": [self.slots, self.last_at_rest, self.outline.width],
            "totals": list(self.totals.values()),
            "strategy_slots": self.strategy_slots,
            "alarms": self.alarms,
            "onsets": self.onsets,
            "drivers": [(slot, sensor) for slot, sensors in self.drivers.items() for sensor in sensors],
            "directions": [(slot, sign) for slot, signs in self.directions.items() for sign in signs],
        }
        outline = {f"outline.{name}": values for name, values in self.outline.buckets.items()}
        return {name: np.array(values, np.int64) for name, values in counts.items()} | outline

    def restore(self, snapshot: Memory) -> None:
        self.slots, self.last_at_rest, self.outline.width = snapshot["marks"].tolist()
        self.totals = dict(zip(_SUMMED, snapshot["totals"].tolist(), strict=True))
        self.strategy_slots = snapshot["strategy_slots"].copy()
        self.alarms, self.onsets = snapshot["alarms"].tolist(), snapshot["onsets"].tolist()
        self.drivers, self.directions = {}, {}
        for name, by_slot in (("drivers", self.drivers), ("directions", self.directions)):
            for slot, entry in snapshot.get(name, np.empty(0)).tolist():  # format 1 has no directions
                by_slot.setdefault(slot, []).append(entry)
        self.outline.buckets = {name: snapshot[f"outline.{name}"] for name in self.outline.buckets}
