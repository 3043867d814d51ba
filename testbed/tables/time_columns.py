"""Which columns tell a row's time, and what each of them tells."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from testbed.tables.cells import NUMERIC, Kind
from testbed.tables.options import NO_COLUMN, ReadOptions
from testbed.tables.table import Column, Names, name_key
from testbed.tables.times import DAY, MONTHS, ZONE, epoch_unit, instants, parts_of

Parts: TypeAlias = dict[str, int]
"""Positions of columns, by what they hold: a whole `stamp`; or `date`, `clock`, `year`, `hour` and so on."""

FEWEST_ROWS = 20
"""With fewer, a column's shape alone proves nothing."""

_UNIT = r"(?:[\[(/]?(?:[mnuμ]?s|m?secs?|(?:milli|micro)?seconds|min|minutes|h|hours|utc)[\])]?)?"
_TIME_NAME = re.compile(rf"(?:(?:date|unix|epoch|elapsed)?time(?:stamp)?|date|epoch|zeit){_UNIT}")
# These could also name a reading (T, a temperature), so the column must tick like a clock as well.
_TICKS_NAME = re.compile(rf"(?:t|ts|elapsed|millis|micros|xvalue|.*time(?:stamp|start|end)?|.*date)?{_UNIT}")
_COUNTER_NAME = re.compile(
    r"(?:k|n|i|id|idx|index|row|slot|step|tick|seq|sequence|sample|reading|cycle|frame|day|unnamed:0"
    rf"|#|no\.?|nr\.?|rec|record|scan|line|entry|packet|fcnt|counter)(?:id|no\.?|num|number|#)?{_UNIT}"
)
_CALENDAR = {
    "year": ("year|yr|yy|yyyy|jahr|année|año", 0, 2200),
    "month": ("month|mon?|mm|mnth|monat|mois|mes", 1, 12),
    "day": ("day|dy|dd|dom|dayofmonth|tag|jour|d[ií]a", 1, 31),
    "day of year": ("doy|jday|julianday|dayofyear|yday|day", 1, 366),
    "hour": ("hour|hr|hh|hourofday|stunde|heure|hora", 0, 24),
    "minute": ("minute|min|mn|mm|mi|minuto", 0, 59),
    "second": ("seconds?|sec|ss|sekunde", 0, 61),
    "millisecond": ("ms|msec|millis|milliseconds?", 0, 999),
    "week": ("week|weekofyear|weekday|dayofweek|dow|quarter", 0, 53),
}
_CALENDAR_NAME = re.compile(rf"#?({'|'.join(names for names, _, _ in _CALENDAR.values())})(?:[(\[].*|utc)?")
_PLAINLY_CALENDAR = re.compile(r"year|month|day|hour|minute|doy|jday|julianday|(?:day|hour)of.*|week.*|dow")
_CLOCK_NAME = re.compile(
    r"(?:time|hhmm(?:ss)?|hrmn|hourminute|zeit|uhrzeit|heure|hora|tid|aika|ora)\W*(?:utc|\w?st)?\W*"
)
_BARE_CLOCK = re.compile(r"(?:[01]?\d|2[0-4])[.h][0-5]\d(?:\.[0-5]\d(?:[.,]\d+)?)?")
_PACKED_CLOCK = re.compile(r"(?:[01]?\d|2[0-4])?(?:[0-5]\d){1,2}|\d")


def is_time_name(name: str) -> bool:
    key = name_key(name)
    return bool(key) and any(names.fullmatch(key) for names in (_TIME_NAME, _TICKS_NAME, _COUNTER_NAME))


def counts_rows(column: Column) -> bool:
    """Whether a column's steps are rows, not seconds."""
    return column.kind is Kind.NUMBER and bool(_COUNTER_NAME.fullmatch(name_key(column.name)))


def time_parts(columns: Sequence[Column], names: Names, options: ReadOptions) -> Parts:
    """The columns that make up a row's time. With --time-format they are joined by spaces, in order."""
    if (stated := options.time_column) == NO_COLUMN:
        return {}
    if stated is not None:
        given = [stated] if stated in names else stated.split(",")
        chosen = [names.find(name.strip(), "--time-column") for name in given]
        spread = {} if options.time_format else _spread(columns, chosen)
        return spread if len(spread) == len(chosen) > 1 else _joined(chosen)
    if options.time_format:
        return _joined(_matching(columns, options.time_format))
    spread, whole = _spread(columns, range(len(columns))), _whole(columns)
    if spread and (whole is None or whole in spread.values() or not _is_full_stamp(columns[whole])):
        return spread | _beside(columns, spread)
    return {} if whole is None else {"stamp": whole} | _beside(columns, {"stamp": whole})


def tells_time(columns: Sequence[Column], at: int) -> bool:
    """Whether a column is a time, a row number or a part of the calendar, be it the one in use or not."""
    column = columns[at]
    is_calendar = _PLAINLY_CALENDAR.fullmatch(name_key(column.name)) and _calendar_part(column, {})
    return column.kind is Kind.TIME or bool(is_calendar) or _is_counter(columns, at)


def cells_of(column: Column) -> list[str]:
    return [cell for cell in column.sample if cell]


def packed_pattern(cells: Sequence[str]) -> str | None:
    """The pattern of dates written as one number, such as 202505120700."""
    if not cells or not all(re.fullmatch(r"(?:19|20)\d{6}(?:\d\d){0,3}", cell) for cell in cells):
        return None
    pattern = "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
    return pattern if np.isfinite(instants(cells, pattern=pattern)).all() else None


def _joined(chosen: Sequence[int]) -> Parts:
    return {"stamp" + "+" * count: at for count, at in enumerate(chosen)}


def _matching(columns: Sequence[Column], pattern: str) -> list[int]:
    """The first neighbours that the pattern reads; or else the likeliest column, for the error to show."""
    for width in range(1, pattern.count(" ") + 2):
        for first in range(min(len(columns) - width + 1, 50)):
            rows = zip(*(column.sample[:9] for column in columns[first : first + width]), strict=True)
            if np.isfinite(instants(list(map(" ".join, rows)), pattern=pattern)).mean() > 0.5:
                return list(range(first, first + width))
    return [_whole(columns) or 0]


def _whole(columns: Sequence[Column]) -> int | None:
    """The one column that tells the time best: not the start of the export, nor the day alone."""
    stamped = [at for at, column in enumerate(columns) if column.kind is Kind.TIME]
    named = [at for at, column in enumerate(columns) if _TIME_NAME.fullmatch(name_key(column.name))]
    counters = [at for at in range(len(columns)) if _is_counter(columns, at)]
    clocks = [at for at in counters if columns[at].named and not counts_rows(columns[at])]
    if not (found := list(dict.fromkeys(stamped + named + clocks))):
        return counters[0] if counters else None
    distinct = {at: len(set(cells_of(columns[at]))) for at in found}
    if max(distinct.values()) <= 1:
        return min(found, key=lambda at: bool(re.search("start|stop|end", columns[at].name.lower())))
    varying = [at for at in found if distinct[at] > 1]
    return max(varying, key=distinct.__getitem__) if _is_date(columns[varying[0]]) else varying[0]


def _is_counter(columns: Sequence[Column], at: int) -> bool:
    """Whether a column of numbers is a row number or a time, by its name and its even steps."""
    column = columns[at]
    if column.kind not in NUMERIC:
        return False
    key, is_first = name_key(column.name), at == 0 and not column.named and len(columns) > 1
    if _TIME_NAME.fullmatch(key):
        return True
    is_named = column.named and is_time_name(column.name)
    cells = cells_of(column) if is_named or is_first or len(columns) < 50 else []
    if not cells or not (is_named or is_first or re.match(r"[12]\d{7}", cells[0])):
        return False
    values = instants(cells)
    if not len(values := values[np.isfinite(values)]):
        return False
    steps = np.diff(values)
    rises = steps[steps != 0]
    is_date = all(map(epoch_unit, values.tolist())) or bool(packed_pattern(cells))
    if is_date and (is_named or (is_first and (rises > 0).sum() >= 0.9 * len(rises))):
        return True
    is_index = is_first and columns[-1].named
    if not (is_named or is_index) and (len(rises) < FEWEST_ROWS or not (is_date or is_first)):
        return False
    if not len(rises):  # one row so far, or one time
        return at == 0 and values[0] in (0, 1) and key != "id"
    if column.name in ("t", "ts", "millis") and len(rises) >= FEWEST_ROWS and (rises > 0).mean() > 0.95:
        return True
    usual = np.median(rises)
    is_even = np.mean(np.abs(rises - usual) < 0.2 * abs(usual)) >= 0.7
    # A slow, coarse reading also moves by even steps, but it goes both ways.
    return bool(is_even and (usual > 0 or is_date or (len(rises) >= FEWEST_ROWS and (steps < 0).all())))


def _is_full_stamp(column: Column) -> bool:
    match = column.kind is Kind.TIME and parts_of(cells_of(column)[0]) if cells_of(column) else None
    return bool(match and match["date"] and match["hour"] and len(set(column.sample)) > 1)


def _is_date(column: Column) -> bool:
    """Whether a column holds days, with no clock time but midnight."""
    cells = list(dict.fromkeys(cells_of(column)))
    if column.kind is Kind.NUMBER:
        return bool(re.search("dat[eu]|ymd|mmdd", column.name.lower())) and packed_pattern(cells) == "%Y%m%d"
    if column.kind is not Kind.TIME or _is_clock(column):
        return False
    return bool(cells) and not (np.nan_to_num(instants(cells)) % DAY).any()


def _is_clock(column: Column, *, beside_date: bool = False) -> bool:
    is_named = bool(_CLOCK_NAME.fullmatch(name_key(column.name)))
    if not (column.kind is Kind.TIME or (is_named and beside_date)) or not (cells := cells_of(column)):
        return False
    if any(re.fullmatch(r"\d+:[^/]*", cell) and not re.search(r"\d{4}-|\.\d+\.", cell) for cell in cells):
        return True
    if all(map(_BARE_CLOCK.fullmatch, cells)):  # 07.05.10 could be a date too
        return is_named or bool(np.isnan(instants(cells)).any())
    return is_named and all(map(_PACKED_CLOCK.fullmatch, cells))


def _calendar_part(column: Column, taken: Parts) -> str | None:
    if not (match := _CALENDAR_NAME.fullmatch(name_key(column.name))):
        return None
    key = match[1]
    for part, (names, _, _) in _CALENDAR.items():
        is_minute = part == "month" and key == "mm" and "hour" in taken
        if part not in taken and not is_minute and re.fullmatch(names, key) and _could_be(part, column):
            return part
    return None


def _could_be(part: str, column: Column) -> bool:
    _, least, most = _CALENDAR[part]
    cells = set(cells_of(column))
    if part == "month" and cells and all(cell[:3].lower() in MONTHS for cell in cells):
        return True
    values = instants(list(cells))
    is_whole = part == "second" or not (values % 1).any()
    return bool(cells) and is_whole and bool(((least <= values) & (values <= most)).all())


def _spread(columns: Sequence[Column], among: Sequence[int]) -> Parts:
    """The parts of a time that takes several columns, or a clock time alone."""
    parts: Parts = {}
    for at in among:
        if columns[at].named and (part := _calendar_part(columns[at], parts)):
            parts[part] = at
    parts = parts or _unnamed_calendar(columns)
    day = {part: at for part, at in parts.items() if part in ("year", "month", "day", "day of year")}
    dates = [at for at in among if _is_date(columns[at])]
    if dates:
        day = {"date": dates[0]}
    elif "month" in day and "day" in day:
        day.pop("day of year", None)
    clocks = [at for at in among if _is_clock(columns[at], beside_date=bool(dates) or len(day) > 1)]
    clock = {"clock": clocks[0]} if clocks else {}
    for part in () if clocks else ("hour", "minute", "second"):
        if part not in parts:
            break
        clock[part] = parts[part]
    if ("second" in clock or clocks) and "millisecond" in parts:
        clock["millisecond"] = parts["millisecond"]
    if clock and not dates and day.keys().isdisjoint(("day", "day of year")):
        day = {}
    return day | clock if len(day | clock) > 1 or clocks else {}


def _unnamed_calendar(columns: Sequence[Column]) -> Parts:
    """Without a header: a year, a month, a day and so on, for as long as they are needed to rise."""
    if columns[0].named or not all(re.fullmatch(r"(?:19|20)\d\d", cell) for cell in columns[0].sample):
        return {}
    parts: Parts = {}
    for at, part in enumerate(("year", "month", "day", "hour", "minute", "second")[: len(columns) - 1]):
        if not _could_be(part, columns[at]) or not all(map(str.isdecimal, columns[at].sample)):
            break
        rows = [tuple(map(int, row)) for row in zip(*(c.sample for c in columns[: at + 1]), strict=True)]
        if rows != sorted(rows) or (at > 2 and len({row[:-1] for row in rows}) == len(rows) and rows[0][-1]):
            break
        parts[part] = at
    return parts if len(parts) > 2 else {}


def _beside(columns: Sequence[Column], parts: Parts) -> Parts:
    """AM or PM, and the zone's name, where they have a column of their own after the time's."""
    found: Parts = {}
    for at in range(max(parts.values()) + 1, min(max(parts.values()) + 3, len(columns))):
        for part, pattern in (("half", "[AaPp][Mm]"), ("zone", ZONE)):
            cells = set(cells_of(columns[at]))
            if cells and all(re.fullmatch(pattern, cell) for cell in cells):
                found[part] = at
    return found
