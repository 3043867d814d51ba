"""The options for reading a recording, shared by `fit`, `replay` and `feed`."""

import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli.printing import warn

if TYPE_CHECKING:
    from testbed.tables.options import ReadOptions

Data = Annotated[
    Path,
    typer.Argument(
        metavar="DATA",
        help="A text, JSON, workbook or Parquet file, or - for standard input.",
        readable=False,
    ),
]


def _option(*flags: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, show_default=False)


def _read_options(
    period: Annotated[
        str | None, _option(metavar="TIME", text="A slot is this much time, such as 10s, and not a row.")
    ] = None,
    offset: Annotated[
        str | None, _option(metavar="TIME", text="How long after each whole period a slot starts.")
    ] = None,
    separator: Annotated[str | None, _option(metavar="CHAR", text="A character, or tab or space.")] = None,
    decimal: Annotated[str | None, _option(metavar="point|comma", text="The decimal mark.")] = None,
    encoding: Annotated[str | None, _option(metavar="NAME", text="Such as cp1251 or shift_jis.")] = None,
    header: Annotated[
        bool | None, _option("--header/--no-header", text="Whether a line names the columns.")
    ] = None,
    skip_lines: Annotated[int, _option(metavar="N", text="Pass over the first N lines.")] = 0,
    time_column: Annotated[str | None, _option(metavar="NAME", text="The column of times, or none.")] = None,
    id_column: Annotated[
        list[str] | None,
        _option(
            metavar="NAME", text="With a row per sensor and time, the column of ids; or none. Repeatable."
        ),
    ] = None,
    time_format: Annotated[
        str | None, _option(metavar="PATTERN", text="A strptime pattern, such as '%d%m%y %H%M'.")
    ] = None,
    dates: Annotated[
        str | None, _option(metavar="day-first|month-first", text="How to read 01/02/2024.")
    ] = None,
    missing: Annotated[
        list[str] | None,
        _option(metavar="[COLUMN=]TEXT", text="A cell that means no reading, such as -9999. Repeatable."),
    ] = None,
    sheet: Annotated[str | None, _option(metavar="NAME", text="The sheet of a workbook.")] = None,
) -> "ReadOptions":
    from testbed.tables.options import ReadOptions

    return ReadOptions(
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_lines=skip_lines,
        time_column=time_column,
        id_column=id_column[0] if id_column and len(id_column) == 1 else id_column,
        time_format=time_format,
        period=period,
        offset=offset,
        sheet=sheet,
        dates=dates,
        missing=tuple(missing or ()),
    )


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's `reading` parameter to Typer as the options above, and gather them for the call."""
    options = inspect.signature(_read_options).parameters
    own = [
        parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reading"
    ]

    @functools.wraps(command)
    def gathering(**arguments: Any) -> None:
        reading = _read_options(**{name: arguments.pop(name) for name in options})
        command(**arguments, reading=reading)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own, *options.values())]
    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathering


def print_remarks(notes: Iterable[str], warnings: Iterable[str]) -> None:
    for note in notes:
        warn(note, "note")
    for warning in warnings:
        warn(warning)
