"""Which columns hold the time, the sensor's id and labels, rather than readings."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from testbed.tables.cells import Kind
from testbed.tables.options import NO_COLUMN, ReadOptions
from testbed.tables.table import Column, Names, Table, name_key
from testbed.tables.times import instants

_UNIT = r"(?:[\[(]?(?:[mnu]?s|secs?|seconds|min|minutes|h|hours|utc)[\])]?)?"
_TIME_NAME = re.compile(rf"(?:(?:date|unix|epoch|elapsed)?time(?:stamp)?|date|epoch|zeit){_UNIT}")
# These could also name a reading (T, a temperature), so the column must tick like a clock as well.
_COUNTER_NAME = re.compile(
    rf"(?:t|ts|k|n|i|id|idx|index|row|slot|step|tick|seq|sequence|sample|reading|cycle|frame|day|elapsed|unnamed:0)?{_UNIT}"
)
_ID_NAME = re.compile(
    r"(?:sensor|mote|node|device|station|channel|tag|probe|meter|variable|metric|signal)(?:id|name|no)?|id|name"
)
_LABEL_NAME = re.compile(
    r"(?:is|has)?(?:labels?|anomaly|anomalous|changepoint|change|changed|fault|faulty|faultnumber|attack|outlier"
    r"|class|target|event|(?:ground)?truth)(?:label|flag)?"
)
_QUIET_LABELS = frozenset(["", "false", "f", "no", "n", "normal", "ok", "none", "nan", "na", "n/a", "quiet"])


def is_time_name(name: str) -> bool:
    key = name_key(name)
    return bool(key and (_TIME_NAME.fullmatch(key) or _COUNTER_NAME.fullmatch(key)))


def is_label(column: Column) -> bool:
    """By its name, unless it holds fractions: a `target` or a `change` may well be measured."""
    return _LABEL_NAME.fullmatch(name_key(column.name)) is not None and _holds_categories(column)


def marks_change(label: str) -> bool:
    try:
        return abs(float(label.replace(",", "."))) > 0
    except ValueError:
        return label.casefold() not in _QUIET_LABELS


def sensor_id(cell: str) -> str:
    """Spreadsheets and pandas turn mote 1 into 1.0."""
    return cell[:-2] if cell.endswith((".0", ",0")) and cell[:-2].isdigit() else cell


def id_key(cell: str) -> str:
    """What the spellings of one id have in common."""
    return " ".join(unicodedata.normalize("NFKC", sensor_id(cell)).casefold().split()).rstrip(".")


def joined_times(texts: Sequence[list[str]]) -> list[str]:
    """Each row's time, from one column or from a date column and a clock column."""
    return texts[0] if len(texts) == 1 else [" ".join(parts).strip() for parts in zip(*texts, strict=True)]


def time_columns(columns: Sequence[Column], names: Names, options: ReadOptions) -> list[int]:
    if options.time_column is not None:
        return [] if options.time_column == NO_COLUMN else [names.find(options.time_column, "--time-column")]
    stamped = [at for at, column in enumerate(columns) if column.kind is Kind.TIME]
    dates = [at for at in stamped if not any(":" in cell for cell in columns[at].sample)]
    clocks = [at for at in stamped if any(re.match(r"\d+:", cell) for cell in columns[at].sample)]
    if dates and clocks:
        return [dates[0], clocks[0]]
    named = [at for at, column in enumerate(columns) if _TIME_NAME.fullmatch(name_key(column.name))]
    return (stamped or named or [at for at in range(len(columns)) if is_counter(columns, at)])[:1]


def is_counter(columns: Sequence[Column], at: int) -> bool:
    """Whether a column is a row number or a time, by its name and its even steps."""
    column = columns[at]
    is_index = at == 0 and not column.named and columns[-1].named
    if column.kind is not Kind.NUMBER or not (is_index or (column.named and is_time_name(column.name))):
        return False
    if _TIME_NAME.fullmatch(name_key(column.name)):
        return True
    values = instants(column.sample, day_first=True)
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises = steps[steps != 0]
    if not len(rises):  # one row so far, or one time
        return at == 0 and len(values) > 0 and values[0] in (0, 1) and name_key(column.name) != "id"
    usual = np.median(rises)
    return bool(usual > 0 and np.mean(np.abs(rises - usual) < 0.2 * usual) >= 0.7)


def id_column(
    table: Table, names: Names, times: list[int], options: ReadOptions, *, live: bool
) -> int | None:
    """The column that names each row's sensor, if the file has a row per sensor and time."""
    if options.id_column is not None:
        return None if options.id_column == NO_COLUMN else names.find(str(options.id_column), "--id-column")
    columns = table.columns
    if not times:
        return next((at for at, column in enumerate(columns) if _is_plainly_ids(column)), None)
    measured = {at for at, column in enumerate(columns) if column.kind is Kind.NUMBER} - set(times)
    candidates = [
        at
        for at, column in enumerate(columns)
        if at not in times and measured - {at} and _could_be_id(column)
    ]
    candidates.sort(key=lambda at: not _ID_NAME.fullmatch(name_key(columns[at].name)))
    return next((at for at in candidates[:3] if _tells_sensors_apart(table, at, times, live=live)), None)


def _holds_categories(column: Column) -> bool:
    whole = all(sensor_id(cell).lstrip("-").isdigit() for cell in column.sample if cell[-1:].isdigit())
    return column.kind is Kind.WORD or whole


def _could_be_id(column: Column) -> bool:
    if column.kind is Kind.WORD:
        return not is_label(column)
    key = name_key(column.name)
    named = _ID_NAME.fullmatch(key) or re.search(r"(?:[\W_][iI]|[a-z]I)[dD]$", column.name)
    return column.kind is Kind.NUMBER and bool(named) and _holds_categories(column)


def _is_plainly_ids(column: Column) -> bool:
    """Enough to stop a file without times from being read as one sensor's, with several mixed in."""
    key = name_key(column.name)
    named = _ID_NAME.fullmatch(key) and (column.kind is Kind.WORD or key.endswith("id"))
    return bool(named) and 2 <= len(set(filter(None, column.sample))) <= len(column.sample) / 2


def _tells_sensors_apart(table: Table, at: int, times: list[int], *, live: bool) -> bool:
    column = table.columns[at]
    stamps = joined_times([list(table.columns[time].sample) for time in times])
    rows = [(stamp, cell) for stamp, cell in zip(stamps, column.sample, strict=True) if stamp and cell]
    ids = [cell for _, cell in rows]
    named = _ID_NAME.fullmatch(name_key(column.name)) is not None
    if len(set(ids)) <= 1:
        return named if live else _restarts_time(table, at, times, named=named)
    if len({stamp for stamp, _ in rows}) <= 0.75 * len(rows):
        # Times repeat. An id tells the rows of one time apart; so would a serial number, but it never recurs.
        return len(set(rows)) >= 0.9 * len(rows) and (named or len(set(ids)) < len(ids))
    # Each sensor keeps its own clock, or the file is sorted by sensor.
    in_runs = sum(before != after for before, after in pairwise(ids)) == len(set(ids)) - 1
    return named and len(set(ids)) <= len(ids) / 2 and (column.kind is Kind.WORD or in_runs)


def _restarts_time(table: Table, at: int, times: list[int], *, named: bool) -> bool:
    """For a column that is constant so far: does the clock start again where it first changes?"""
    first_id = last_time = ""
    for block in table.blocks([], [at, *times]):
        for cell, stamp in zip(block.texts[0], joined_times(block.texts[1:]), strict=True):
            if not cell or not stamp:
                continue
            if first_id and cell != first_id:
                before, after = instants([last_time, stamp], day_first=True)
                return named or bool(after < before)
            first_id, last_time = cell, stamp
    return False
