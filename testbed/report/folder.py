"""The folder that `--out` names."""

import csv
import os
import shutil
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from testbed.errors import InputError
from testbed.network.account import Account
from testbed.network.result import RunResult
from testbed.network.trace import ROW, Rows
from testbed.report.cells import cell
from testbed.report.provenance import write_result
from testbed.scenario.model import Scenario
from testbed.storage import replacing, writing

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
        from testbed.report.run_page import write_run_page

        with writing(self.path):
            self._file.close()
            self._partial.replace(self.path / "trace.csv")
        write_result(self.path / "result.json", result.to_dict(), scenario)
        self._write_sensors(account)
        write_run_page(self.path / PAGE, scenario, account, result)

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
