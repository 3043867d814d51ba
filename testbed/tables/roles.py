"""What each column is for: the time, the sensor's id, labels, text or readings. All forms are judged here."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from testbed.errors import RecordingError
from testbed.tables.cells import NUMERIC, Cells, Kind
from testbed.tables.clock import Clock
from testbed.tables.keys import find_key, holds_categories, holds_ids, id_key, key_without_times
from testbed.tables.options import ReadOptions
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.table import Column, Names, Table, name_key
from testbed.tables.time_columns import FEWEST_ROWS, tells_time, time_parts
from testbed.tables.times import instants

LOOK_AHEAD_ROWS = 100_000
_CELLS_TO_JUDGE = 50

_LABEL_NAME = re.compile(
    r"(?:is|has)?(?:labels?|anomaly|anomalous|changepoint|change|changed|fault|faulty|faultnumber|attack|outlier"
    r"|class|target|event|(?:ground)?truth)(?:label|flag)?"
)
_QUIET_LABELS = frozenset(["", "false", "f", "no", "n", "normal", "ok", "none", "nan", "na", "n/a", "quiet"])
_NUMBER_IN_TEXT = re.compile(r"(?<![\w.:/-])[-+]?\d+[.,]\d+(?![.\d])|^[<>~≈]?\s*[-+]?\d+(?:\s|$)")


@dataclass(frozen=True)
class Roles:
    clock: Clock | None
    key: list[int]
    """The columns that name a row's sensor. There are none if a row is a whole slot."""
    measured: list[int]
    others: dict[int, str]
    """What each column holds that holds no readings."""


def find_roles(
    name: str, table: Table, options: ReadOptions, sensors: Sequence[str], remarks: Remarks, *, live: bool
) -> Roles:
    """`sensors` are those that will be asked for, if that is known."""
    names = Names(name, [column.name for column in table.columns])
    parts = time_parts(table.columns, names, options)
    clock = Clock(name, table, parts, options, live=live) if parts else None
    others = dict.fromkeys(parts.values(), "time")
    for at, column in enumerate(table.columns):
        if at not in others and tells_time(table.columns, at):
            others[at] = "time"
        elif at not in others and _is_label(column):
            others[at] = "labels"
    free = [at for at in range(len(table.columns)) if at not in others]
    if options.id_columns is not None:
        key = [names.find(str(column), "--id-column") for column in options.id_columns]
    elif live and any(sensor in names for sensor in sensors):
        key = []
    else:
        key = (_naming(table.columns, sensors) if live else []) or _found_key(
            table, clock, free, remarks, live=live
        )
        if {name_key(table.columns[at].name) for at in key} & set(map(name_key, sensors if key else ())):
            key = []  # Readings that take a few values in turn can look like ids.
    # A column that only rises is probably a time that was not recognised.
    lacks_time = key and not clock and any(_rises(table.columns[at]) for at in free if at not in key)
    if (lacks_time and options.id_columns is None) or set(key) & set(parts.values()):
        raise RecordingError(
            f"{name}: column {table.columns[key[0]].name!r} names each row's sensor, but none gives its "
            "time. Give --time-column; or, if a row is a whole slot, --id-column none."
        )
    if key and not clock:
        remarks.note("There are no times, so a slot is one round of the ids.")
    others |= dict.fromkeys(key, "sensor ids")
    rest = {at: column for at, column in enumerate(table.columns) if at not in others}
    if not live:
        rest |= _looked_ahead(table, rest, Cells(options), with_words=not sensors)
    for at, column in rest.items():
        if role := _role(column, is_alone=len(rest) == 1):
            others[at] = role
            if not sensors:
                _doubt(column, role, remarks)
    if key:  # a scenario has the last word on what is a sensor
        asked = {name_key(sensor.rpartition("/")[2]) for sensor in sensors}
        for at in {*others} - {*key, *parts.values()}:
            if table.columns[at].kind in NUMERIC and name_key(table.columns[at].name) in asked:
                del others[at]
    measured = [at for at in range(len(table.columns)) if at not in others]
    return Roles(clock, key, measured, dict(sorted(others.items())))


def marks_change(label: str) -> bool:
    try:
        return abs(float(label.replace(",", "."))) > 0
    except ValueError:
        return label.casefold() not in _QUIET_LABELS


def _found_key(
    table: Table, clock: Clock | None, free: list[int], remarks: Remarks, *, live: bool
) -> list[int]:
    if clock is None:
        return key_without_times(table.columns, free)
    # Where sensors are numbered in turn, `id` passes for a counter.
    ids = {at for at, column in enumerate(table.columns) if name_key(column.name) == "id"} - {*clock.columns}
    return find_key(table, clock, sorted({*free, *ids}), remarks, live=live)


def _naming(columns: Sequence[Column], sensors: Sequence[str]) -> list[int]:
    """The column whose first cell is the id of one of these sensors. A pipe's first row shows no more."""
    ids = {id_key(sensor.rpartition("/")[0]) for sensor in sensors if "/" in sensor}
    return [at for at, column in enumerate(columns) if ids & set(map(id_key, column.sample[:1]))][:1]


def _rises(column: Column) -> bool:
    steps = np.diff(instants(column.sample)) if column.kind is Kind.NUMBER else np.empty(0)
    return bool((steps >= 0).all() and (steps > 0).any())


def _steps_by_one(column: Column) -> bool:
    if len(cells := column.sample) <= FEWEST_ROWS or not (cells[0].isdecimal() and cells[-1].isdecimal()):
        return False
    return bool(np.mean(np.diff(instants(cells)) == 1) > 0.95)


def _is_label(column: Column) -> bool:
    """By its name, unless it holds fractions: a `target` or a `change` may well be measured."""
    return _LABEL_NAME.fullmatch(name_key(column.name)) is not None and holds_categories(column)


def _role(column: Column, *, is_alone: bool) -> str | None:
    if column.kind is Kind.EMPTY:
        return None if column.named else "empty"
    if column.kind in NUMERIC:
        return "ids" if holds_ids(column) or (_steps_by_one(column) and not is_alone) else None
    return "text"


def _doubt(column: Column, role: str, remarks: Remarks) -> None:
    """No column of numbers is left out in silence."""
    if role == "ids":
        remarks.doubts.append(
            f"Column {column.name!r} was taken for ids or row numbers, and left out. If it names each "
            "row's sensor, give --id-column; if it holds readings, --column."
        )
    elif numbers := _with_numbers(column.sample):
        word = next((cell for cell in column.sample if cell and cell not in numbers), None)
        cure = (
            f"If {quoted(word)} means no reading, give it to --missing"
            if word
            else "Check --separator and --time-format"
        )
        remarks.doubts.append(
            f"Column {column.name!r} was left out as text, but holds numbers such as {quoted(numbers[0])}. "
            f"{cure}, or export bare numbers."
        )


def _with_numbers(cells: Sequence[str]) -> list[str]:
    """Those with a plain number in them; or all, if only their digits differ, as in T18 and T19."""
    shapes = {re.sub(r"0x[\da-fA-F]+|[\d.,-]+", "0", cell[:200]) for cell in cells if cell}
    is_one_shape = len(shapes) <= 2 and len(set(cells)) > 10
    return [cell for cell in cells if (cell and is_one_shape) or _NUMBER_IN_TEXT.search(cell[:200])]


def _looked_ahead(
    table: Table, columns: dict[int, Column], cells: Cells, *, with_words: bool
) -> dict[int, Column]:
    """Columns that start empty, as their later cells show them; and text with the numbers that come later."""
    kinds = (Kind.EMPTY, Kind.WORD) if with_words else (Kind.EMPTY,)
    later: dict[int, list[str]] = {at: [] for at, column in columns.items() if column.kind in kinds}
    rows = 0
    with suppress(RecordingError):  # a bad row is reported when its turn comes
        for block in table.blocks([], list(later)) if later else ():
            for (at, found), texts in zip(later.items(), block.texts, strict=True):
                if len(found) < _CELLS_TO_JUDGE and columns[at].kind is Kind.WORD:
                    found += [cell for cell in dict.fromkeys(texts) if _NUMBER_IN_TEXT.fullmatch(cell[:200])]
                elif len(found) < _CELLS_TO_JUDGE:
                    found += [cell for cell in dict.fromkeys(texts) if cells.kind(cell) is not Kind.EMPTY]
            rows += len(block.numbers)
            if rows >= LOOK_AHEAD_ROWS or min(map(len, later.values())) >= _CELLS_TO_JUDGE:
                break

    def judged(column: Column, found: list[str]) -> Column:
        kind = cells.column_kind(found) if column.kind is Kind.EMPTY else column.kind
        return replace(column, kind=kind, sample=[*column.sample, *found])

    return {at: judged(columns[at], found[:_CELLS_TO_JUDGE]) for at, found in later.items()}
