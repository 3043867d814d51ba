"""Timestamps: recognising them, and their value in seconds. One without a zone is taken as UTC."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from math import nan
from zoneinfo import ZoneInfo

import numpy as np

from testbed.core.arrays import Floats

HOUR, DAY = 3_600.0, 86_400.0
EPOCH = datetime(1970, 1, 1)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ANY_YEAR = 2000
"""For dates without a year. It has a 29 February."""

_ZONES = {
    name: hours
    for hours, names in {
        -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT", -4: "AST EDT",
        -3.5: "NST", -3: "ADT BRT ART", -2.5: "NDT", 0: "Z UT UTC GMT WET", 1: "CET MEZ BST WEST WAT",
        2: "CEST MESZ EET SAST CAT", 3: "EEST MSK EAT", 5: "PKT", 5.5: "IST", 7: "ICT WIB",
        8: "AWST HKT SGT PHT", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip
_REGIONS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US"
ZONE = rf"(?:{'|'.join(sorted(_ZONES, key=len, reverse=True))})\b|(?-i:(?:{_REGIONS})/[\w/+-]+)"

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    rf"\d{{4}}[-/.](?:\d\d?|{_MONTH})[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|\d\d?\.?[-/ ]?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d)|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?,?[- ]\d{{4}}"
)
_DATE_BEFORE_CLOCK = rf"(?:19|20)\d{{6}}(?=[t_ -]\d)|{_MONTH} {{1,2}}\d\d?(?= \d\d?:)"
# After a date, a clock may be 07.00, 07h00, 07-00-00 or 070000 as well.
_MARK = r"(?(date)(?:[:.h-]|(?<=\D\d\d)(?=\d{4})|(?<=[t_]\d\d))|:)"
_CLOCK = (
    rf"(?P<hour>\d{{1,3}}?){_MARK}(?P<minute>[0-5]\d)"
    r"(?:(?:(?<=:\d\d):|(?<!:\d\d)[.m-]?)(?P<second>[0-6]\d(?:[.,:]\d+)?))?(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hour>\d\d|(?<=[ct][+-])\d):?(?P<zone_minute>\d\d)?)?"
    rf"(?: ?\[?(?P<zone>{ZONE})\]?| \([a-z ]{{3,40}}\))?"
)
STAMP = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
    rf"(?=\w)(?P<date>{_DATE}|{_DATE_BEFORE_CLOCK})?"
    rf"(?:(?(date)(?:[t_:-]|,? {{1,3}}(?:at |- )?)){_CLOCK}"
    rf"(?(date)(?: (?P<year>(?<=[a-z\d] )(?:19|20)\d\d$))?|(?:,? (?P<late_date>{_DATE}))?)|(?(date)|(?!)))"
)
"""A pattern for a date, a clock time or both, to be matched whatever the case."""
_TIME = re.compile(STAMP, re.IGNORECASE)


def parts_of(cell: str) -> re.Match[str] | None:
    """A timestamp's `date`, `hour`, `zone` and so on."""
    return _TIME.fullmatch(cell) if len(cell) < 100 else None


def instants(texts: Sequence[str], *, day_first: bool = True, pattern: str | None = None) -> Floats:
    """Seconds for dates and clock times, a number's own value, and NaN for anything else."""
    if pattern is not None:
        return np.array([_by_pattern(text, pattern) for text in texts])
    with suppress(ValueError):
        return np.fromiter(map(float, texts), float, len(texts))
    with suppress(ValueError, TypeError):
        return np.array([(moment - EPOCH).total_seconds() for moment in map(datetime.fromisoformat, texts)])
    return np.array([_instant(text, day_first) for text in texts])


def epoch_unit(number: float) -> float | None:
    """The seconds in one unit, if this could be a time from 2001 to 2065 in s, ms, µs or ns since 1970."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= number * unit < 3e9), None)


def unclear_date(text: str) -> str | None:
    """The date in a timestamp, if its day and month could be taken for each other."""
    match = re.search(r"(?:^| )(\d\d?[-/]\d\d?[-/]\d+)", text)
    return match[1] if match and not re.match(r"\d{4}\D", text) else None


def full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 50 else 1900)


@lru_cache(maxsize=64)
def _by_pattern(text: str, pattern: str) -> float:
    zone = None
    if pattern.endswith("%Z") and (named := re.search(rf"(?:{ZONE})$", text)):  # strptime knows only UTC
        text, pattern, zone = text[: named.start()], pattern[:-2], named[0]
    if not re.search("%[YyGcx]", pattern):
        dated = re.search("%[dj]", pattern)
        text, pattern = f"{ANY_YEAR if dated else 1970}|{text}", f"%Y|{pattern}"
    try:
        seconds = _seconds(datetime.strptime(text, pattern))
    except (ValueError, re.error):
        return nan
    return seconds - zone_offset(zone, seconds)


def _seconds(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@lru_cache(maxsize=64)
def _instant(text: str, day_first: bool) -> float:
    with suppress(ValueError):
        return float(text.replace(",", "."))
    if not (match := parts_of(text)) or (match["date"] and "." not in text):
        with suppress(ValueError):
            return _seconds(datetime.fromisoformat(text))
    if not match:
        return nan
    day = match["date"] or match["late_date"]
    seconds = _midnight(f"{day} {match['year'] or ''}".lower(), day_first) if day else 0.0
    if not match["hour"]:
        return seconds
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    seconds += hour * HOUR + int(match["minute"]) * 60 + float(re.sub("[,:]", ".", match["second"] or "0"))
    if match["sign"]:
        offset = int(match["zone_hour"]) * HOUR + int(match["zone_minute"] or 0) * 60
        return seconds - offset * int(match["sign"] + "1")
    return seconds - zone_offset(match["zone"], seconds)


def zone_offset(zone: str | None, local: float) -> float:
    if not zone or zone.upper() in _ZONES:
        return _ZONES[(zone or "Z").upper()] * HOUR
    try:
        offset = ZoneInfo(zone).utcoffset(EPOCH + timedelta(seconds=local))
    except (LookupError, ValueError, OSError, OverflowError):
        return nan
    return offset.total_seconds() if offset else 0.0


@lru_cache(maxsize=1024)
def _midnight(text: str, day_first: bool) -> float:
    fields = re.findall(r"\d+", text)
    if name := re.search("|".join(MONTHS), text):
        numbers = [*map(int, fields[::-1] if len(fields[0]) == 4 else fields), ANY_YEAR]
        day, month, year = numbers[0], MONTHS.index(name[0]) + 1, numbers[1]
    elif len(fields[0]) == 8:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:8])
    elif len(fields[0]) == 4:
        year, month, day = map(int, fields[:3])
    elif day_first or "." in text:
        day, month, year = map(int, fields[:3])
    else:
        month, day, year = map(int, fields[:3])
    try:
        return (date(full_year(year), month, day) - EPOCH.date()).total_seconds()
    except ValueError:
        return nan
