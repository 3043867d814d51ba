"""The scenario: a network, its detector and its change."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, ValidationError, model_validator

from testbed.core.evidence import MAX_SENSORS
from testbed.core.roster import Roster
from testbed.errors import ScenarioError
from testbed.scenario import files
from testbed.scenario.detector import Detector
from testbed.scenario.groups import Group
from testbed.scenario.radio import Energy, NetworkLink
from testbed.scenario.recording import RecordingTable
from testbed.scenario.table import Count, Table, Whole, explain
from testbed.scenario.table import blaming as blaming
from testbed.scenario.varying import Column
from testbed.scenario.world import Change, Noise
from testbed.storage import write_text

VERSION = 1


class Scenario(Table):
    """A scenario file's content. It never changes; `replace` makes a changed copy.

    Build one with `Scenario.load`, or from the file's keys, with dicts for tables and, if you like,
    frozen `scipy.stats` distributions for laws. Anything wrong raises `ScenarioError`.
    """

    version: Count = VERSION
    seed: Annotated[Whole, Field(ge=0)] = 0
    sensors: Annotated[tuple[Group, ...], Field(min_length=1)]
    detector: Detector | None = None
    change: Change | None = None
    noise: Noise | None = None
    link: NetworkLink = Field(default_factory=NetworkLink)
    energy: Energy = Field(default_factory=Energy)
    recording: RecordingTable | None = None

    _source: str = PrivateAttr("scenario")

    def __init__(self, /, **keys: Any) -> None:
        if isinstance(version := keys.get("version"), int) and version > VERSION:
            raise ScenarioError(
                f"version: format {version} is newer than this release. Upgrade cusum-testbed."
            )
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise ScenarioError(explain(error, keys)) from None

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Self:
        """Read a scenario file, or the bundled example of that name."""
        return cls._from(files.read(files.locate(source)), str(source))

    def save(self, path: str | os.PathLike[str], comment: str = "") -> None:
        """Write a scenario file. Tables of parameters stay where they are, and are referred to from there."""
        folder = Path(path).absolute().parent.resolve()
        tables = self.replace(sensors=[group.written() for group in self.sensors])._tables(
            lambda c: {"file": os.path.relpath(c.file.resolve(), folder), "column": c.column}
        )
        write_text(Path(path), files.to_toml(tables, comment))

    def to_dict(self) -> dict[str, Any]:
        """The file's keys, with parameters from other files written out as lists."""
        return self._tables(lambda column: column.values.tolist())

    def replace(self, **keys: Any) -> Self:
        """A copy with these top-level keys or tables replaced whole. None removes one."""
        merged = {key: getattr(self, key) for key in self.model_fields_set} | keys
        return self._from({key: value for key, value in merged.items() if value is not None}, self._source)

    def _tables(self, columns: Callable[[Column], Any]) -> dict[str, Any]:
        tables = self.model_dump(exclude_unset=True, exclude_none=True, context={"columns": columns})
        if self.detector:
            tables["detector"] = {"scheme": self.detector.scheme} | tables["detector"]
        return {"version": VERSION, "seed": self.seed} | {k: _listed(v) for k, v in tables.items()}

    @classmethod
    def _from(cls, tables: Mapping[str, Any], source: str) -> Self:
        with blaming(source):
            scenario = cls(**tables)
        scenario._source = source
        return scenario

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and dict(self) == dict(other)

    @model_validator(mode="after")
    def _sensors_can_be_told_apart(self) -> Self:
        if (size := sum(group.count for group in self.sensors)) > MAX_SENSORS:
            raise ValueError(f"sensors: {size:,} is more than the {MAX_SENSORS:,} that fit. Lower count.")
        roster, seen = roster_of(self), set()
        for group in self.sensors:
            if group.name in seen or roster.find_member(group.name):
                raise ValueError(f"sensors: the name {group.name!r} is used twice. Rename one group.")
            seen.add(group.name)
        return self


ScenarioLike = Scenario | str | os.PathLike[str]


def _listed(value: Any) -> Any:
    """Lists where the model has tuples, as a parsed file has."""
    if isinstance(value, dict):
        return {key: _listed(item) for key, item in value.items()}
    return [_listed(item) for item in value] if isinstance(value, tuple) else value


def as_scenario(given: ScenarioLike, seed: int | None = None) -> Scenario:
    """What every command starts with: a scenario from whatever names one, with its seed overridden."""
    if not isinstance(given, Scenario | str | os.PathLike):
        raise ScenarioError(
            f"A {type(given).__name__} is not a scenario. Give a path, an example, or Scenario(**keys)."
        )
    scenario = given if isinstance(given, Scenario) else Scenario.load(given)
    return scenario if seed is None else scenario.replace(seed=seed)


def with_assumed_change(scenario: Scenario) -> Scenario:
    """The same false alarms, but the change that the detector assumes: f1, at once and for good."""
    groups = [group.model_copy(update={"true_f1": None}) for group in scenario.sensors]
    return scenario.replace(sensors=groups, change=scenario.change and {"slot": scenario.change.slot})


def roster_of(scenario: Scenario) -> Roster:
    return Roster([(group.name, group.count) for group in scenario.sensors])


def fingerprint(scenario: Scenario) -> str:
    """A digest of its keys and seed, to tell whether stored state belongs to it."""
    described = json.dumps(scenario.to_dict(), sort_keys=True, default=kind_of)
    return hashlib.sha256(described.encode()).hexdigest()


def kind_of(law: object) -> str:
    """What stands in JSON for a law that is defined in Python. `Origin` tells two of a kind apart."""
    return type(law).__name__


def source_of(scenario: Scenario) -> str:
    """The path or example name that it came from, for messages and titles."""
    return scenario._source
