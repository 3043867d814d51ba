"""Tables with a row for each evaluation: its settings, then its figures or a `problem`."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from testbed.results.files import write_table

Row = Mapping[str, Any]


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def short_text(value: object) -> str:
    text = as_text(value)
    return text if len(text) <= 40 else f"{text[:39]}…"


def write_rows(path: Path, settings: Sequence[str], rows: Sequence[Row]) -> None:
    """There is a column for each setting, and for each figure that any row has."""
    filled = (key for row in rows for key, value in row.items() if value is not None and key != "problem")
    header = [*dict.fromkeys([*settings, *filled]), "problem"]

    def entry(row: Row, key: str) -> object:
        value = row.get(key)
        if key in ("notes", "lower_bounds"):
            return " ".join(value or ())
        return as_text(value) if isinstance(value, list | tuple | dict) else value

    write_table(path, header, ([entry(row, key) for key in header] for row in rows))


def remarks(settings: Sequence[str], rows: Sequence[Row]) -> list[tuple[str, str]]:
    """Each different problem or note once, problems first, with the first row that has it."""
    having: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: "problem" not in row):
        for remark in [row["problem"]] if "problem" in row else row["notes"]:
            having.setdefault(remark, []).append(row)

    def where(first: Row, *others: Row) -> str:
        label = ", ".join(f"{key} = {short_text(first[key])}" for key in settings)
        return label + (f" (and {len(others):,} more)" if others else "")

    return [(where(*found), remark) for remark, found in having.items()]
