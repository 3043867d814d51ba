"""The folder that `--out` names."""

import csv
from pathlib import Path
from typing import Self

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
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._partial = path / "trace.partial.csv"
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            self._file = self._partial.open("w", encoding="utf-8", newline="")
        self._trace = csv.writer(self._file, lineterminator="\n")
        self._trace.writerow(ROW.names or ())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def append(self, rows: Rows) -> None:
        with writing(self._partial):
            self._trace.writerows(rows.tolist())

    def finish(self, scenario: Scenario, account: Account, result: RunResult) -> None:
        from testbed.report.run_page import write_run_page

        with writing(self.path):
            self._file.close()
            self._partial.replace(self.path / "trace.csv")
        write_result(self.path / "result.json", result.to_dict(), scenario)
        self._write_sensors(account)
        write_run_page(self.path / PAGE, scenario, account, result)

    def _write_sensors(self, account: Account) -> None:
        import pyarrow as pa
        import pyarrow.csv

        joules = {f"joules_{use}": amounts for use, amounts in account.joules.items()}
        names = pa.array(map(cell, account.network.roster), pa.string())
        with replacing(self.path / "sensors.csv") as scratch:
            pyarrow.csv.write_csv(pa.table({"sensor": names} | account.by_sensor | joules), scratch)
