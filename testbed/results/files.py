"""The files that a command leaves in `--out`: results with their provenance, and CSV tables."""

import csv
import json
import os
import platform
import shutil
import zlib
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from testbed.errors import InputError
from testbed.results.account import Account
from testbed.results.journal import ROW, Rows
from testbed.results.result import RunResult
from testbed.scenario.model import Scenario, kind_of
from testbed.storage import replacing, write_text, writing

PAGE = "report.html"


class RunFolder:
    """Opened before the run, so that a bad path is found at once.

    The trace streams to trace.partial.csv. An earlier run's files stay whole until this one finishes.
    Given a `mark`, the trace goes on from there.
    """

    def __init__(self, path: Path, mark: Sequence[int] | None = None) -> None:
        self.path = path
        self._partial = path / "trace.partial.csv"
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            if mark:
                self._cut_back(*mark)
            self._file = self._partial.open("a" if mark else "w", encoding="utf-8", newline="")
        self._trace = csv.writer(self._file, lineterminator="\n")
        if not mark:
            self._trace.writerow(ROW.names or ())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def append(self, rows: Rows) -> None:
        with writing(self._partial):
            self._trace.writerows(rows.tolist())

    def mark(self) -> list[int]:
        """Where the trace stands: its length in bytes, and a checksum of its end."""
        with writing(self._partial):
            self._file.flush()
            length = self._partial.stat().st_size
            return [length, _checksum(self._partial, length)]

    def finish(self, scenario: Scenario, account: Account, result: RunResult) -> None:
        with writing(self.path):
            self._file.close()
            self._partial.replace(self.path / "trace.csv")
        write_result(self.path / "result.json", result.to_dict(), scenario)
        self._write_sensors(account)

    def _cut_back(self, length: int, checksum: int) -> None:
        """A killed run left a partial trace, perhaps longer; one that ended well left a whole one."""
        for trace in (self._partial, self.path / "trace.csv"):
            if trace.is_file() and _checksum(trace, length) == checksum:
                if trace != self._partial:
                    shutil.copyfile(trace, self._partial)
                os.truncate(self._partial, length)
                return
        raise InputError(
            f"{self.path}: the trace of the slots before the checkpoint is not here. "
            "Give the same --out as before, or drop --out."
        )

    def _write_sensors(self, account: Account) -> None:
        import pyarrow as pa
        import pyarrow.csv

        joules = {f"joules_{use}": amounts for use, amounts in account.joules.items()}
        names = pa.array(map(cell, account.network.roster), pa.string())
        with replacing(self.path / "sensors.csv") as scratch:
            pyarrow.csv.write_csv(pa.table({"sensor": names} | account.by_sensor | joules), scratch)


def _checksum(path: Path, length: int) -> int:
    """Of the few thousand bytes before `length`."""
    with path.open("rb") as file:
        start = file.seek(max(length - 4096, 0))
        return zlib.crc32(file.read(length - start))


RESULT_VERSION = 1


def versions() -> dict[str, str]:
    packages = ("cusum-testbed", "numpy", "scipy", "numba", "ray", "grpcio", "protobuf")
    return {"python": platform.python_version()} | {package: version(package) for package in packages}


def write_result(path: Path, result: Mapping[str, Any], scenario: Scenario) -> None:
    """A result's own keys, with the format's version, the resolved scenario and the packages' versions."""
    stored = {"version": RESULT_VERSION, **result, "versions": versions(), "scenario": scenario.to_dict()}
    lines = (
        f" {json.dumps(k)}: {json.dumps(v, allow_nan=False, default=kind_of)}" for k, v in stored.items()
    )
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)
