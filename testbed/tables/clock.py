"""Each row's time, as the file spells it and in seconds."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache

import numpy as np

from testbed.core.arrays import Floats
from testbed.errors import RecordingError
from testbed.tables.cells import Kind
from testbed.tables.options import DATE_ORDERS, ReadOptions
from testbed.tables.remarks import quoted
from testbed.tables.table import Table, name_key
from testbed.tables.time_columns import Parts, counts_rows, packed_pattern
from testbed.tables.times import (
    ANY_YEAR,
    DAY,
    HOUR,
    MONTHS,
    epoch_unit,
    full_year,
    instants,
    parts_of,
    unclear_date,
    zone_offset,
)

_UNITS = {
    r"ms|msec|millis|milliseconds": 1e-3,
    r"[uμ]s|micros|microseconds": 1e-6,
    r"ns": 1e-9,
    r"min|minutes": 60.0,
    r"h|hours": HOUR,
    r"d|days": DAY,
}
_SPREADSHEET_EPOCH = 25_569
"""The days from the spreadsheets' day 0 to 1970."""
_DAY_PARTS = ("year", "month", "day", "day of year")
_CLOCK_PARTS = ("hour", "minute", "second")


class Clock:
    """Reads the cells of `columns`. How to read them is settled once, from the first rows."""

    def __init__(self, name: str, table: Table, parts: Parts, options: ReadOptions, *, live: bool) -> None:
        self._name, self._parts, self._pattern = name, list(parts), options.time_format
        self.columns = list(parts.values())
        first = table.columns[self.columns[0]]
        self._sample = [list(table.columns[at].sample) for at in self.columns]
        stamps = list(filter(None, self._stamps(self._sample)))
        self._day_first, self._scale, self._origin = options.dates != "month-first", 1.0, 0.0
        self._packs_seconds = "clock" in parts and any(
            len(cell) > 4 for cell in table.columns[parts["clock"]].sample
        )
        self.dates = options.dates
        """The order of day and month, if it is stated or the file proves it."""
        self._unclear: str | None = None
        if self._pattern:
            self._check_pattern(stamps)
        elif self._parts == ["stamp"] and stamps and not parts_of(stamps[0]):
            self._pattern = packed_pattern(stamps)
            self._scale, self._origin = (1.0, 0.0) if self._pattern else _number_scale(first.name, stamps)
        elif self.dates is None and (unclear := next(filter(None, map(unclear_date, stamps)), None)):
            self._unclear = unclear
            self._settle_dates(iter([self._sample[0]]) if live else self._first_columns(table), live=live)
        self.in_seconds = not counts_rows(first) or len(parts) > 1 or options.time_column is not None
        """False for a row number."""
        self.lacks_unit = self._parts == ["stamp"] and first.kind is Kind.NUMBER and not self._pattern
        """Whether the times are numbers that were taken for seconds, for want of a sign."""
        self.lacks_unit &= self._scale == 1 and not epoch_unit(float(instants(stamps[:1] or ["0"])[0]))
        self.sample = self.read(self._sample)[1]
        """The first rows' times."""
        self.cycle, self.is_local = self._shape(stamps[0] if stamps else "")
        """After how long the clock starts again, if it does; and whether daylight saving can move it."""

    def read(self, texts: Sequence[list[str]]) -> tuple[list[str], Floats]:
        """The rows' stamps, and their values with NaN for those that cannot be read."""
        stamps, cells = self._stamps(texts), dict(zip(self._parts, texts, strict=True))
        moments = self._moments(stamps, cells)
        if self._unclear and np.isnan(moments).any():  # a pipe's dates have only now shown their order
            self._settle_dates(iter([texts[0]]), live=True)
            moments = self._moments(stamps, cells)
        if "zone" in cells:
            moments -= [zone_offset(*pair) for pair in zip(cells["zone"], moments.tolist(), strict=True)]
        moments[np.isinf(moments)] = np.nan
        return stamps, moments

    def require_order(self) -> None:
        """For a use in which the times place the rows."""
        if self._unclear:
            raise RecordingError(
                f"{self._name}: dates such as {quoted(self._unclear)} can be put in order two ways. "
                "Give --dates day-first or --dates month-first."
            )

    def _stamps(self, texts: Sequence[list[str]]) -> list[str]:
        cells = dict(zip(self._parts, texts, strict=True))
        cells.pop("zone", None)
        if not cells.keys().isdisjoint(_DAY_PARTS):
            cells = {"date": _spell(_calendar_date, cells, _DAY_PARTS)} | cells
        if "hour" in cells:
            cells["clock"] = _spell(_clock_time, cells, _CLOCK_PARTS)
        shown = [cells[part] for part in cells if part.startswith(("stamp", "date", "clock"))]
        shown += [cells["half"]] if "half" in cells else []
        return shown[0] if len(shown) == 1 else [" ".join(row).strip() for row in zip(*shown, strict=True)]

    def _moments(self, stamps: list[str], cells: dict[str, list[str]]) -> Floats:
        if "stamp" in cells:
            values = instants(stamps, day_first=self._day_first, pattern=self._pattern)
            return (values - self._origin) * self._scale
        moments = np.zeros(len(stamps))
        if "date" in cells:
            moments += instants(list(map(_unpacked_date, cells["date"])), day_first=self._day_first)
        elif not cells.keys().isdisjoint(_DAY_PARTS):
            moments += instants(_spell(_calendar_date, cells, _DAY_PARTS))
        if "hour" in cells or "clock" in cells:
            clocks = cells.get("clock") or _spell(_clock_time, cells, _CLOCK_PARTS)
            pairs = zip(clocks, cells.get("half") or [""] * len(clocks), strict=True)
            moments += instants([_with_colons(text, self._packs_seconds) + half for text, half in pairs])
        return moments + instants(cells["millisecond"]) / 1e3 if "millisecond" in cells else moments

    def _check_pattern(self, stamps: list[str]) -> None:
        if stamps and np.isnan(instants(stamps, pattern=self._pattern)).all():
            raise RecordingError(
                f"{self._name}: --time-format {self._pattern!r} does not read {quoted(stamps[0])}. "
                "Correct the pattern, or give --time-column."
            )

    def _first_columns(self, table: Table) -> Iterator[list[str]]:
        with suppress(RecordingError):  # a bad row is reported when its turn comes
            for block in table.blocks([], self.columns[:1]):
                yield block.texts[0]

    def _settle_dates(self, batches: Iterator[list[str]], *, live: bool) -> None:
        """By a day over 12; or else by the shorter span, which will do if both orders sort alike."""
        dates: set[str] = set()
        for cells in batches:
            dates.update(filter(None, map(unclear_date, set(cells))))
            by_day, by_month = (instants(sorted(dates), day_first=order) for order in (True, False))
            if (lead := np.isnan(by_month).sum() - np.isnan(by_day).sum()) != 0:
                self._day_first, self._unclear = bool(lead > 0), None
                self.dates = DATE_ORDERS[not self._day_first]
                return
        if dates:
            self._day_first = not np.ptp(by_day) > np.ptp(by_month)
            if not live and (by_day.argsort(kind="stable") == by_month.argsort(kind="stable")).all():
                self._unclear = None

    def _shape(self, stamp: str) -> tuple[float | None, bool]:
        if self._pattern:
            has_day, has_year = (bool(re.search(f"%[{codes}cx]", self._pattern)) for codes in ("dj", "YyG"))
            has_zone = bool(re.search("%[zZ]", self._pattern))
        elif "stamp" not in self._parts:
            has_year = "date" in self._parts or "year" in self._parts
            has_day, has_zone = has_year or not set(self._parts).isdisjoint(_DAY_PARTS), False
        elif match := parts_of(stamp):
            day = match["date"] or match["late_date"] or ""
            has_day, has_zone = bool(day), bool(match["zone"] or match["sign"])
            has_year = bool(match["year"]) or not re.fullmatch(r"[A-Za-z.]+ +\d\d?", day)
        else:
            return None, False
        if not has_year:
            return 366 * DAY if has_day else DAY, False
        return 36_525 * DAY, not has_zone and "zone" not in self._parts


def _number_scale(name: str, cells: list[str]) -> tuple[float, float]:
    """The seconds in one unit of a column of numbers, and its value at the start of 1970."""
    first = float(instants(cells[:1])[0])
    if unit := epoch_unit(first):
        return unit, 0.0
    for spelling, seconds in _UNITS.items():
        if re.search(rf"(?:^|[\W_]|time)(?:{spelling})\W*$", name.casefold()):
            return seconds, 0.0
    has_fractions = any(re.search(r"[.,]\d{4}", cell) for cell in cells)
    if 30_000 < first < 60_000 and ("date" in name_key(name) or has_fractions):
        return DAY, _SPREADSHEET_EPOCH
    return 1.0, 0.0


def _spell(spell: Callable[..., str], cells: dict[str, list[str]], parts: Sequence[str]) -> list[str]:
    rows = len(next(iter(cells.values())))
    return list(map(spell, *(cells.get(part, [None] * rows) for part in parts)))


@lru_cache(maxsize=64)
def _calendar_date(year: str | None, month: str | None, day: str | None, day_of_year: str | None) -> str:
    try:
        number = ANY_YEAR if year is None else full_year(int(float(year)))
        if month is None or (day is None and day_of_year is not None):
            return str(date(number, 1, 1) + timedelta(float(day_of_year or day or "") - 1))
        in_year = MONTHS.index(month[:3].lower()) + 1 if month[:1].isalpha() else int(float(month))
        return str(date(number, in_year, 1 if day is None else int(float(day))))
    except (ValueError, OverflowError):
        return ""


def _clock_time(hour: str, minute: str | None, second: str | None) -> str:
    if not hour:
        return ""
    parts = (hour, minute or "0") if second is None else (hour, minute or "0", second.replace(",", "."))
    return ":".join(re.sub(r"^\d\b", r"0\g<0>", part.removesuffix(".0")) for part in parts)


@lru_cache(maxsize=64)
def _unpacked_date(text: str) -> str:
    return f"{text[:4]}-{text[4:6]}-{text[6:]}" if text.isdecimal() else text


def _with_colons(clock: str, packs_seconds: bool) -> str:
    """07.30, 07h30 and 730 as 07:30."""
    if clock.isdecimal():
        return ":".join(re.findall("..", clock.zfill(6 if packs_seconds else 4)))
    return clock if ":" in clock else re.sub("[.h]", ":", clock, count=2)
