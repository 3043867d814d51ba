"""What every table of a scenario has in common: strict keys, and errors that say where and what to do."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from testbed.errors import ScenarioError, suggest


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _whole(value: object) -> object:
    """Lets 1e6 be written for a million."""
    value = _plain(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(_plain)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Rate = Annotated[Number, Field(gt=0, le=1)]
Whole = Annotated[int, Field(strict=True, lt=2**63), BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Flag = Annotated[bool, Field(strict=True), BeforeValidator(_plain)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), known)}")
        return given


_CURES = {
    "missing": "this key is missing. Add it.",
    "model_type": "must be a table, as in [name] or { key = value }",
    "tuple_type": "must be a list, as in [[name]] or [...]",
    "too_short": "must be a list that is not empty",
    "string_too_short": "must have some text",
    "string_type": "must be text, in quotes",
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false",
}


def explain(error: ValidationError, given: Mapping[str, Any]) -> str:
    """The first thing wrong, as "where: what"."""
    first = error.errors()[0]
    what = _CURES.get(first["type"], first["msg"].removeprefix("Value error, "))
    if first["type"] not in ("value_error", "missing"):
        what = f"{what.replace('Input should', 'must')}, not {first['input']!r:.60}. Correct it."
    where = _locate(first["loc"], given)
    return f"{where}: {what}" if where else what


def _locate(path: tuple[int | str, ...], given: Any) -> str:
    """A group is called by its name, any other entry of a list by its place from 1."""
    where = ""
    for step in path:
        try:
            given = given[step]
        except (LookupError, TypeError):
            given = None
        if isinstance(step, str):
            where += f".{step}" if where else step
        elif isinstance(given, Mapping) and isinstance(given.get("name"), str):
            where += f"[{given['name'][:60]!r}]"
        else:
            where += f"[#{step + 1}]"
    return where


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """Start the message of a ScenarioError with the file or key that it is about."""
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(f"{source}: {error.message}") from None
