"""How a scenario travels to clients, and how two copies of one are told to be the same."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from testbed.core.arrays import Ints
from testbed.core.roster import Roster
from testbed.errors import InputError, RunError
from testbed.live.ranges import from_ranges, to_ranges
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario, fingerprint, roster_of
from testbed.scenario.origin import Origin
from testbed.v1.fusion_pb2 import DescribeResponse, SensorGroup, SensorRange

_GROUPS_A_MESSAGE = 1000
_BYTES_A_MESSAGE = 2**20


@dataclass(frozen=True)
class Description:
    roster: Roster
    simulated: Ints
    fingerprint: str
    scenario_json: bytes
    """Empty if a law exists only as a Python object."""
    origin: str = ""
    """Of the laws alone: a client needs only the sensors' half of a scheme."""

    @classmethod
    def of(cls, scenario: Scenario, simulated: Ints) -> "Description":
        try:
            text = json.dumps(scenario.to_dict())
        except TypeError:
            text = ""
        return cls(
            roster_of(scenario), simulated, fingerprint(scenario), text.encode(), str(_origin(scenario))
        )

    @classmethod
    def from_messages(cls, messages: Iterable[DescribeResponse]) -> "Description":
        parts = list(messages)
        return cls(
            Roster([(group.name, group.sensors.count) for part in parts for group in part.groups]),
            from_ranges([span for part in parts for span in part.simulated]),
            parts[0].fingerprint,
            b"".join(part.scenario_json for part in parts),
            parts[0].origin,
        )

    def messages(self, with_scenario: bool) -> Iterator[DescribeResponse]:
        yield from self._outline
        for start in range(0, len(self.scenario_json) * with_scenario, _BYTES_A_MESSAGE):
            yield DescribeResponse(scenario_json=self.scenario_json[start : start + _BYTES_A_MESSAGE])

    def scenario(self, own_copy: ScenarioLike | None) -> Scenario:
        """The scenario served. It is data: it can name no file, and no code but schemes already loaded."""
        if own_copy is not None:
            scenario = as_scenario(own_copy)
            if fingerprint(scenario) != self.fingerprint:
                raise InputError("The server has another scenario or seed. Leave `scenario` out to use its.")
            if cause := _origin(scenario).differs(Origin.parse(self.origin), "The server's scenario"):
                raise InputError(f"The server has another scenario: {cause}. Pass the one that it serves.")
            return scenario
        if not self.scenario_json:
            raise InputError(
                "The server's scenario has a law defined in Python. Pass your copy as `scenario`."
            )
        try:
            return Scenario(**json.loads(self.scenario_json, object_hook=_without_files))
        except (json.JSONDecodeError, UnicodeDecodeError, TypeError, RecursionError):
            raise RunError("The server's scenario is garbled. Check that it runs `testbed serve`.") from None

    @cached_property
    def _outline(self) -> list[DescribeResponse]:
        spans = ((name, self.roster.find(name)) for name, _ in self.roster.groups)
        groups = [SensorGroup(name=n, sensors=SensorRange(first=s.start, count=len(s))) for n, s in spans]
        parts = [
            DescribeResponse(groups=groups[start : start + _GROUPS_A_MESSAGE])
            for start in range(0, len(groups), _GROUPS_A_MESSAGE)
        ]
        parts[0].fingerprint, parts[0].origin = self.fingerprint, self.origin
        parts[0].simulated.extend(to_ranges(self.simulated))
        return parts


def _origin(scenario: Scenario) -> Origin:
    return Origin.of(scenario.replace(detector=None))


def _without_files(table: dict[str, Any]) -> dict[str, Any]:
    if "file" in table and "column" in table:
        raise RunError("The server's scenario names a file on this machine. Do not trust that server.")
    return table
