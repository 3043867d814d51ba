"""`testbed reproduce`."""

import os
from pathlib import Path

from testbed.analysis.workers import open_workers
from testbed.designs.paper import Reproduction, paper_network, reproduce_paper
from testbed.progress import IN_NOTEBOOK
from testbed.results.files import write_result
from testbed.runtime.options import Runtime
from testbed.storage import writing


def reproduce(
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    progress: bool = IN_NOTEBOOK,
) -> Reproduction:
    """The CuSum-AC paper's three plots and their tables.

    X. Ren, K. H. Johansson, D. Shi and L. Shi, "Quickest Change Detection in Adaptive Censoring Sensor
    Networks", arXiv:1503.04999.

    Args:
        out: A folder for the plots, the tables and a page.
        seed: For the trace, which alone is random.
        runtime: "ray", or "local" for this process. The result is the same.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        progress: Show progress. By default, only in a notebook.

    Example:
        >>> import testbed
        >>> claim = testbed.reproduce(runtime="local").claims[0]
        >>> claim["paper"], claim["ours"]
        ('0.7 and 0.4', '0.705 and 0.401')
    """
    scenario = paper_network(seed)
    folder = None if out is None else Path(out)
    with open_workers(runtime, address) as workers:
        if folder:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        result = reproduce_paper(scenario, workers, progress)
    if folder:
        from testbed.report.paper_page import write_reproduction

        write_result(folder / "result.json", result.to_dict(), scenario)
        write_reproduction(folder, result)
    return result
