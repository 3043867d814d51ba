"""What the search may vary in each scheme, beside its threshold."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, exp, log, sqrt
from typing import Any

import numpy as np

from testbed.analysis.tuning.curve import rounded
from testbed.core.scheme import Scheme, Sensors
from testbed.core.schemes.catch_up import CatchUp, longest_backlog
from testbed.core.schemes.de_cusum import DECusum
from testbed.core.schemes.level_triggered import LevelTriggered
from testbed.core.schemes.local_cusum import LocalCusum
from testbed.errors import InputError
from testbed.scenario.detector import MAX_THRESHOLD
from testbed.scenario.groups import Group
from testbed.scenario.model import Scenario
from testbed.scenario.varying import expand

Keys = dict[str, Any]

_REACH = 6.0
"""How far a dial turns either way, where nothing else limits it: a factor of 400."""
_QUIET_BELOW = (0.33, 0.2, 0.5)
"""The values tried for catch-up's `quiet_below`, in units of ln ARLFA."""
_HIGHEST_LEVEL = 0.6
"""In units of ln ARLFA. Where feedback is poor, higher levels than the exact design's ask for less of it."""
_LONGEST_CHOSEN_BACKLOG = 128


@dataclass(frozen=True)
class Dial:
    """Detectors along one axis, the logarithm of a key. The higher the position, the less is sent."""

    turn: Callable[[float], Scenario]
    """The scenario at a position. Its threshold is a stand-in."""
    start: float = 0.0
    low: float = 0.0
    high: float = 0.0
    scales_statistic: bool = False
    """The statistic is a sum of quanta whose size follows the dial, so its ARLFA can be set between steps."""
    may_be_reversed: bool = False
    """A user's key may as well make the sensors send more."""

    def reversed(self) -> "Dial":
        return Dial(lambda position: self.turn(-position), -self.start, -self.high, -self.low)

    def clip(self, position: float) -> float:
        return min(max(position, self.low), self.high)


def dials_for(
    scenario: Scenario, scheme: type[Scheme], sensors: Sensors, arlfa: float, rate: float
) -> list[Dial]:
    """Keys that are not searched come from the scenario, if its detector is of this scheme."""
    parameters = inspect.signature(scheme).parameters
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

    if issubclass(scheme, LocalCusum | LevelTriggered | CatchUp):
        return _local_dials(scenario, scheme, keys, sensors, arlfa)
    if scheme.tunable:
        return [_own_dial(scenario, scheme, keys)]
    if "levels" in parameters:
        keys.setdefault("levels", [{"below": rounded(0.15 * log(arlfa)), "rate": min(rate, 1) / 2}])
        room = max(_HIGHEST_LEVEL * log(arlfa) / keys["levels"][0]["below"], 1.0)
        factors = np.geomspace(1.0, room, 1 + min(ceil(2 * log(room)), 3))
        return [_rates_dial(scenario, _raised(keys, factor)) for factor in factors]
    if "rate" in parameters:
        return [_rates_dial(scenario, {"rate": min(rate, 1)} | keys)]
    return [Dial(lambda _: scenario.replace(detector=keys))]


def _with_key(scenario: Scenario, keys: Keys, key: str, position: float) -> Scenario:
    return scenario.replace(detector=keys | {key: rounded(exp(position))})


def _local_dials(
    scenario: Scenario, scheme: type[Scheme], keys: Keys, sensors: Sensors, arlfa: float
) -> list[Dial]:
    """For the schemes whose sensors compare a sum of their own with a level."""
    gain, fall = sensors.laws.divergences()
    spread = sqrt(np.median(gain + fall))  # about that of one reading's log-likelihood ratio
    variants: list[Keys] = [{}]
    if scheme is DECusum:
        # Skipping readings does not shorten the delay, so a search would end at local-cusum.
        # These keys have a sensor skip about half.
        keys = {"floor": rounded(4 * spread), "skip_step": rounded(float(np.median(fall)))} | keys
    if scheme is CatchUp:
        # Beyond two thirds of the climb to the threshold, more backlog costs bytes and gains little.
        climb = max(round(2 / 3 * log(arlfa) / gain.sum()), 4)
        keys = {"backlog": min(climb, _LONGEST_CHOSEN_BACKLOG, longest_backlog(gain.size))} | keys
        variants = [{"quiet_below": rounded(share * log(arlfa), 2)} for share in _QUIET_BELOW]
    low = log(min(spread, 1) / 2)
    high = max(log(100 * spread), log(100))
    return [
        Dial(
            partial(_with_key, scenario, keys | variant, str(scheme.tunable)),
            start=log(2),
            low=low,
            high=high,
            scales_statistic=scheme is LevelTriggered,
        )
        for variant in variants
    ]


def _own_dial(scenario: Scenario, scheme: type[Scheme], keys: Keys) -> Dial:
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
    return Dial(partial(_with_key, scenario, keys, key), start, start - _REACH, high, may_be_reversed=True)


def _raised(keys: Keys, factor: float) -> Keys:
    return keys | {"levels": [x | {"below": rounded(x["below"] * factor, 6)} for x in keys["levels"]]}


def _rates_dial(scenario: Scenario, keys: Keys) -> Dial:
    """Scales every send rate: the detector's, and the groups' own."""

    def turn(position: float) -> Scenario:
        factor, scaled = exp(-position), dict(keys)
        if "levels" in keys:
            scaled["levels"] = [x | {"rate": _scaled(x["rate"], factor)} for x in keys["levels"]]
        else:
            scaled["rate"] = _scaled(keys["rate"], factor)
        return scenario.replace(detector=scaled, sensors=[_scale_group(g, factor) for g in scenario.sensors])

    highest = keys["levels"][0]["rate"] if "levels" in keys else keys["rate"]
    return Dial(turn, 0.0, log(highest), _REACH)


def _scaled(rate: float, factor: float) -> float:
    return min(rounded(rate * factor), 1.0)


def _scale_group(group: Group, factor: float) -> Group:
    if group.rates is None:
        return group
    rates = [np.ravel(expand(spec, group.count, f"{group.where}.rates")) for spec in group.rates]
    scaled = [[_scaled(rate, factor) for rate in level] for level in rates]
    return Group(**dict(group) | {"rates": [level[0] if len(set(level)) == 1 else level for level in scaled]})
