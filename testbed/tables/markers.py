"""Cells that mean "no reading": those that the user names, and telltale numbers such as -9999."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.errors import RecordingError, suggest
from testbed.tables.cells import values_of
from testbed.tables.options import NO_COLUMN
from testbed.tables.remarks import Remarks
from testbed.tables.table import name_key

FEWEST_READINGS = 10
FAR = 10
"""A marker is this many times further from the other readings than those are spread."""
MOST_NAMED = 10

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(3, 8) for decimals in range(4)]
_FILLS = [-99, -99.9, -99.99, -999.25, -6999, -7999, -8888, -200, -127, -32768, 9.9e37, 9.91e37, 9.96921e36]
PLAIN = np.unique([*_NINES, *(-nines for nines in _NINES), *_FILLS])
"""Taken as missing wherever they stand far from a sensor's other readings."""
LIKELY = np.unique([*PLAIN, 99, 99.9, 99.99, 85, 255, 6999, 7999, 32767, -32767, 65535, 6553.5, 3276.7])
"""A fault can drive a sensor to the rest of these, so they are taken only from rows known to be quiet."""


def spell(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


class Stated:
    """What --missing says. A marker for one column is looked up under each name that its sensor goes by."""

    def __init__(self, missing: Sequence[str]) -> None:
        self.finds_more = NO_COLUMN not in missing
        self.has_numbers = any(_numbers(marker.rpartition("=")[2]) for marker in missing)
        self._everywhere = [value for text in missing for value in _numbers(text)]
        self._by_name: dict[str, list[str]] = {}
        for name, _, text in (marker.rpartition("=") for marker in missing if "=" in marker[1:]):
            self._by_name.setdefault(name_key(name), []).append(text.strip().casefold())

    def numbers(self, names: Sequence[str]) -> list[float]:
        return self._everywhere + [value for text in self.texts(names) for value in _numbers(text)]

    def texts(self, names: Sequence[str]) -> list[str]:
        return (
            [text for name in names for text in self._by_name.get(name_key(name), ())]
            if self._by_name
            else []
        )


def check_columns(file: str, missing: Sequence[str], known: Sequence[str]) -> None:
    """A misspelt column would leave its markers in as readings."""
    for name, _, text in (marker.rpartition("=") for marker in missing if "=" in marker[1:]):
        if _numbers(text) and name_key(name) not in map(name_key, known):
            raise RecordingError(f"{file} has no column {name!r} for --missing. {suggest(name, known)}")


def _numbers(text: str) -> list[float]:
    with suppress(ValueError):
        return [float(text)]
    return list(values_of(text).values())


def _among(values: Floats, markers: Floats) -> Floats:
    """Each value's marker, or NaN. Single precision turns 999.9 into 999.90002."""
    found = np.full(values.shape, np.nan)
    if (large := np.abs(values) >= np.abs(markers).min() * 0.999).any():
        wanted = values[large]
        nearest = markers[np.searchsorted((markers[1:] + markers[:-1]) / 2, wanted)]
        with np.errstate(over="ignore"):
            same = (wanted == nearest) | (wanted == nearest.astype(np.float32))
        found[large] = np.where(same, nearest, np.nan)
    return found


def _stands_apart(marker: float, others: Floats) -> bool | None:
    """None if there are too few other readings to tell, or they are all the same."""
    if len(others) < FEWEST_READINGS or not np.ptp(others):
        is_plain = marker <= -999 and not (np.abs(others) > -marker / 2).any()
        return True if is_plain else None
    low, middle, high = np.quantile(others, [0.1, 0.5, 0.9])
    distance = abs(marker - middle)
    # Below zero, nines are a marker even for a sensor whose own readings are spread widely.
    is_far = distance > FAR * (high - low) or (marker <= -99 and others.min() >= 0)
    return bool(is_far and np.abs(others - marker).min() > min(distance, abs(marker)) / 2)


class MarkerFinder:
    """One pass over a recording, in which markers are set to NaN.

    Args:
        sensors: Their names.
        taken: The markers found so far, by sensor, to which this adds.
    """

    def __init__(self, sensors: Sequence[str], taken: dict[str, set[float]], remarks: Remarks) -> None:
        self._sensors, self._taken, self._remarks = sensors, taken, remarks
        self._ordinary: set[tuple[int, float]] = set()
        self._recent: deque[tuple[Ints, Floats]] = deque()
        self._cells = 0

    def clear(self, sensors: Ints, values: Floats, markers: Floats = PLAIN) -> None:
        """Take readings with each one's sensor, or -1, in two arrays of one shape."""
        self._remember(sensors, values)
        found = _among(values, LIKELY if self._taken else markers)
        if not (suspect := ~np.isnan(found) & (sensors >= 0)).any():
            return
        who, what = sensors[suspect], found[suspect]
        pairs, inverse, counts = np.unique(who + 1j * what, return_inverse=True, return_counts=True)
        candidates = [(int(pair.real), pair.imag) for pair in pairs.tolist()]
        fresh = (pair for pair in candidates if pair not in self._ordinary and not self._is_taken(*pair))
        self._judge([(sensor, marker) for sensor, marker in fresh if marker in markers])
        taken = np.array([self._is_taken(*pair) for pair in candidates])
        values[suspect] = np.where(taken[inverse], np.nan, values[suspect])
        for at in np.flatnonzero(taken).tolist():
            sensor, marker = candidates[at]
            oddity = f"Readings of {spell(marker)}, taken as missing (--missing none keeps them)"
            self._remarks.count(oddity, int(counts[at]), f"sensor {self._sensors[sensor]!r}")

    def _is_taken(self, sensor: int, marker: float) -> bool:
        return marker in self._taken.get(self._sensors[sensor], ())

    def _remember(self, sensors: Ints, values: Floats) -> None:
        self._recent.append((sensors, values))
        self._cells += values.size
        while self._cells - values.size - self._recent[0][1].size > 100 * len(self._sensors):
            self._cells -= self._recent.popleft()[1].size

    def _judge(self, candidates: list[tuple[int, float]]) -> None:
        if not candidates:
            return
        sensors = np.concatenate([whose.ravel() for whose, _ in self._recent])
        values = np.concatenate([readings.ravel() for _, readings in self._recent])
        kept = np.isin(sensors, [sensor for sensor, _ in candidates]) & np.isfinite(values)
        kept &= np.isnan(_among(values, LIKELY))
        order = np.argsort(sensors[kept], kind="stable")
        sensors, values = sensors[kept][order], values[kept][order]
        for sensor, marker in candidates:
            verdict = _stands_apart(marker, values[slice(*np.searchsorted(sensors, [sensor, sensor + 1]))])
            if verdict:
                self._taken.setdefault(self._sensors[sensor], set()).add(marker)
            elif verdict is not None:
                self._ordinary.add((sensor, marker))


class Extremes:
    """Watches for any other value that recurs exactly, far beyond the rest. It is kept, but named."""

    def __init__(self, sensors: Sequence[str], taken: dict[str, set[float]]) -> None:
        self._sensors, self._taken = sensors, taken
        # Row 0 is for the highest readings, and row 1 for the lowest, negated.
        self._top, self._next = np.full((2, 2, len(sensors)), -np.inf)
        self._times = np.zeros((2, len(sensors)), np.int64)
        self._readings = np.zeros(len(sensors), np.int64)

    def see(self, readings: Floats) -> None:
        by_sensor = np.ascontiguousarray(readings.T)
        self._readings += (by_sensor == by_sensor).sum(axis=1)
        for side, values in enumerate((by_sensor, -by_sensor)):
            before = self._top[side]
            top = np.fmax(before, np.fmax.reduce(values, axis=1))
            is_top = values == top[:, None]
            below = np.fmax.reduce(np.where(is_top, -np.inf, values), axis=1)
            self._next[side] = np.fmax(below, np.where(top > before, before, self._next[side]))
            self._times[side] = is_top.sum(axis=1) + self._times[side] * (top == before)
            self._top[side] = top

    @property
    def warnings(self) -> list[str]:
        with np.errstate(invalid="ignore", over="ignore"):
            spread = self._next.sum(axis=0)
            apart = (spread > 0) & (self._top - self._next > FAR / 4 * spread)
        values = self._top * [[1], [-1]]
        recurs = (self._times > 1) | np.isin(values, LIKELY)
        suspects = np.argwhere((apart & recurs & (self._readings - self._times >= 2 * FEWEST_READINGS)).T)
        return [
            f"{self._sensors[at]!r} is exactly {spell(values[side, at])} in {self._times[side, at]:,} "
            "row(s), far from its other readings. If that means no reading, give --missing "
            + repr(f"{self._sensors[at]}={spell(values[side, at])}")
            + "."
            for at, side in suspects[:MOST_NAMED].tolist()
            if values[side, at] not in self._taken.get(self._sensors[at], ())
        ]
