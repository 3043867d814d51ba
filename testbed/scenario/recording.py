"""The [recording] table: what `fit` decided about a file, which holds for `replay` and `feed` too."""

from typing import Self

from pydantic import model_validator

from testbed.errors import InputError
from testbed.scenario.table import Flag, Table, Whole
from testbed.tables.options import ReadOptions
from testbed.tables.slots import Grid, parse_duration


class RecordingTable(Table):
    """The keys are those of `ReadOptions`."""

    period: str | None = None
    offset: str | None = None
    time_column: str | None = None
    time_format: str | None = None
    dates: str | None = None
    id_column: str | tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: Flag | None = None
    skip_lines: Whole | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, options: ReadOptions) -> Self | None:
        """The table that says what these options say, or None if they say nothing."""
        return cls(**said) if (said := options.said()) else None

    @model_validator(mode="after")
    def _can_be_followed(self) -> Self:
        try:
            stored_options(self)
        except InputError as error:
            raise ValueError(error.message) from None
        return self


def stored_options(table: RecordingTable | None) -> ReadOptions:
    """What a scenario says about reading, for `open_recording`."""
    return ReadOptions(**table.model_dump(exclude_none=True)) if table else ReadOptions()


def grid_of(table: RecordingTable | None, period: str | float | None = None) -> Grid | None:
    """The slots of a scenario, or of `--period`. Stored edges hold only for the stored period."""
    stored = stored_options(table).grid
    if period is None or (stored and stored.period == parse_duration(period)):
        return stored
    return Grid(parse_duration(period))
