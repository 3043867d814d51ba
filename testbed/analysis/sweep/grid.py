"""The keys that a sweep varies, their values, and the scenario at each point."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import islice, product
from math import prod
from typing import Any

import numpy as np

from testbed.core.scheme import keys_of
from testbed.core.schemes import BUILT_IN
from testbed.errors import InputError, ScenarioError, suggest
from testbed.plugins.registry import find_scheme
from testbed.scenario.groups import Group
from testbed.scenario.model import Scenario, blaming, source_of

MAX_POINTS = 100_000
_LONGEST_KEY = 300

Grid = dict[str, list[Any]]
Point = dict[str, Any]

_EXAMPLE = "as in --vary detector.threshold=4,5,6 or --vary link.loss=0:0.3:0.1"


def parse_grid(options: Iterable[str]) -> Grid:
    """From KEY=VALUES: a list with commas, or FIRST:LAST:STEP."""
    grid: Grid = {}
    for option in options:
        key, equals, values = map(str.strip, option.partition("="))
        if not (key and equals and values):
            raise InputError(f"--vary {option!r:.80}: give a key and its values, {_EXAMPLE}.")
        if key in grid:
            raise InputError(f"--vary: {key} is given twice. Put all its values in one list.")
        grid[key] = _steps(values) if re.fullmatch(r"[^,{\"']*:[^,]*", values) else _listed(values)
        try:
            json.dumps(grid[key], allow_nan=False)
        except (ValueError, TypeError):
            raise InputError(f"--vary {key}: no key takes nan, inf or a date. Remove that value.") from None
    return grid


def _steps(text: str) -> list[Any]:
    """Decimal arithmetic, so that 0:0.3:0.1 ends at 0.3."""
    try:
        first, last, step = map(Decimal, text.split(":"))
        count = int((last - first) // step) + 1 if (last - first) / step >= 0 else 0
    except (ValueError, ArithmeticError, InvalidOperation):
        count = 0
    if not 1 <= count <= MAX_POINTS:
        raise InputError(
            f"--vary: {text!r:.80} must be FIRST:LAST:STEP and give from 1 to {MAX_POINTS:,} values, "
            f"{_EXAMPLE}."
        )
    kind = int if first % 1 == step % 1 == 0 else float
    return [kind(first + index * step) for index in range(count)]


def _listed(text: str) -> list[Any]:
    """Values are written as in a scenario file, but a plain word needs no quotes."""
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except (ValueError, RecursionError):
        if re.search(r"[\[\]{}]", text):
            raise InputError(
                f"--vary: {text!r:.80} is not a list of TOML values. Check its brackets."
            ) from None
    return [_word(word.strip()) for word in text.split(",") if word.strip()]


def _word(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {re.sub(r'^[.]', '0.', text)}")["value"]
    except ValueError:
        return text


def as_grid(vary: Mapping[str, Iterable[Any]]) -> Grid:
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError("--vary must map keys to their values, as {'link.loss': [0, 0.1]} does.")
    if not vary:
        raise InputError(f"There is nothing to sweep. Name a key and its values, {_EXAMPLE}.")
    grid: Grid = {}
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"{key}: give a list of values, not {values!r:.60}.")
        listed = islice(values, MAX_POINTS + 1)
        grid[key] = [x.tolist() if isinstance(x, np.generic | np.ndarray) else x for x in listed]
        if not grid[key]:
            raise InputError(f"{key}: there are no values. Give at least one.")
    if (size := prod(map(len, grid.values()))) > MAX_POINTS:
        raise InputError(
            f"The grid has at least {size:,} points, over the limit of {MAX_POINTS:,}. Use fewer values."
        )
    return grid


def points_of(grid: Grid) -> list[Point]:
    """The last key changes fastest."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def scenario_at(scenario: Scenario, point: Point) -> Scenario:
    tables = scenario.to_dict()
    with blaming(source_of(scenario)):
        # A true law starts from the assumed one, which another key may set.
        for key in sorted(point, key=lambda key: "true_f" in key):
            tables = _with(tables, _dotted(key), point[key], key)
        if "detector.scheme" in point:
            for key in _keys_of_other_schemes(str(point["detector.scheme"])):
                tables["detector"].pop(key, None)
    return scenario.replace(**tables)


def _change_keys(scenario: Scenario, keys: Iterable[str]) -> set[str]:
    """The keys that act only from the change on. They leave the false alarms and the send rate alone."""
    groups, found = [{"name": group.name} for group in scenario.sensors], set()
    for key in keys:
        with suppress(ScenarioError):  # `scenario_at` reports it
            table, _, rest = _dotted(key).partition(".")
            in_group = _select(groups, rest, key)[1].partition(".")[0] if table == "sensors" else ""
            if table == "change" or in_group in ("true_f1", "affected"):
                found.add(key)
    return found


def sharing_false_alarms(scenario: Scenario, grid: Grid) -> list[tuple[Point, list[int]]]:
    """Each setting of the keys that act before the change, and the numbers of the points that have it."""
    later = _change_keys(scenario, grid)
    places = {key: axis for axis, key in enumerate(grid) if key not in later}
    numbers = np.arange(prod(map(len, grid.values()))).reshape([len(values) for values in grid.values()])
    settings = points_of({key: grid[key] for key in places})
    rows = np.moveaxis(numbers, list(places.values()), range(len(places))).reshape(len(settings), -1)
    return list(zip(settings, rows.tolist(), strict=True))


def _dotted(key: str) -> str:
    """sensors['mote'].count, as messages write it, is sensors.mote.count."""
    if len(key) > _LONGEST_KEY:
        raise ScenarioError(f"{key:.60}...: the key is too long. Check it.")
    return re.sub(r"\[['\"#]?(.*?)['\"]?\]", r".\1", key)


def _keys_of_other_schemes(name: str) -> set[str]:
    """A sweep over schemes has one [detector] table for all, and each takes what applies to it."""
    known = {key for scheme in BUILT_IN.values() for key in keys_of(scheme)}
    return known - {"threshold", *keys_of(find_scheme(name))}


def _with(table: Any, path: str, value: Any, key: str) -> Any:
    """A copy of `table` with `value` at the dotted `path`."""
    if not path:
        return value
    if isinstance(table, list):
        chosen, rest = _select(table, path, key)
        return [_with(entry, rest, value, key) if at in chosen else entry for at, entry in enumerate(table)]
    step, _, rest = path.partition(".")
    if not isinstance(table, dict):
        raise ScenarioError(f"{key}: {step!r} comes after a plain value. End the key before it.")
    inner = table.get(step, table.get(step.removeprefix("true_"), {}))
    return table | {step: _with(inner, rest, value, key)}


def _select(entries: list[Any], path: str, key: str) -> tuple[range, str]:
    """An entry of a list goes by its name or by its place from 1. With neither, all are meant."""
    names = {e["name"]: at for at, e in enumerate(entries) if isinstance(e, dict) and "name" in e}
    for name in sorted(names, key=len, reverse=True):
        if path.startswith(f"{name}."):
            return range(names[name], names[name] + 1), path.removeprefix(f"{name}.")
    step, _, rest = path.partition(".")
    if step.isdecimal():
        if len(step) > 9 or not 1 <= int(step) <= len(entries):
            raise ScenarioError(f"{key}: there is no entry {step}. They count from 1 to {len(entries)}.")
        return range(int(step) - 1, int(step)), rest
    if names and rest and step not in Group.model_fields:
        raise ScenarioError(f"{key}: there is no group {step!r}. {suggest(step, names)}")
    return range(len(entries)), path
