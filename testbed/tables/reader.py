"""The one reader of recordings, for `fit`, `replay` and `feed`.

A front end (`forms.py`) makes a table of named cells from whatever form the recording has. From there on
all forms are alike: `roles.py` decides what each column is for, `rows.py` gives each row its time and its
sensor and clears the markers, and `cutting.py` makes slots of the rows.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import RecordingError
from testbed.tables import cutting
from testbed.tables.chunk import Chunk, Timed
from testbed.tables.forms import open_table
from testbed.tables.health import SensorHealth
from testbed.tables.markers import LIKELY, Extremes, MarkerFinder, Stated, check_columns, spell
from testbed.tables.options import NO_COLUMN, ReadOptions
from testbed.tables.pace import TimeWatch
from testbed.tables.records import RecordTable
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.roles import find_roles
from testbed.tables.rows import Choice, RowReader
from testbed.tables.slots import LONGEST_GAP, Grid, spell_duration
from testbed.tables.source import Data, Source, open_source
from testbed.tables.table import Names

MOST_SLOTS_A_ROW = 100
"""With a period, a file may have LONGEST_GAP slots and this many more for each row."""


@contextmanager
def open_recording(
    data: Data,
    options: ReadOptions | None = None,
    *,
    stored: ReadOptions | None = None,
    sensors: Sequence[str] = (),
    whole: bool = False,
    tolerant: bool = False,
) -> Iterator["Recording"]:
    """Open a file, standard input for `-`, an array or a data frame.

    Args:
        data: The recording.
        options: What the user says about it.
        stored: What a scenario says, which holds where `options` are silent and the file agrees.
        sensors: Those that will be asked for, if known. They name an array's columns.
        whole: Read a pipe to its end first, so that it behaves like a file. Otherwise it gives its rows as
            they arrive, once.
        tolerant: Count and skip a garbled row, which is otherwise an error.
    """
    options, stored = options or ReadOptions(), stored or ReadOptions()
    with ExitStack() as stack:
        source = open_source(data, stack, whole=whole) if isinstance(data, str | os.PathLike) else data

        def attempt(stored: ReadOptions) -> Recording:
            return Recording(source, options, stored, sensors, Remarks(tolerant))

        recording = None
        if stored != stored.for_any_form() and not (isinstance(source, Source) and source.live):
            with suppress(RecordingError):  # this file may be laid out otherwise than the one that was fitted
                recording = attempt(stored)
            if not (recording and (not sensors or any(map(recording.has, sensors)))):
                recording, stored = None, stored.for_any_form()
        yield recording or attempt(stored)


def read_columns(path: str | os.PathLike[str], names: Sequence[str]) -> Floats:
    """Whole columns of a plain table, shaped (rows, names), with NaN for an empty cell."""
    plain = ReadOptions(time_column=NO_COLUMN, id_column=NO_COLUMN, missing=[NO_COLUMN])
    with open_recording(path, plain, sensors=names, whole=True) as table:
        return np.concatenate([np.empty((0, len(names))), *(chunk.readings for chunk in table.chunks(names))])


class Recording:
    """A recording's sensors, and their readings slot by slot."""

    name: str
    columns: list[str]
    """The sensors on offer: the columns of readings, or `ID/COLUMN` with a row per sensor and time."""
    live: bool
    """Whether the rows are read as they arrive, and only once."""
    left_out: dict[str, str]
    """The other columns, each with what it holds instead."""
    grid: Grid | None
    """The slots, if they are stretches of time."""

    def __init__(
        self, source: Data, given: ReadOptions, stored: ReadOptions, sensors: Sequence[str], remarks: Remarks
    ) -> None:
        options = given.over(stored)
        self._options, self._remarks = options, remarks
        if isinstance(source, Source):
            self.name, self.live = source.name, source.live
            table = open_table(source, options, remarks, sensors)
            source.looking = False
        else:
            from testbed.tables.arrow import memory_table  # pyarrow is slow to load

            self.name, self.live = f"the {type(source).__name__}", False
            table = memory_table(self.name, source, options, sensors)
        self._table = table
        self._headings = [column.name for column in table.columns]
        self._roles = roles = find_roles(self.name, table, options, sensors, remarks, live=self.live)
        if options.grid and not (self.live and remarks.tolerant):  # `timed` can do without times
            self._require_times("--period")
            if roles.clock and roles.clock.lacks_unit:
                remarks.note("The times are bare numbers, and were taken for seconds.")
        self._rows = RowReader(self.name, table, roles, options, remarks, live=self.live)
        self.left_out = {self._headings[at]: role for at, role in roles.others.items()}
        self.columns = [self._headings[at] for at in roles.measured]
        self._spellings = self._headings
        if roles.key:
            self._stack()
        elif self._rows.newest_first and not options.grid:
            remarks.note("The newest row comes first, so the file was read from its end.")
        if stored.skip_lines and not given.skip_lines:
            remarks.note(f"Skipped the first {stored.skip_lines} line(s), as the scenario says.")
        self._sensors = Names(self.name, self._spellings)
        check_columns(self.name, given.missing, [*self._headings, *self._spellings, *self._rows.ids])
        # Only a fit may move the edges: a live server cannot look ahead, and a replay has to agree with it.
        self.grid = options.grid and self._place(options.grid, settled=bool(sensors or options.offset))
        self._watches: list[TimeWatch | SensorHealth | Extremes] = []

    @property
    def notes(self) -> list[str]:
        """What the reader decided about the layout."""
        return list(self._remarks.notes)

    @property
    def warnings(self) -> list[str]:
        """What was odd in the rows read so far: gaps, markers, sensors that went blank or froze."""
        return self._remarks.warnings + [warning for watch in self._watches for warning in watch.warnings]

    @property
    def skipped(self) -> int:
        """How many garbled rows a tolerant reader has passed over."""
        return self._remarks.skipped

    @property
    def spacing(self) -> float | None:
        """The usual seconds from one slot to the next, in the rows read so far."""
        watched = (watch.spacing for watch in self._watches if isinstance(watch, TimeWatch))
        return self.grid.period if self.grid else next(watched, None)

    @property
    def decisions(self) -> ReadOptions:
        """The options given, and what was worked out that a shorter file or a pipe might not show."""
        found = [
            f"{name}={spell(marker)}" for name, own in self._rows.markers.items() for marker in sorted(own)
        ]
        key, clock = [self._headings[at] for at in self._roles.key], self._roles.clock
        return replace(
            self._options,
            missing=(*self._options.missing, *found),
            id_column=(key[0] if len(key) == 1 else key) or self._options.id_column,
            dates=clock.dates if clock and self._rows.by_time else self._options.dates,
            offset=spell_duration(self.grid.offset) if self.grid else None,
        )

    def has(self, sensor: str) -> bool:
        return sensor in self._sensors

    def spelling(self, sensor: str, option: str) -> str:
        """The file's own name for a sensor that the user named."""
        return self._spellings[self._sensors.find(sensor, option)]

    def chunks(self, sensors: Sequence[str], labels: str | None = None) -> Iterator[Chunk]:
        """The readings of these sensors, from slot 1. An unknown name is refused here, before any is read."""
        choice, order = self._choose(sensors, labels)
        rows = self._rows.read(choice)
        if self.grid:
            self._require_times("--period")
            chunks = cutting.by_period(self.name, rows, choice, self.grid, self._remarks, live=self.live)
        elif self._roles.key:
            chunks = cutting.by_time(self.name, rows, choice, self._remarks, live=self.live)
        else:
            chunks = cutting.by_row(rows, choice, timed=self._roles.clock is not None)
        watched = self._watched(chunks, choice.names)
        if len(order) == len(choice.names):
            return watched
        return (replace(chunk, readings=chunk.readings[:, order]) for chunk in watched)

    def timed(self, sensors: Sequence[str]) -> Iterator[Timed]:
        """These sensors' readings with their own times: a file's in order of time, a pipe's as they come.

        A pipe may show a sensor late or never, and may have no times, which are then NaN.
        """
        if self.live:
            self._expect([sensor for sensor in sensors if not self.has(sensor)])
        else:
            self._require_times("The event clock")
        known = np.array([at for at, sensor in enumerate(sensors) if not self.live or self.has(sensor)], int)
        choice, _ = self._choose([sensors[at] for at in known], None)
        self._remarks.start_pass()
        clock = self._roles.clock
        if is_timed := bool(clock and clock.in_seconds):
            self._rows.place_by_time()
        return (
            Timed(moments if is_timed else np.full(len(values), np.nan), known[whose], values)
            for moments, whose, values in (cutting.readings_of(r, choice) for r in self._rows.read(choice))
        )

    def clear_markers(self, sensors: Sequence[str], quiet: Floats) -> None:
        """Set to NaN, here and from now on, the values that in quiet rows can only be markers."""
        if Stated(self._options.missing).finds_more:
            whose = np.broadcast_to(np.arange(len(sensors)), quiet.shape)
            MarkerFinder(sensors, self._rows.markers, self._remarks).clear(whose, quiet, LIKELY)

    def _expect(self, sensors: Sequence[str]) -> None:
        """Make room for sensors that a pipe has yet to show."""
        if self._roles.key:
            endings = [f"/{self._headings[at]}" for at in self._roles.measured]
            self._rows.expect(
                [name.removesuffix(end) for name in sensors for end in endings if name.endswith(end)]
            )
            self._spellings = [sensor + ending for sensor in self._rows.ids for ending in endings]
        elif isinstance(self._table, RecordTable):
            self._table.expect(sensors)
            self._spellings = [*self._spellings, *sensors]
        self._sensors = Names(self.name, self._spellings)

    def _require_times(self, purpose: str) -> None:
        if not (self._roles.clock and self._roles.clock.in_seconds):
            raise RecordingError(
                f"{purpose} needs each row's time, and {self.name} has no column of times. Name it with "
                "--time-column, and if need be give --time-format."
            )

    def _stack(self) -> None:
        rows = self._rows
        self._spellings = [f"{sensor}/{column}" for sensor in rows.ids for column in self.columns]
        self.columns = []
        for name, numbers, text in zip(
            self._spellings, rows.has_numbers.flat, rows.has_text.flat, strict=True
        ):
            if numbers or self.live:
                self.columns.append(name)
            else:
                self.left_out[name] = "text" if text else "empty"
        key = " and ".join(repr(self._headings[at]) for at in self._roles.key)
        self._remarks.note(
            f"Read as a row per sensor and time, with ids in {key}. "
            "If a row is a whole slot, give --id-column none."
        )

    def _place(self, grid: Grid, *, settled: bool) -> Grid:
        rows = self._rows
        (start, first), (end, last) = rows.earliest, rows.latest
        is_sparse = (end - start) / grid.period > LONGEST_GAP + MOST_SLOTS_A_ROW * rows.rows
        if is_sparse and not self._remarks.tolerant:
            span = f"{rows.rows:,} rows from {quoted(first)} to {quoted(last)}"
            raise RecordingError(cutting.too_far(self.name, span, grid))
        if not settled:
            return Grid(grid.period, rows.pace.offset(grid.period))
        if (better := rows.pace.better_offset(grid)) is not None:
            self._remarks.doubts.append(
                "The slots' edges fall among this file's readings, so jitter leaves some slots empty. "
                f"Give --offset {spell_duration(better)}."
            )
        return grid

    def _choose(self, sensors: Sequence[str], labels: str | None) -> tuple[Choice, list[int]]:
        """Where the sensors are, and each one's place in the choice, which has none twice."""
        label = None if labels is None else Names(self.name, self._headings).find(labels, "--labels")
        places: dict[int, int] = {}
        order = [places.setdefault(self._sensors.find(sensor), len(places)) for sensor in sensors]
        names = [self._spellings[position] for position in places]
        if not self._roles.key:
            return Choice(names, list(places), np.arange(len(places))[None], label), order
        ids, columns = np.divmod(np.array(list(places), np.int64), max(len(self._roles.measured), 1))
        used, columns = np.unique(columns, return_inverse=True)
        whose = np.full((len(self._rows.ids), len(used)), -1)
        whose[ids, columns] = np.arange(len(places))
        return Choice(names, [self._roles.measured[at] for at in used], whose, label), order

    def _watched(self, chunks: Iterator[Chunk], sensors: Sequence[str]) -> Iterator[Chunk]:
        self._remarks.start_pass()
        clock, health, extremes = (
            self._roles.clock,
            SensorHealth(sensors),
            Extremes(sensors, self._rows.markers),
        )
        times = TimeWatch(self._remarks, in_seconds=bool(clock and clock.in_seconds))
        self._watches = [times, health, extremes]
        for chunk in chunks:
            if not self.grid:
                times.see(chunk)
            health.see(chunk.first_slot, chunk.readings)
            extremes.see(chunk.readings)
            if (absent := np.isnan(chunk.readings)).any() and (empty := absent.all(axis=1)).any():
                what = (
                    "Slots without a reading"
                    if self.grid
                    else "Rows without a reading, each of which takes a slot"
                )
                self._remarks.count(what, int(empty.sum()), f"row {chunk.first_slot + empty.argmax():,}")
            yield chunk
