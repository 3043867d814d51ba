"""Timestamps: recognising them, ordering them, and reporting gaps, repeats and steps back.

A row's time is always shown as the file spells it. It is parsed only to be compared.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import lru_cache
from math import nan

import numpy as np

from testbed.core.arrays import Floats, Mask
from testbed.tables.remarks import Remarks

GAP_STEPS = 1.75
"""A step this many times the usual one is a gap: one lost row counts, jitter does not."""
STEPS_TO_LEARN = 20

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = (
    r"(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)
_TIME = re.compile(rf"(?P<date>{_DATE})?(?:(?:^|[t_]|,? +){_CLOCK})?", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1)


def looks_like_time(cell: str) -> bool:
    return bool(cell) and _TIME.fullmatch(cell) is not None


def instants(texts: Sequence[str], *, day_first: bool) -> Floats:
    """Seconds for dates and clock times, a number's own value, and NaN for anything else."""
    with suppress(ValueError):
        return np.fromiter(map(float, texts), float, len(texts))
    with suppress(ValueError, TypeError):
        return np.array([(moment - _EPOCH).total_seconds() for moment in map(datetime.fromisoformat, texts)])
    return np.array([_instant(text, day_first) for text in texts])


def date_of(text: str) -> str | None:
    """The date in a timestamp, if its day and month could be taken for each other."""
    match = re.match(r"\d\d?[-/]\d\d?[-/]\d+", text)
    return match[0] if match else None


def _instant(text: str, day_first: bool) -> float:
    with suppress(ValueError):
        return float(text.replace(",", "."))
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not text or not (match := _TIME.fullmatch(text)):
        return nan
    midnight = _midnight(match["date"].lower(), day_first) if match["date"] else 0.0
    return midnight + (_seconds_of_day(match) if match["hour"] else 0.0)


def _seconds_of_day(match: re.Match[str]) -> float:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    minutes = hour * 60 + int(match["minute"])
    if match["sign"]:
        minutes -= int(match["sign"] + "1") * (int(match["zone_hour"]) * 60 + int(match["zone_minute"] or 0))
    return minutes * 60 + float((match["second"] or "0").replace(",", "."))


@lru_cache(maxsize=1024)
def _midnight(text: str, day_first: bool) -> float:
    fields = re.findall(r"\d+", text)
    if name := re.search(r"[a-z]{3}", text):
        day, month, year = int(fields[0]), _MONTHS.index(name[0]) + 1, int(fields[1])
    elif len(fields[0]) == 4:
        year, month, day = map(int, fields)
    elif day_first or "." in text:
        day, month, year = map(int, fields)
    else:
        month, day, year = map(int, fields)
    try:
        return (date(year if year > 99 else year + 2000, month, day) - _EPOCH.date()).total_seconds()
    except ValueError:
        return nan


class TimeWatch:
    """Counts what is odd about the times of successive slots."""

    def __init__(self, dates: str | None, remarks: Remarks) -> None:
        self._orders = (True, False) if dates is None else (dates == "day-first",)
        self._remarks = remarks
        self._last = ""
        self._early_steps = np.empty(0)

    def see(self, first_row: int, times: Sequence[str]) -> None:
        present = [row for row, text in enumerate(times) if text]
        if not present:
            return
        texts = [self._last or times[present[0]], *(times[row] for row in present)]
        moments = self._instants(texts)
        moments[np.isinf(moments)] = nan
        # A row without a time still takes a slot, so the step across it is shared out.
        steps = np.diff(moments) / np.diff(present, prepend=-1)
        if not self._last:
            steps[0] = nan
        self._last = texts[-1]

        def count(oddity: str, where: Mask) -> None:
            first = present[int(where.argmax())]
            self._remarks.count(oddity, int(where.sum()), f"row {first_row + first:,} ({times[first][:40]})")

        count("Times that cannot be read", np.isnan(moments[1:]))
        count("Gaps in time, which take no slots", steps > GAP_STEPS * self._usual(steps))
        count("Repeated times (if a row is one sensor's, give --id-column)", steps == 0)
        count("Steps back in time (rows are taken in file order)", steps < 0)

    def _instants(self, texts: list[str]) -> Floats:
        """Where day and month are ambiguous, take the order that makes the times run most smoothly."""
        orders = self._orders if date_of(texts[-1]) else self._orders[:1]
        return min(
            (instants(texts, day_first=order) for order in orders),
            key=lambda moments: (
                np.isnan(moments).sum(),
                np.abs(np.diff(moments[np.isfinite(moments)])).sum(),
            ),
        )

    def _usual(self, steps: Floats) -> float:
        if len(self._early_steps) < STEPS_TO_LEARN:
            self._early_steps = np.concatenate([self._early_steps, steps[steps > 0][:1000]])
        return float(np.quantile(self._early_steps, 0.5, method="lower")) if len(self._early_steps) else nan
