"""Summing the sensors' evidence by Fourier transform on a fine lattice."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from testbed.analysis.exact.sensor_classes import SensorClasses
from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled

_POINTS = 2048
_LOG_ODDS_OUTSIDE = 36.0


@dataclass(frozen=True)
class Lattice:
    """The points `step · (first + k)`, for k below `size`. They hold all of the sum but 1e-15."""

    first: int
    step: float
    size: int

    @classmethod
    def around(cls, classes: SensorClasses, level: int) -> Self:
        cells, size = classes.cells, _POINTS << level
        low = -_chernoff_bound(classes, cells.width / 2 - cells.llr, cells.before)
        high = _chernoff_bound(classes, cells.llr + cells.width / 2, cells.after)
        margin = size // 64
        step = max(high - low, 1e-9 * (abs(high) + 1e-9)) / (size - 2 * margin)
        return cls(math.floor(low / step) - margin, step, size)

    @property
    def points(self) -> Floats:
        return self.step * (self.first + np.arange(self.size, dtype=float))

    def before(self, classes: SensorClasses, apart: Mask) -> tuple[Floats, Floats]:
        """The law of the sum when nothing changes, and when every sensor does.

        A transform's rounding is relative to the peak, and a false alarm needs the far tail. So each point
        is taken from the exponentially tilted law under which it is nearest to the peak.
        """
        points, (unchanged, _), (changed, _) = (
            self.points,
            self.sum(classes, 0, apart),
            self.sum(classes, 1, apart),
        )
        law = np.where(points > 0, changed * np.exp(-np.abs(points)), unchanged)
        overlap = np.bincount(classes.cells.sensor, np.sqrt(classes.cells.before * classes.cells.after))
        if np.log(np.maximum(overlap, 1e-300)) @ classes.counts < -8:  # the two laws hardly meet
            halfway, log_scale = self.sum(classes, 0.5, apart)
            between = np.abs(points) < -2 * log_scale
            law[between] = halfway[between] * np.exp(log_scale - points[between] / 2)
        return law, changed

    def law(self, classes: SensorClasses, apart: Mask) -> Floats:
        """The law of the sum under `before`, where the evidence need not be a likelihood ratio.

        If it drifts down, its upper tail comes from the tilted law that drifts up as steeply.
        """
        law, _ = self._convolved(classes, classes.cells.llr, classes.cells.before, apart)
        if rate := _climbing_rate(classes):
            _, llr, width, before, _ = classes.cells
            half = np.maximum(rate * width / 2, 1e-9)
            centre = llr + width * np.minimum(half / 6, 0.5)
            mass = before * np.exp(rate * llr + half) * -np.expm1(-2 * half) / (2 * half)
            tilted, log_scale = self._convolved(classes, centre, mass, apart)
            above = rate * self.points > log_scale
            total = law.sum()
            law[above] = tilted[above] * np.exp(log_scale - rate * self.points[above])
            law *= total / (law.sum() or 1)
        return law

    def sum(self, classes: SensorClasses, tilt: float | Floats, apart: Mask) -> tuple[Floats, float]:
        """The law of the sum under f0^(1 − tilt) · f1^tilt, and the logarithm of that measure's total.

        It leaves out the outcomes in which every sensor falls in a cell that is set `apart`.
        """
        _, llr, width, before, after = classes.cells
        mass = before ** (1 - tilt) * after**tilt / (1 + tilt * (1 - tilt) * width**2 / 24)
        centre = llr + (tilt - 0.5) * width * np.minimum(width / 12, 0.5)
        return self._convolved(classes, centre, mass, apart)

    def _convolved(
        self, classes: SensorClasses, centre: Floats, mass: Floats, apart: Mask
    ) -> tuple[Floats, float]:
        sensor, width = classes.cells.sensor, classes.cells.width
        totals = np.maximum(np.bincount(sensor, mass), 1e-300)
        cells = np.array([centre / self.step, width / self.step, mass / totals[sensor]])
        spectrum = self._product(cells, sensor, classes.counts)
        noise = 1e-15 * math.sqrt(classes.counts.sum()) * np.abs(spectrum).mean()
        if apart.any():
            spectrum -= self._product(cells[:, apart], sensor[apart], classes.counts)
        law = np.roll(np.fft.irfft(spectrum, self.size), -self.first)
        return np.where(np.abs(law) > noise, law, 0.0), float(np.log(totals) @ classes.counts)

    def _product(self, cells: Floats, class_of: Ints, counts: Ints) -> NDArray[np.complex128]:
        order = np.argsort(class_of, kind="stable")
        bounds = np.searchsorted(class_of[order], np.arange(len(counts) + 1))
        product = np.ones(self.size // 2 + 1, complex)
        alive = len(product)
        for count, start, stop in zip(counts.tolist(), bounds[:-1], bounds[1:], strict=True):
            law = np.zeros(self.size)
            _spread(cells.take(order[start:stop], axis=1), law)
            product[:alive] *= np.fft.rfft(law)[:alive] ** count
            if count > 3:  # high powers are slow, and soon leave only the lowest frequencies
                alive = int(np.flatnonzero(np.abs(product[:alive]) > 1e-20).max(initial=0)) + 1
                product[alive:] = 0
        return product


def _climbing_rate(classes: SensorClasses) -> float:
    """Roughly the positive r at which the mean of exp(r · sum) is 1; or 0 if the sum does not drift down."""
    sensor, llr, width, chance, _ = classes.cells
    drift = (chance * llr) @ classes.counts[sensor]
    if drift >= 0 or llr.max() <= 0:
        return 0.0
    low, high = 0.0, 100 / (llr + width).max()
    for _ in range(16):
        rate = (low + high) / 2
        moments = np.maximum(np.bincount(sensor, chance * np.exp(rate * llr)), 1e-300)
        low, high = (rate, high) if np.log(moments) @ classes.counts < 0 else (low, rate)
    return float(low)


def _chernoff_bound(classes: SensorClasses, values: Floats, chances: Floats) -> float:
    """A level that the sum of the sensors' values all but never exceeds."""
    matters = chances > 1e-18
    class_of, values, chances = classes.cells.sensor[matters], values[matters], chances[matters]
    top = np.full(len(classes.counts), -np.inf)
    np.maximum.at(top, class_of, values)
    means = np.bincount(class_of, chances * values).astype(float)
    spread = math.sqrt(np.bincount(class_of, chances * (values - means[class_of]) ** 2) @ classes.counts)
    bound = float(top @ classes.counts)
    for rate in 8 / max(spread, 1e-9 * abs(bound), 1e-300) / 3.0 ** np.arange(7):
        moments = (
            np.log(np.bincount(class_of, chances * np.exp(rate * (values - top[class_of])))) + rate * top
        )
        bound = min(bound, float(moments @ classes.counts + _LOG_ODDS_OUTSIDE) / rate)
    return bound


@compiled
def _spread(cells: Floats, law: Floats) -> None:
    """Add cells (centre, width, mass; in steps) to a circular lattice.

    Each piece goes to three points so as to keep its mean and its variance. A plain split between two
    would add variance for every sensor, which in a large network would swamp the true one.
    """
    size = len(law)
    for cell in range(cells.shape[1]):
        width, mass = min(cells[1, cell], size), cells[2, cell]
        left, right = cells[0, cell] - width / 2, cells[0, cell] + width / 2
        first, last = math.floor(left + 0.5), math.floor(right + 0.5)
        for point in range(first, last + 1):
            start, stop = max(left - point, -0.5), min(right - point, 0.5)
            part = mass if first == last else mass * (stop - start) / (right - left)
            mean = (start + stop) / 2
            square = mean * mean + (stop - start) ** 2 / 12
            law[(point - 1) % size] += part * (square - mean) / 2
            law[point % size] += part * (1 - square)
            law[(point + 1) % size] += part * (square + mean) / 2
