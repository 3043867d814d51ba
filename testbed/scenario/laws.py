"""A law in a scenario: one that scipy.stats names, one given by lists, or an object from Python."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from testbed.core.arrays import Floats
from testbed.core.laws import Law
from testbed.core.laws.spec import is_discrete
from testbed.errors import ScenarioError, suggest
from testbed.scenario.table import Table, blaming
from testbed.scenario.varying import Column, Varying, expand

_LISTS = {
    "histogram": ("edges", "counts", "densities"),
    "discrete": ("values", "weights"),
    "mixture": ("weights",),
}
"""The laws that scipy.stats has no name for, and their keys that describe the whole group's law."""
_MOST_PARTS = 100


class LawTable(Table):
    """`dist`, and that law's own parameters."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Varying] = Field(init=False)

    dist: Any
    parts: tuple["LawTable", ...] | None = None
    """Those of a mixture."""

    @model_validator(mode="before")
    @classmethod
    def _as_table(cls, given: Any) -> Any:
        if isinstance(given, LawTable) or (isinstance(given, Mapping) and _is_plain(given.get("dist", ""))):
            return given
        if _is_plain(given) and not isinstance(given, Mapping):
            raise ValueError(f'must be a table, as in {{ dist = "norm", loc = 1.0 }}, not {given!r:.60}.')
        from testbed.scenario.scipy_objects import as_table

        return as_table(given)

    @model_validator(mode="after")
    def _is_a_law(self) -> Self:
        if _is_plain(self.dist) and not isinstance(self.dist, str):
            raise ValueError(f'dist must name a scipy.stats law, such as "norm", not {self.dist!r:.60}.')
        if (self.dist == "mixture") != bool(self.parts):
            raise ValueError('dist = "mixture", and no other law, needs parts: a list of laws.')
        if len(list(self.within())) > 1 + _MOST_PARTS:
            raise ValueError(f"a mixture may have at most {_MOST_PARTS} parts. Use a histogram.")
        return self

    def within(self) -> Iterator["LawTable"]:
        """This law and all its parts."""
        yield self
        for part in self.parts or ():
            yield from part.within()

    @property
    def is_discrete(self) -> bool:
        if isinstance(self.dist, str) and self.dist in _LISTS:
            return self.dist == "discrete"
        return not hasattr(self.dist, "icdf") and is_discrete(self.dist)

    def build(self, count: int, where: str) -> Law:
        dist, given = self.dist, dict(self.__pydantic_extra__)
        with blaming(where):
            if isinstance(dist, str) and dist in _LISTS:
                lists = tuple((key, _numbers(key, given.pop(key))) for key in _LISTS[dist] if key in given)
                for key in given.keys() - {"loc", "scale"}:
                    raise ScenarioError(f"{dist} has no parameter {key!r}. {suggest(key, _LISTS[dist])}")
                dist = _listed(dist, lists, tuple(map(_part, self.parts or ())))
            elif hasattr(dist, "icdf"):
                from testbed.scenario.scipy_objects import adapted

                dist = adapted(dist)
        return Law(dist, {key: expand(spec, count, f"{where}.{key}") for key, spec in given.items()})

    def written(self) -> Self | None:
        """The same law as a file can hold it, if one can."""
        if not isinstance(self.dist, str):
            from testbed.scenario.scipy_objects import lists_of

            lists = lists_of(self.dist)
            return type(self)(**lists, **self.__pydantic_extra__) if lists else None
        parts = tuple(part.written() for part in self.parts or ())
        return self if not parts else self.model_copy(update={"parts": parts}) if all(parts) else None

    def __eq__(self, other: object) -> bool:
        """A histogram equals itself after it has been saved and loaded."""
        return isinstance(other, LawTable) and dict(self.written() or self) == dict(other.written() or other)

    def __hash__(self) -> int:
        return hash((self.written() or self).dist)


def _is_plain(value: object) -> bool:
    """Whether a file could have given it. Anything else gets a message for Python."""
    return isinstance(value, str | int | float | list | dict)


def _numbers(key: str, spec: object) -> tuple[float, ...]:
    if isinstance(spec, Column):
        return tuple(spec.values.tolist())
    if not isinstance(spec, tuple):
        raise ScenarioError(f"{key} must be a list of numbers, or {{ file = ..., column = ... }}.")
    return spec


def _part(table: LawTable) -> tuple[Any, tuple[tuple[str, float], ...]]:
    """Its distribution and parameters, as a key for the cache."""
    law = table.build(1, "parts")
    if table.is_discrete:
        raise ScenarioError('the parts of a mixture must be continuous. For counts, use dist = "discrete".')
    return law.dist, tuple((key, float(values[0])) for key, values in law.complete(1).items())


@lru_cache(maxsize=64)
def _listed(dist: str, lists: tuple[tuple[str, tuple[float, ...]], ...], parts: tuple[Any, ...]) -> Any:
    """Equal laws give one object, so that their sensors are one family and share its tables."""
    from scipy import stats

    given = {key: np.array(values) for key, values in lists}
    if dist == "mixture":
        from testbed.scenario.scipy_objects import Mixture

        weights = _weights({"weights": np.ones(len(parts))} | given, "weights", len(parts), "part")
        return Mixture.of([Law(name, dict(parameters)) for name, parameters in parts], _shares(weights))
    if dist == "discrete":
        values = given.get("values", np.empty(0))
        if not 0 < values.size == np.unique(values).size:
            raise ScenarioError("values must list each possible reading once.")
        return stats.rv_discrete(values=(values, _shares(_weights(given, "weights", values.size, "value"))))
    edges = given.pop("edges", np.empty(0))
    if edges.size < 2 or (np.diff(edges) <= 0).any():
        raise ScenarioError("edges must list the ends of the bins: two or more numbers, rising.")
    if len(given) != 1:
        raise ScenarioError("a histogram needs either counts or densities, with a number for each bin.")
    (key,) = given
    return stats.rv_histogram(
        (_weights(given, key, edges.size - 1, "bin"), edges), density=key == "densities"
    )


def _weights(given: Mapping[str, Floats], key: str, size: int, each: str) -> Floats:
    weights = given.get(key, np.empty(0))
    if weights.size != size:
        raise ScenarioError(f"{key} must have {size:,} numbers, one for each {each}, not {weights.size:,}.")
    if weights.min() < 0 or not 0 < sum(weights.tolist()) < np.inf:
        raise ScenarioError(f"{key} must not be negative, and must have a finite sum above 0.")
    return weights


def _shares(weights: Floats) -> Floats:
    """Chances that already sum to 1 keep their last digits, so that a saved law draws the same."""
    return weights if abs(weights.sum() - 1) < 1e-12 else weights / weights.sum()
