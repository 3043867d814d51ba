"""What is needed to get a stored result again."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from testbed.scenario.model import Scenario
from testbed.storage import write_text

RESULT_VERSION = 1


def versions() -> dict[str, str]:
    packages = ("cusum-testbed", "numpy", "scipy", "numba", "ray", "grpcio", "protobuf")
    return {"python": platform.python_version()} | {package: version(package) for package in packages}


def write_result(path: Path, result: Mapping[str, Any], scenario: Scenario) -> None:
    """A result's own keys, with the format's version, the resolved scenario and the packages' versions."""
    stored = {"version": RESULT_VERSION, **result, "versions": versions(), "scenario": scenario.to_dict()}
    lines = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False, default=repr)}" for k, v in stored.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")
