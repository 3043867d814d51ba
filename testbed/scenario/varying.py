"""A number that may differ from sensor to sensor within a group."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, SerializationInfo

from testbed.core.arrays import Floats
from testbed.errors import InputError, ScenarioError, suggest

_FORMS = "a number, a list, { from = ..., to = ... } or { file = ..., column = ... }"


@dataclass(frozen=True)
class Span:
    """Evenly spaced, both ends included."""

    first: float
    last: float


@dataclass(frozen=True)
class Column:
    """A column of a table file, read when the scenario is."""

    file: Path
    column: str
    values: Floats = field(compare=False, repr=False)


Spec = float | tuple[float, ...] | Span | Column


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"must be {_FORMS}, not {value!r:.60}. Numbers take no quotes.")
    with suppress(OverflowError):  # a whole number too large for a float
        if isfinite(value):
            return float(value)
    raise ValueError(f"must be a finite number, not {value!r:.60}. Correct it.")


def _column(file: object, column: object) -> Column:
    from testbed.tables.reader import read_columns

    if not isinstance(file, str | Path) or not isinstance(column, str | int):
        raise ValueError("file and column must be text, in quotes.")
    path = Path(file).absolute()
    try:
        values = read_columns(path, [str(column)])[:, 0]
    except InputError as error:
        raise ValueError(str(error)) from None
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values))) + 1
        raise ValueError(f"{file}: row {row} of column {column!r} has no finite number. Fill it in.")
    return Column(path, str(column), values)


def _parse(given: object) -> Spec:
    if isinstance(given, Span | Column):
        return given
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple):
        return tuple(map(_number, given))
    if not isinstance(given, Mapping):
        return _number(given)
    if given.keys() == {"from", "to"}:
        return Span(_number(given["from"]), _number(given["to"]))
    if given.keys() == {"file", "column"}:
        return _column(given["file"], given["column"])
    known = ["from", "to", "file", "column"]
    for key in given.keys() - known:
        raise ValueError(f"unknown key {key!r}. {suggest(str(key), known)}")
    raise ValueError(f"must be {_FORMS}. Give both keys of a pair.")


def _dump(spec: Spec, info: SerializationInfo) -> Any:
    """The context may give `columns`, a function that says how to write a Column."""
    if isinstance(spec, Span):
        return {"from": spec.first, "to": spec.last}
    if isinstance(spec, Column):
        return info.context["columns"](spec) if info.context else spec.values.tolist()
    return list(spec) if isinstance(spec, tuple) else spec


Varying = Annotated[Spec, PlainValidator(_parse), PlainSerializer(_dump)]


def expand(spec: Spec, count: int, where: str) -> float | Floats:
    """A number for the whole group, or an array with one for each of its `count` sensors."""
    if isinstance(spec, float):
        return spec
    if isinstance(spec, Span):
        return np.linspace(spec.first, spec.last, count)
    values = spec.values if isinstance(spec, Column) else np.array(spec, float)
    if values.size != count:
        source = f"column {spec.column!r} of {spec.file}" if isinstance(spec, Column) else "the list"
        raise ScenarioError(
            f"{where}: {source} has {values.size:,} values, but the group's count is {count:,}. "
            "Give one value for each sensor, or change count."
        )
    return values


def require(values: float | Floats, ok: Any, where: str, rule: str) -> None:
    """Refuse, naming the first of `values` that is not `ok`."""
    if not np.all(ok):
        bad = np.broadcast_to(values, np.shape(ok)).flat[int(np.argmin(ok))]
        raise ScenarioError(f"{where}: must be {rule}, not {bad:g}. Correct it.")
