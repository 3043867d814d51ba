"""Sensors that went blank or froze. Neither raises an alarm, and neither is evidence of calm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask

FEWEST_SLOTS = 20
LONGER = 5
"""A spell counts when it is this many times as long as the sensor's longest ordinary one."""
MOST_NAMED = 10
_CELLS_AT_ONCE = 1 << 16


@dataclass
class Lapse:
    sensor: str
    first: int
    value: float | None
    """What it stuck at, or None if it gave no readings."""
    last: int | None = None
    """None while it lasts."""

    def __str__(self) -> str:
        what = "has no reading" if self.value is None else f"is stuck at {self.value:g}"
        until = "the end" if self.last is None else f"row {self.last:,}"
        return (
            f"{self.sensor!r} {what} from row {self.first:,} to {until}, so a change there would go unseen."
        )


class _Spells:
    """Each sensor's runs of slots in some state, and those that are far longer than is usual for it."""

    def __init__(self, names: Sequence[str], *, needs_history: bool) -> None:
        self._names, self._needs_history = names, needs_history
        self._length = np.zeros(len(names), np.int64)
        self._first = np.ones(len(names), np.int64)
        self._usual = np.zeros(len(names), np.int64)
        self._breaks = np.zeros(len(names), np.int64)
        self.open: dict[int, Lapse] = {}

    def see(self, first_slot: int, extends: Mask, breaks: Mask, values: Floats | None) -> list[Lapse]:
        """The lapses that begin to count. A slot that neither extends nor breaks a spell is passed over."""
        if breaks.all() and not self._length.any():  # as is usual, and far quicker
            self._first[:] = first_slot + len(breaks) - (values is not None)
            self._breaks += len(breaks)
            return []
        total = self._length + np.cumsum(extends, axis=0)
        lengths = total - np.maximum.accumulate(np.where(breaks, total, 0), axis=0)
        found: list[Lapse] = []
        suspect = np.maximum(lengths.max(axis=0), self._length) >= FEWEST_SLOTS
        for sensor in np.flatnonzero(suspect).tolist():
            column = None if values is None else values[:, sensor]
            found += self._follow(sensor, first_slot, lengths[:, sensor], breaks[:, sensor], column)
        before = np.vstack([self._length, lengths[:-1]])
        ended = np.where(breaks, before, 0).max(axis=0)
        self._usual = np.where(suspect, self._usual, np.maximum(self._usual, ended))
        latest = first_slot + len(breaks) - 1 - breaks[::-1].argmax(axis=0)
        self._first = np.where(breaks.any(axis=0), latest + (values is None), self._first)
        self._breaks += breaks.sum(axis=0)
        self._length = lengths[-1]
        return found

    def _follow(
        self, sensor: int, first_slot: int, lengths: Ints, breaks: Mask, values: Floats | None
    ) -> list[Lapse]:
        found = []
        first, usual = int(self._first[sensor]), int(self._usual[sensor])
        before = np.append(self._length[sensor], lengths)
        for count, end in enumerate([*np.flatnonzero(breaks).tolist(), len(lengths)]):
            length, seen = int(before[end]), self._breaks[sensor] + count
            known = seen >= FEWEST_SLOTS or not self._needs_history
            if sensor not in self.open and known and length >= max(FEWEST_SLOTS, LONGER * (usual + 1)):
                value = None if values is None else float(values[max(end - 1, 0)])
                self.open[sensor] = Lapse(self._names[sensor], first, value)
                found.append(self.open[sensor])
            if end < len(lengths):
                lapse = self.open.pop(sensor, None)
                if lapse:
                    lapse.last = first_slot + end - 1
                if not lapse or seen < FEWEST_SLOTS:  # a slow sensor's first waits show its pace
                    usual = max(usual, length)
                    if lapse and seen:
                        lapse.last = 0
                first = first_slot + end + (values is None)
        self._usual[sensor] = usual
        return found


class SensorHealth:
    """Watches slots go by, in batches of any size.

    A sensor is blank, or stuck, after FEWEST_SLOTS slots without a reading, or with the same one, if that
    is also LONGER times its longest such spell before. One that has hardly varied yet cannot be stuck.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._blank = _Spells(names, needs_history=False)
        self._stuck = _Spells(names, needs_history=True)
        self._last = np.full(len(names), np.nan)
        self._lapses: list[Lapse] = []
        self._more = 0

    def see(self, first_slot: int, readings: Floats) -> list[Lapse]:
        """Take the next slots, shaped (slots, sensors). Gives the lapses that have just become plain."""
        found: list[Lapse] = []
        step = max(1, _CELLS_AT_ONCE // max(readings.shape[1], 1))
        for start in range(0, len(readings), step):
            found += self._see(first_slot + start, readings[start : start + step])
        found = sorted((lapse for lapse in found if lapse.last != 0), key=lambda lapse: lapse.first)
        self._lapses = [lapse for lapse in self._lapses if lapse.last != 0] + found
        self._more += len(self._lapses[MOST_NAMED:])
        del self._lapses[MOST_NAMED:]
        return found

    @property
    def current(self) -> list[Lapse]:
        return [*self._blank.open.values(), *self._stuck.open.values()]

    @property
    def warnings(self) -> list[str]:
        """The first lapses, then those that still last."""
        named = self._lapses + [lapse for lapse in self.current if lapse not in self._lapses][:MOST_NAMED]
        more = self._more + len(self._lapses) - len(named)
        return [*map(str, named), *[f"Sensors went blank or stuck {more:,} more time(s)."] * (more > 0)]

    def _see(self, first_slot: int, readings: Floats) -> list[Lapse]:
        absent = np.isnan(readings)
        held = np.vstack([self._last, readings])
        if absent.any():
            rows = np.where(np.isnan(held), 0, np.arange(len(held))[:, None])
            held = np.take_along_axis(held, np.maximum.accumulate(rows, axis=0), axis=0)
        self._last, same = held[-1], readings == held[:-1]
        return [
            *self._blank.see(first_slot, absent, ~absent, None),
            *self._stuck.see(first_slot, same, ~absent & ~same, held[:-1]),
        ]


def about_angles(names: Sequence[str], readings: Floats) -> list[str]:
    """A warning for each column that leaps from one end of a full turn to the other, as a bearing does."""
    low, high = np.fmin.reduce(readings, axis=0), np.fmax.reduce(readings, axis=0)
    warnings = []
    for turn, spelt in ((360.0, "360"), (2 * np.pi, "2π")):
        for start in (0.0, -turn / 2):
            slack = turn / 25
            fills = (start - 1e-3 <= low) & (low < start + slack)
            fills &= (start + turn - slack < high) & (high <= start + turn + 1e-2)
            for sensor in np.flatnonzero(fills).tolist():
                column = readings[:, sensor]
                steps = np.abs(np.diff(column[~np.isnan(column)])) / turn
                if (steps > 0.75).sum() > (np.abs(steps - 0.5) < 0.2).sum() and len(set(steps)) > 4:
                    warnings.append(
                        f"{names[sensor]!r} wraps at {spelt}, like an angle, so its spread is overstated "
                        "and a turn may go unseen. Record its sine and cosine, or move its zero."
                    )
    return warnings[:MOST_NAMED]
