"""What a user can say about a recording, where the file does not say it itself."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from testbed.errors import RecordingError, suggest
from testbed.tables.slots import Grid, parse_duration, spell_duration

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMAL_MARKS = {"point": ".", "comma": ","}
DATE_ORDERS = ("day-first", "month-first")
NO_COLUMN = "none"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a recording. Whatever is left as None is worked out from the file."""

    encoding: str | None = None
    separator: str | None = None
    """One character, or `tab`, `semicolon`, `pipe`, `comma` or `space`."""
    decimal: str | None = None
    """`point` or `comma`."""
    header: bool | None = None
    skip_lines: int = 0
    time_column: str | None = None
    """The column that holds each row's time, several with commas between, or `none`."""
    id_column: str | Sequence[str] | None = None
    """In a file with a row per sensor and time, the column or columns that name the sensor; or `none`."""
    dates: str | None = None
    """`day-first` or `month-first`."""
    missing: Sequence[str] = ()
    """More cell values that mean "no reading", such as `-9999`, or `speed=99` for one column."""
    time_format: str | None = None
    """A `strptime` pattern, for times that are not recognised."""
    period: str | None = None
    """Such as `10s`: a slot is that much time, not a row."""
    offset: str | None = None
    """How long after each whole period a slot starts."""
    sheet: str | None = None
    """Of a workbook, by name."""

    def __post_init__(self) -> None:
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.separator_character is not None and (
            len(self.separator_character) != 1 or self.separator_character in '"\r\n'
        ):
            raise RecordingError(
                f"--separator {self.separator!r} cannot separate cells. "
                f"Give one character, or one of: {', '.join(SEPARATORS)}."
            )
        if self.decimal_mark not in (None, *DECIMAL_MARKS.values()):
            raise RecordingError(f"--decimal {self.decimal!r} is unknown. Give point or comma.")
        if self.dates is not None and self.dates not in DATE_ORDERS:
            raise RecordingError(f"--dates {self.dates!r} is unknown. {suggest(self.dates, DATE_ORDERS)}")
        if self.skip_lines < 0:
            raise RecordingError(f"--skip-lines is {self.skip_lines}. Give 0 or more.")
        markers = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        object.__setattr__(self, "missing", tuple(map(str, markers)))
        if not isinstance(self.id_column, str | None):
            object.__setattr__(self, "id_column", tuple(self.id_column) or None)
        for key in ("period", "offset"):
            if (given := getattr(self, key)) is not None:
                seconds = parse_duration(given, f"--{key}", zero=key == "offset")
                object.__setattr__(self, key, given if isinstance(given, str) else spell_duration(seconds))

    def over(self, stored: "ReadOptions") -> "ReadOptions":
        """These options, and a scenario's where these are silent. Its edges hold only for its period."""
        merged: dict[str, Any] = (
            stored.said() | self.said() | {"missing": tuple(dict.fromkeys([*stored.missing, *self.missing]))}
        )
        if self.grid and stored.grid and self.grid.period != stored.grid.period:
            merged["offset"] = self.offset
        return ReadOptions(**merged)

    def for_any_form(self) -> "ReadOptions":
        """The options that are about the sensors, and not about how one file is laid out."""
        return ReadOptions(missing=self.missing, period=self.period, offset=self.offset, dates=self.dates)

    def said(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    @property
    def id_columns(self) -> Sequence[str] | None:
        """None where they are to be found."""
        if isinstance(self.id_column, str):
            return () if self.id_column == NO_COLUMN else (self.id_column,)
        return self.id_column

    @property
    def grid(self) -> Grid | None:
        if self.period is None:
            return None
        return Grid(parse_duration(self.period), parse_duration(self.offset or 0, zero=True))

    @property
    def separator_character(self) -> str | None:
        if self.separator is None:
            return None
        return "\t" if self.separator == r"\t" else SEPARATORS.get(self.separator, self.separator)

    @property
    def decimal_mark(self) -> str | None:
        return None if self.decimal is None else DECIMAL_MARKS.get(self.decimal, self.decimal)


def with_period(options: ReadOptions | None, period: str | float | None) -> ReadOptions:
    """For a function that takes both `reading` and `period`."""
    options = options or ReadOptions()
    return options if period is None else replace(options, period=period)  # type: ignore[arg-type]


def _check_encoding(encoding: str) -> None:
    try:
        codecs.getincrementaldecoder(encoding)
        "".encode(encoding)
    except LookupError:
        raise RecordingError(
            f"--encoding {encoding!r} is unknown. Give a name such as utf-8, cp1252, cp1251 or shift_jis."
        ) from None
