"""`testbed reproduce`."""

import os
from pathlib import Path

from testbed.analysis.paper import Reproduction, paper_network, reproduce_paper
from testbed.analysis.workers import hire
from testbed.report.provenance import write_result
from testbed.runtime.options import Runtime
from testbed.storage import writing


def reproduce(
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    progress: bool = False,
) -> Reproduction:
    """The CuSum-AC paper's three plots and their tables. Only the trace depends on `seed`."""
    scenario = paper_network(seed)
    folder = None if out is None else Path(out)
    with hire(runtime, address) as workers:
        if folder:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        result = reproduce_paper(scenario, workers, progress)
    if folder:
        from testbed.report.paper_page import write_reproduction

        write_result(folder / "result.json", result.to_dict(), scenario)
        write_reproduction(folder, result)
    return result
