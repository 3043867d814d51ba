"""A second look at a finished run, for what it never kept: some sensors' readings, and which were sent.

Which sensors matter is known only at the end. So they alone are run again, on the same readings and the
broadcasts in the trace. No sensor depends on another, so they do just what they did. Every slot is kept
near the episodes, and elsewhere only ranges, so that the memory does not grow with the run.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, log, sqrt
from pathlib import Path

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.network import Network
from testbed.core.radio.downlink import Feedback
from testbed.core.scheme import Memory
from testbed.core.sensors import SensorBank
from testbed.core.streams import branch
from testbed.results.journal import ROW, Rows, Trace
from testbed.results.result import Episode, RunResult
from testbed.tables.chunk import Chunk

MOST_SENSORS = 120
WHOLE_UP_TO = 5000
"""A run of up to this many slots is kept whole."""
MOST_EPISODES = 12
_MARGIN, _LONGEST_STRETCH = 100, 400
_BUCKETS, _MAP_COLUMNS = 1200, 4
"""The map has a column for every so many buckets."""
_CHUNK_SLOTS = 4096

Recorded = Callable[[Sequence[str]], Iterable[Chunk]]
"""Reads these sensors' columns of a recording from its start."""


@dataclass
class TraceKeeper:
    """Watches a run for what its result leaves out: the values broadcast and, if asked, every row."""

    keeps_rows: bool
    told: dict[int, float] = field(default_factory=dict)
    _rows: list[Rows] = field(default_factory=list)

    def watch(self, trace: Trace) -> None:
        self.told |= trace.told
        if self.keeps_rows:
            self._rows.append(trace.rows)

    def columns(self) -> Memory | None:
        """`RunResult.trace`."""
        if not self.keeps_rows:
            return None
        rows = np.concatenate([np.empty(0, ROW), *self._rows])
        return {name: rows[name].copy() for name in ROW.names or ()}


class CloseUp:
    """Arrays have a column for each of `ids`."""

    def __init__(self, network: Network, result: RunResult) -> None:
        self.network, self.episodes = network, _episodes_to_show(result)
        self.ids = _candidates(network, result, self.episodes)
        self.slots = _slots_to_keep(result, self.episodes)
        """Those that `readings`, `forecasts` and `sent` have a row for."""
        self.readings, self.forecasts = np.full((2, self.slots.size, self.ids.size), np.nan)
        self.sent: Mask = np.zeros(self.readings.shape, bool)
        self.times: dict[int, str] = {}
        self._last = result.slots
        self.width = ceil(result.slots / _BUCKETS)
        self.lowest, self.highest = np.full((2, ceil(result.slots / self.width), self.ids.size), np.nan)
        """Of the readings, in each bucket of `width` slots."""
        self.map = _Map(result.slots, self.ids.size)

    def look(self, trace: Path, told: dict[int, float], recorded: Recorded | None) -> None:
        network = self.network if recorded else replace(self.network, whitening=None)
        sensors = _Sensors(network, self.ids, _read_trace(trace), told, recorded is not None)
        for chunk in self._chunks(sensors, recorded):
            slots = np.arange(chunk.first_slot, min(chunk.first_slot + len(chunk.readings), self._last + 1))
            if not slots.size:
                break
            readings, is_kept = chunk.readings[: slots.size].copy(), np.isin(slots, self.slots)
            forecasts, sent = sensors.run(slots, readings, is_kept)
            rows = self.slots.searchsorted(slots[is_kept])
            self.readings[rows], self.forecasts[rows], self.sent[rows] = (
                part[is_kept] for part in (readings, forecasts, sent)
            )
            _fold(np.fmin, self.lowest, (slots - 1) // self.width, readings)
            _fold(np.fmax, self.highest, (slots - 1) // self.width, readings)
            self.map.add(slots, sensors.standardised(readings - forecasts))
            for row in np.flatnonzero(is_kept | (slots % self.width == 0)).tolist() if chunk.times else ():
                if chunk.times and chunk.times[row]:
                    self.times[chunk.first_slot + row] = chunk.times[row]
        self._usual = sensors.usual

    def behind(self, episode: Episode) -> list[int]:
        """The columns of the sensors behind an episode: its drivers, or else those with most evidence."""
        if episode.drivers:
            named = [self.network.roster.find(name)[0] for name in episode.drivers]
            return [int(self.ids.searchsorted(sensor)) for sensor in named if sensor in self.ids]
        rows = (self.slots >= episode.began) & (self.slots <= episode.first)
        residuals = self.readings[rows] - self.forecasts[rows] + self._usual
        evidence = np.nansum(self.network.sensors.laws.take(self.ids).llr(residuals), axis=0)
        ranked = np.argsort(-evidence, kind="stable")[:5].tolist()
        return [column for column in ranked if evidence[column] > max(evidence.max() / 8, 0)]

    def _chunks(self, sensors: "_Sensors", recorded: Recorded | None) -> Iterator[Chunk]:
        if recorded:
            yield from recorded([self.network.roster[sensor] for sensor in self.ids.tolist()])
            return
        for first in range(1, self._last + 1, _CHUNK_SLOTS):
            yield Chunk(
                first,
                sensors.bank.draw(np.arange(first, min(first + _CHUNK_SLOTS, self._last + 1))),
                None,
                None,
            )


class _Sensors:
    """Some sensors, fed the broadcasts of a run that is over."""

    def __init__(
        self, network: Network, ids: Ints, trace: Memory, told: dict[int, float], is_recorded: bool
    ) -> None:
        self.bank, self._trace, self._told = SensorBank(network, ids), trace, told
        self._restarts, self._hands_readings = network.sensors_remember, is_recorded or self.bank.draws_ahead
        self._remembers = any(
            memory for part, memory in self.bank.memories.items() if part not in ("own", "world")
        )
        self._remembers |= not self._hands_readings
        quiet = self.bank.sensors.laws.draw(branch(np.ones(1, np.uint64), np.arange(4096)), ids, False)
        quiet = quiet.clip(*np.quantile(quiet, [0.001, 0.999], axis=0))
        self.usual: Floats = quiet.mean(axis=0)
        """About the mean of f0."""
        self._spread: Floats | None = None if self.bank.whitening else quiet.std(axis=0)

    def run(self, slots: Ints, readings: Floats, is_wanted: Mask) -> tuple[Floats, Mask]:
        """What was expected of each reading, and whether it was sent. Without memory, only where wanted."""
        bank, strategy = self.bank, self._trace["strategy"]
        forecasts, sent = np.tile(self.usual, (slots.size, 1)), np.zeros(readings.shape, bool)
        for row in np.flatnonzero(is_wanted | self._remembers).tolist():
            slot = int(slots[row])
            if slot > 1:
                broadcast = self._trace["feedback"][slot - 2] > 0 or not self._remembers
                restart = self._restarts and self._trace["alarm"][slot - 2] > 0
                said = (broadcast, int(strategy[slot - 1]), restart, self._told.get(slot - 1, np.nan))
                bank.hear(slot - 1, Feedback(*(np.array([[part]]) for part in said)))
            if bank.whitening:
                forecasts[row] += bank.whitening.forecast(bank.memories["filter"])[0]
            if expects := getattr(bank.rule, "expects", None):  # a rule that follows the level itself
                forecasts[row] += expects(bank.memories["rule"])[0]
            sent[row] = bank.sense(
                slot, readings[row : row + 1] if self._hands_readings else None
            ).packets.send[0]
        return forecasts, sent

    def standardised(self, errors: Floats) -> Floats:
        """A filter may rescale the readings, so there the spread is taken from the first of them."""
        if self._spread is None:
            known = (np.abs(column[~np.isnan(column)])[:400] for column in errors.T)
            self._spread = np.array([1.25 * sizes.mean() if sizes.size else np.inf for sizes in known])
        with np.errstate(over="ignore"):
            return np.asarray(np.nan_to_num(errors / self._spread.clip(min=1e-300)).clip(-6, 6))


class _Map:
    """For each sensor and stretch of slots, how far a moving mean strayed, in its standard errors."""

    def __init__(self, slots: int, sensors: int) -> None:
        self.width = ceil(slots * _MAP_COLUMNS / _BUCKETS)
        self.span = int(np.clip(self.width, 16, 200))
        self.limit = 2.8 * sqrt(2 * log(2 * self.width / self.span + 3.5))
        """Well beyond what chance alone gives in a stretch."""
        self._lowest, self._highest = np.full((2, ceil(slots / self.width), sensors), np.nan)
        self._recent = np.zeros((self.span, sensors))

    def add(self, slots: Ints, scores: Floats) -> None:
        joined = np.concatenate([self._recent, scores])
        sums, self._recent = joined.cumsum(axis=0), joined[-self.span :]
        means = (sums[self.span :] - sums[: -self.span]) / sqrt(self.span)
        _fold(np.fmin, self._lowest, (slots - 1) // self.width, means)
        _fold(np.fmax, self._highest, (slots - 1) // self.width, means)

    def values(self) -> Floats:
        return np.asarray(np.where(self._highest > -self._lowest, self._highest, self._lowest))


def _fold(combine: np.ufunc, into: Floats, buckets: Ints, rows: Floats) -> None:
    starts = np.flatnonzero(np.diff(buckets, prepend=-1))
    into[buckets[starts]] = combine(into[buckets[starts]], combine.reduceat(rows, starts, axis=0))


def _episodes_to_show(result: RunResult) -> list[Episode]:
    """The one that found a known change, the first, and then the longest."""
    found = result.detection and result.detection.alarm_slot

    def rank(episode: Episode) -> tuple[bool, bool, int]:
        return (
            not (found and episode.first <= found <= episode.last),
            episode is not result.episodes[0],
            -episode.alarms,
        )

    return sorted(result.episodes, key=rank)[:MOST_EPISODES]


def _candidates(network: Network, result: RunResult, episodes: Sequence[Episode]) -> Ints:
    """The drivers, then some that a simulated change reached, then others from across the network."""
    named = [network.roster.find(name)[0] for episode in episodes for name in episode.drivers]
    reached = np.flatnonzero(affected(network))[: MOST_SENSORS // 4].tolist() if result.detection else []
    spaced = np.linspace(0, network.size - 1, MOST_SENSORS).astype(np.int64)
    chosen = list(dict.fromkeys(named + reached))
    if network.size > MOST_SENSORS:
        spaced = spaced[np.linspace(0, MOST_SENSORS - 1, MOST_SENSORS - len(chosen)).astype(np.int64)]
    return np.union1d(
        np.array(chosen, np.int64), spaced if network.size > MOST_SENSORS else range(network.size)
    )


def affected(network: Network) -> Mask:
    """The sensors that the change reaches in a run."""
    lag = SensorBank(network).memories["world"].get("lag") if network.world else None
    return network.affected if lag is None else np.isfinite(lag[0])


def stretch_of(episode: Episode, slots: int) -> tuple[int, int]:
    """The slots that show an episode's start."""
    first = max(episode.began - _MARGIN, episode.first - _LONGEST_STRETCH, 1)
    return first, min(episode.last + _MARGIN, episode.first + _LONGEST_STRETCH, slots)


def _slots_to_keep(result: RunResult, episodes: Sequence[Episode]) -> Ints:
    if result.slots <= WHOLE_UP_TO:
        return np.arange(1, result.slots + 1)
    stretches = (stretch_of(episode, result.slots) for episode in episodes)
    return np.unique(np.concatenate([np.empty(0, np.int64), *(np.arange(a, b + 1) for a, b in stretches)]))


def _read_trace(path: Path) -> Memory:
    import pyarrow as pa
    import pyarrow.csv

    kinds = dict.fromkeys(("strategy", "feedback", "alarm"), pa.int8())
    options = pyarrow.csv.ConvertOptions(column_types=kinds, include_columns=list(kinds))
    table = pyarrow.csv.read_csv(path, convert_options=options)
    return {name: table[name].to_numpy() for name in kinds}
