"""Sharing a mean send rate among the sensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.laws.censoring.cells import information
from testbed.core.scheme import Sensors
from testbed.designs.targets import significant
from testbed.scenario.groups import Group
from testbed.scenario.varying import Span, Spec, expand

_LONGEST_LIST = 24
"""A larger group of unlike sensors gets rates that rise or fall evenly, so that the file stays short."""
_STATIONS = 12
_PRICES = 160
_SOFTNESS = 0.12
_EVEN_PART = 0.001
"""So much is always shared evenly: every rate must be positive."""


@dataclass(frozen=True)
class Sharing:
    """Every sensor buys packets for as long as one more adds a common price to its divergence.

    That maximises the network's post-censoring divergence. It is worked out at a few stations in each group.
    """

    groups: Sequence[Group]
    stations: Sequence[Ints]
    means: Floats
    """The network's mean rate at each price, rising from 0 to 1."""
    rates: Floats
    """Each station's rate at each price."""

    @classmethod
    def by_price(cls, groups: Sequence[Group], sensors: Sensors, budget: float) -> Self | None:
        """None if the sensors are all alike."""
        kinds = sensors.laws.kinds()
        if (kinds == kinds[0]).all() and (sensors.loss == sensors.loss[0]).all():
            return None
        stations, start = [], 0
        for group in groups:
            own = slice(start, start + group.count)
            alike = np.ptp(kinds[own]) == 0 and np.ptp(sensors.loss[own]) == 0
            count = 1 if alike else group.count if group.count <= _LONGEST_LIST else _STATIONS
            stations.append(start + ((np.arange(count) + 0.5) * group.count / count).astype(np.int64))
            start += group.count
        demand = _demand(sensors.take(np.concatenate(stations)), budget)
        weights = np.concatenate(
            [np.full(len(s), g.count / len(s)) for g, s in zip(groups, stations, strict=True)]
        )
        return cls(groups, stations, demand @ weights / weights.sum(), demand)

    def specs(self, means: Sequence[float]) -> list[tuple[Spec, ...]]:
        """Each group's `rates`, for falling mean rates."""
        rates = np.array([self._at(mean) for mean in means])
        parts = np.split(rates, np.cumsum([len(stations) for stations in self.stations])[:-1], axis=1)
        return [_written(part, group.count) for part, group in zip(parts, self.groups, strict=True)]

    def each(self, mean: float) -> Floats:
        """Every sensor's rate."""
        specs = zip(self.specs([mean]), self.groups, strict=True)
        return np.concatenate([np.broadcast_to(expand(s[0], g.count, g.where), g.count) for s, g in specs])

    def _at(self, mean: float) -> Floats:
        upper = min(max(int(np.searchsorted(self.means, mean)), 1), len(self.means) - 1)
        along = (mean - self.means[upper - 1]) / max(self.means[upper] - self.means[upper - 1], 1e-300)
        bought = self.rates[upper - 1] + min(along, 1) * (self.rates[upper] - self.rates[upper - 1])
        return np.asarray(np.minimum((1 - _EVEN_PART) * bought + _EVEN_PART * mean, 1))


def _demand(sensors: Sensors, budget: float) -> Floats:
    """The rate that each sensor buys at each of a range of falling prices: shaped (prices, sensors)."""
    size, rates = len(sensors.ids), np.geomspace(budget / 1000, 1, 32)
    many = sensors.take(np.repeat(np.arange(size), len(rates)))
    worth = _divergence_heard(many, np.tile(rates, size)).reshape(size, -1)
    steps = np.diff(rates, prepend=0)
    margins = np.diff(worth, prepend=0) / steps
    margins = np.log(np.maximum(margins, 1e-9 * margins.max()))
    prices = np.unique(np.quantile(margins, np.linspace(0, 1, _PRICES)))[::-1]
    bought = [(1 + np.tanh((margins - price) / (2 * _SOFTNESS))) @ steps / 2 for price in prices]
    return np.array([np.zeros(size), *bought, np.ones(size)])


def _divergence_heard(sensors: Sensors, rates: Floats) -> Floats:
    strategy, loss = sensors.laws.censor(rates), sensors.loss
    sent = sensors.laws.sent(strategy).divergences(len(rates))[0]
    return (1 - loss) * sent + information(strategy.silence_llr(loss), *strategy.unheard(loss))


def _written(rates: Floats, count: int) -> tuple[Spec, ...]:
    """One group's entries, from its stations' rates at each level."""
    if rates.shape[1] == 1:
        return tuple(significant(rate) for rate in rates[:, 0])
    if rates.shape[1] == count:
        return tuple(tuple(map(significant, row)) for row in rates)
    places = np.linspace(-1, 1, 2 * rates.shape[1] + 1)[1::2]
    middle = rates.mean(axis=1)
    room = (1 - _EVEN_PART) * np.minimum(middle, 1 - middle)
    tilt = np.clip(rates @ places / (places @ places), -room, room)
    ends = np.minimum.accumulate(np.column_stack([middle - tilt, middle + tilt]))
    return tuple(Span(significant(first), significant(last)) for first, last in ends)
