"""The [detector] table, and the scheme that it makes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from testbed.core.arrays import Floats
from testbed.core.scheme import MAX_STRATEGIES, Scheme, Sensors, keys_of
from testbed.core.schemes import BUILT_IN, DEFAULT
from testbed.errors import ScenarioError, suggest
from testbed.plugins.registry import find_scheme, make_scheme
from testbed.scenario.groups import Group
from testbed.scenario.table import Flag, Positive, Rate, Table
from testbed.scenario.varying import expand, require

MAX_THRESHOLD = 1e6


class Level(Table):
    below: Positive
    rate: Rate


class Detector(Table):
    """Its keys, but for `scheme` and `threshold`, are the arguments of the scheme's constructor."""

    model_config = ConfigDict(extra="allow")

    scheme: Annotated[str, Field(strict=True)] = DEFAULT
    threshold: Annotated[Positive, Field(le=MAX_THRESHOLD)]
    levels: Annotated[tuple[Level, ...], Field(min_length=1, max_length=MAX_STRATEGIES - 1)] | None = None
    reset: Flag | None = None
    rate: Rate | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_other_schemes(cls, given: Any) -> Any:
        """A user's scheme may not be loaded yet, so its keys wait until the network is built."""
        if isinstance(given, dict) and (scheme := BUILT_IN.get(str(given.get("scheme", DEFAULT)))):
            _check_keys(scheme, [key for key, value in given.items() if value is not None])
        return given

    @model_validator(mode="after")
    def _levels_fall(self) -> Self:
        levels = self.levels or ()
        if any(upper <= lower for upper, lower in pairwise([self.threshold, *(x.below for x in levels)])):
            raise ValueError(
                "the levels are out of order. Each `below` must be under the one before it, "
                f"and the first under the threshold ({self.threshold:g})."
            )
        if any(upper.rate < lower.rate for upper, lower in pairwise(levels)):
            raise ValueError("the levels are out of order. No `rate` may exceed the one before it.")
        return self

    def build(self, sensors: Sensors, groups: Sequence[Group]) -> Scheme:
        scheme = find_scheme(self.scheme)
        keys = {key: value for key, value in self if value is not None}
        try:
            _check_keys(scheme, list(keys))
        except ValueError as error:
            raise ScenarioError(f"detector: {error}") from None
        if self.levels:
            rates = _rates(groups, [level.rate for level in self.levels])
            keys["levels"] = [(level.below, row) for level, row in zip(self.levels, rates, strict=True)]
        elif self.rate:
            (keys["rate"],) = _rates(groups, [self.rate])
        taken = keys_of(scheme)
        return make_scheme(scheme, sensors, {key: value for key, value in keys.items() if key in taken})


def _check_keys(scheme: type[Scheme], given: Sequence[str]) -> None:
    known = {"scheme": False, "threshold": True} | keys_of(scheme)
    for key in given:
        if key not in known:
            owners = [name for name, other in BUILT_IN.items() if key in keys_of(other)]
            cure = f"Remove it: it belongs to {' and '.join(owners)}." if owners else suggest(str(key), known)
            raise ValueError(f"unknown key {key!r} for scheme {scheme.name!r}. {cure}")
    for key, required in known.items():
        if required and key not in given:
            raise ValueError(f"scheme {scheme.name!r} needs the key {key!r}. Add it.")


def _rates(groups: Sequence[Group], shared: Sequence[float]) -> Floats:
    """Every sensor's send rate at each level, shape (levels, sensors)."""
    rates = np.repeat(np.array(shared)[:, None], sum(group.count for group in groups), axis=1)
    start = 0
    for group in groups:
        own, where = rates[:, start : start + group.count], f"{group.where}.rates"
        start += group.count
        if group.rates is None:
            continue
        if len(group.rates) != len(shared):
            raise ScenarioError(
                f"{where}: has {len(group.rates)} entries, but the detector has {len(shared)} send rate(s). "
                "Give one entry for each level."
            )
        for row, spec in zip(own, group.rates, strict=True):
            row[:] = expand(spec, group.count, where)
        require(own, (own > 0) & (own <= 1), where, "above 0 and at most 1")
        require(own[1:], own[1:] <= own[:-1], where, "no higher than the rate before it")
    return rates
