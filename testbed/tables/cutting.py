"""Rows into slots, in one of three ways: a slot is a row, a distinct time, or a stretch of time."""

from collections.abc import Iterable, Iterator

import numpy as np

from testbed.core.arrays import Mask
from testbed.tables.chunk import Chunk, Timed
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.rows import Choice, Rows
from testbed.tables.slots import CELLS_AT_ONCE, LONGEST_GAP, Grid, Slots, Slotter, spell_duration


def readings_of(rows: Rows, choice: Choice) -> Timed:
    sensors = choice.sensors[rows.ids]
    kept = sensors >= 0
    return Timed(rows.moments[np.nonzero(kept)[0]], sensors[kept], rows.values[kept])


def by_row(batches: Iterable[Rows], choice: Choice, *, timed: bool) -> Iterator[Chunk]:
    slot = 1
    for rows in batches:
        labels = None if choice.label is None else rows.labels
        times, moments = (rows.stamps.tolist(), rows.moments) if timed else (None, None)
        yield Chunk(slot, rows.values, times, labels, moments)
        slot += len(rows.values)


def by_time(
    name: str, batches: Iterable[Rows], choice: Choice, remarks: Remarks, *, live: bool
) -> Iterator[Chunk]:
    """For a file with a row per sensor and time."""
    slot, step = 1, max(1, 4 * CELLS_AT_ONCE // max(len(choice.names), 1))
    for whole in _whole_times(name, batches, len(choice.sensors) if live else None, remarks):
        starts = np.flatnonzero(np.diff(whole.moments, prepend=-np.inf))
        for start, end in zip(starts[::step], [*starts[step::step], None], strict=True):
            chunk = _spread(whole[start:end], slot, choice, remarks)
            slot += len(chunk.readings)
            yield chunk


def _whole_times(name: str, batches: Iterable[Rows], ids: int | None, remarks: Remarks) -> Iterator[Rows]:
    """Regroup rows so that no slot is split. A pipe's slot closes as soon as all its `ids` have reported."""
    held: Rows | None = None
    closed = -np.inf
    for batch in batches:
        rows = batch if held is None else held + batch
        late = (rows.moments < np.maximum.accumulate(rows.moments)) | (rows.moments <= closed)
        for stamp in map(quoted, rows.stamps[late]):
            remarks.garbled(
                f"time {stamp}",
                f"{name}: a row for time {stamp} comes after that slot has closed. Send the rows in order "
                "of time, give --period, or give the file by name.",
            )
        if not len((rows := rows[~late]).moments):
            continue
        end = int(np.searchsorted(rows.moments, rows.moments[-1]))
        if len(np.unique(rows.ids[end:])) == ids:
            end = len(rows.moments)
        held = rows[end:]
        if end:
            closed = rows.moments[end - 1]
            yield rows[:end]
    if held is not None and len(held.moments):
        yield held


def _spread(rows: Rows, first_slot: int, choice: Choice, remarks: Remarks) -> Chunk:
    _, starts, slots = np.unique(rows.moments, return_index=True, return_inverse=True)
    # np.unique finds first occurrences, so search from the end to keep the last of repeated rows.
    _, from_end = np.unique((slots * len(choice.sensors) + rows.ids)[::-1], return_index=True)
    kept = len(slots) - 1 - from_end
    if repeats := len(slots) - len(kept):
        first = np.setdiff1d(np.arange(len(slots)), kept)[0]
        where = f"time {quoted(rows.stamps[first])}"
        remarks.count("Repeated times for one sensor (the last row counts; see --id-column)", repeats, where)
    # One more column takes the values that nobody asked for, whose sensor is -1.
    readings = np.full((len(starts), len(choice.names) + 1), np.nan)
    readings[slots[kept, None], choice.sensors[rows.ids[kept]]] = rows.values[kept]
    labels = None if choice.label is None else np.bincount(slots, _labelled(rows, choice)) > 0
    return Chunk(first_slot, readings[:, :-1], rows.stamps[starts].tolist(), labels, rows.moments[starts])


def _labelled(rows: Rows, choice: Choice) -> Mask:
    return np.asarray(rows.labels & np.asarray((choice.sensors >= 0).any(axis=1))[rows.ids])


def too_far(name: str, time: str, grid: Grid) -> str:
    return (
        f"{name}: {time} would leave over {LONGEST_GAP:,} slots of {spell_duration(grid.period)} empty. "
        "Correct the time, or give a longer --period."
    )


def by_period(
    name: str, batches: Iterable[Rows], choice: Choice, grid: Grid, remarks: Remarks, *, live: bool
) -> Iterator[Chunk]:
    """A pipe's slot stays open for one more period, for rows that come late. A file's are in order."""
    slotter = Slotter(grid, len(choice.names), lateness=grid.period if live else 0.0)
    stamps: dict[int, tuple[float, str]] = {}
    labelled: set[int] = set()
    slot = 1

    def chunks(closed: Iterator[Slots]) -> Iterator[Chunk]:
        nonlocal slot
        for first, readings in closed:
            indices = range(first, first + len(readings))
            labels = None if choice.label is None else np.array([index in labelled for index in indices])
            labelled.difference_update(indices if labelled else ())
            times = [stamps.pop(index, (0.0, ""))[1] for index in indices]
            yield Chunk(
                slot, readings, times, labels, grid.start(first) + grid.period * np.arange(len(times))
            )
            slot += len(readings)

    for batch in batches:
        if remarks.tolerant and slotter.newest is None and len(batch.moments):
            # If times lie too far apart, those near the middle one count: the first may be the wrong one.
            slotter.push(np.sort(batch.moments)[len(batch.moments) // 2], 0, np.nan)
        # Every row tells the time, so that the slots are the same whichever sensors are asked for.
        late, far = slotter.push(batch.moments, 0, np.nan)
        for stamp in map(quoted, batch.stamps[far]):
            remarks.garbled(f"time {stamp}", too_far(name, f"time {stamp}", grid))
        where = f"time {quoted(batch.stamps[late.argmax()])}"
        remarks.count("Rows skipped, as their slot had closed", int(late.sum()), where)
        rows = batch[~(late | far)]
        slotter.push(*readings_of(rows, choice))
        indices, order = grid.index(rows.moments), np.argsort(rows.moments, kind="stable")
        firsts = order[np.unique(indices[order], return_index=True)[1]]
        earliest = zip(rows.moments[firsts].tolist(), rows.stamps[firsts].tolist(), strict=True)
        for index, time in zip(indices[firsts].tolist(), earliest, strict=True):
            stamps[index] = min(stamps.get(index, time), time)
        labelled.update(indices[_labelled(rows, choice)].tolist())
        yield from chunks(slotter.close(slotter.due))
    yield from chunks(slotter.finish())
