"""What the search may vary in each scheme, beside its threshold."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, exp, log
from typing import Any

import numpy as np

from testbed.core.arrays import to_digits
from testbed.core.scheme import Scheme, SearchSpace, Sensors, keys_of
from testbed.errors import InputError
from testbed.plugins.guard import blaming_code
from testbed.scenario.detector import MAX_THRESHOLD
from testbed.scenario.groups import Group
from testbed.scenario.model import Scenario
from testbed.scenario.varying import expand

Keys = dict[str, Any]

_REACH = 6.0
"""How far an axis turns either way, where nothing else limits it: a factor of 400."""
_HIGHEST_LEVEL = 0.6
"""In units of ln ARLFA. Where feedback is poor, higher levels than the exact design's ask for less of it."""


@dataclass(frozen=True)
class Axis:
    """Detectors along one axis, the logarithm of a key. The higher the position, the less is sent."""

    turn: Callable[[float], Scenario]
    """The scenario at a position. Its threshold is a stand-in."""
    start: float = 0.0
    low: float = 0.0
    high: float = 0.0
    scales_statistic: bool = False
    """The statistic moves in steps whose size follows the key, so the key also sets the ARLFA."""
    spends_budget: bool = False
    """The key is to be the least that meets the budget, whatever the scenario's own change."""
    may_be_reversed: bool = False
    """A user's key may as well make the sensors send more."""

    def reversed(self) -> "Axis":
        return Axis(lambda position: self.turn(-position), -self.start, -self.high, -self.low)

    def clip(self, position: float) -> float:
        return min(max(position, self.low), self.high)


def axes_for(
    scenario: Scenario, scheme: type[Scheme], sensors: Sensors, arlfa: float, rate: float
) -> list[Axis]:
    """Keys that are not searched come from the scenario, if its detector is of this scheme."""
    parameters = keys_of(scheme)
    if "threshold" in parameters:
        raise InputError(
            f"Scheme {scheme.name!r} cannot be designed, because its rules depend on the threshold. "
            "Give it a key of its own in place of `threshold`."
        )
    given: Keys = {}
    if scenario.detector and scenario.detector.scheme == scheme.name:
        given = scenario.detector.model_dump(exclude_none=True)
    else:
        scenario = scenario.replace(sensors=[g.model_copy(update={"rates": None}) for g in scenario.sensors])
    keys: Keys = given | {"scheme": scheme.name, "threshold": MAX_THRESHOLD}

    with blaming_code(f"Scheme {scheme.name!r}"):
        space = scheme.search_space(sensors, arlfa)
    if space is not None:
        return _declared_axes(scenario, scheme, keys, space)
    if scheme.tunable:
        return [_own_axis(scenario, scheme, keys)]
    if "levels" in parameters:
        keys.setdefault("levels", [{"below": to_digits(0.15 * log(arlfa)), "rate": min(rate, 1) / 2}])
        room = max(_HIGHEST_LEVEL * log(arlfa) / keys["levels"][0]["below"], 1.0)
        factors = np.geomspace(1.0, room, 1 + min(ceil(2 * log(room)), 3))
        return [_rates_axis(scenario, _raised(keys, factor)) for factor in factors]
    if "rate" in parameters:
        return [_rates_axis(scenario, {"rate": min(rate, 1)} | keys)]
    return [Axis(lambda _: scenario.replace(detector=keys))]


def _with_key(scenario: Scenario, keys: Keys, key: str, position: float) -> Scenario:
    return scenario.replace(detector=keys | {key: to_digits(exp(position))})


def _declared_axes(scenario: Scenario, scheme: type[Scheme], keys: Keys, space: SearchSpace) -> list[Axis]:
    if not isinstance(space, SearchSpace) or scheme.tunable not in keys_of(scheme):
        raise InputError(
            f"Scheme {scheme.name!r}: `search_space` must return a testbed.SearchSpace, for the key of its "
            "constructor that `tunable` names. Fix the code."
        )
    return [
        Axis(
            partial(_with_key, scenario, {**space.defaults, **keys, **variant}, str(scheme.tunable)),
            start=log(space.start),
            low=log(space.low),
            high=log(space.high),
            scales_statistic=space.scales_statistic,
            spends_budget=space.spends_budget,
        )
        for variant in space.variants
    ]


def _own_axis(scenario: Scenario, scheme: type[Scheme], keys: Keys) -> Axis:
    key = str(scheme.tunable)
    parameter = inspect.signature(scheme).parameters.get(key)
    value = keys.get(key, parameter and parameter.default)
    if parameter is None or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise InputError(
            f"Scheme {scheme.name!r}: `tunable` is {key!r}, which must be a key of its constructor with a "
            "positive value to start from. Give it one in [detector], or a default."
        )
    start = log(value)
    high = 0.0 if key == "rate" else start + _REACH
    return Axis(partial(_with_key, scenario, keys, key), start, start - _REACH, high, may_be_reversed=True)


def _raised(keys: Keys, factor: float) -> Keys:
    return keys | {"levels": [x | {"below": to_digits(x["below"] * factor, 6)} for x in keys["levels"]]}


def _rates_axis(scenario: Scenario, keys: Keys) -> Axis:
    """Scales every send rate: the detector's, and the groups' own."""

    def turn(position: float) -> Scenario:
        factor, scaled = exp(-position), dict(keys)
        if "levels" in keys:
            scaled["levels"] = [x | {"rate": _scaled(x["rate"], factor)} for x in keys["levels"]]
        else:
            scaled["rate"] = _scaled(keys["rate"], factor)
        return scenario.replace(detector=scaled, sensors=[_scale_group(g, factor) for g in scenario.sensors])

    highest = keys["levels"][0]["rate"] if "levels" in keys else keys["rate"]
    return Axis(turn, 0.0, log(highest), _REACH)


def _scaled(rate: float, factor: float) -> float:
    return min(to_digits(rate * factor), 1.0)


def _scale_group(group: Group, factor: float) -> Group:
    if group.rates is None:
        return group
    rates = [np.ravel(expand(spec, group.count, f"{group.where}.rates")) for spec in group.rates]
    scaled = [[_scaled(rate, factor) for rate in level] for level in rates]
    return Group(**dict(group) | {"rates": [level[0] if len(set(level)) == 1 else level for level in scaled]})
