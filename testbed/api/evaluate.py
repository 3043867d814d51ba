"""`testbed evaluate`."""

import os
from pathlib import Path

from testbed.analysis.evaluation import Method, Request, evaluate_network
from testbed.analysis.metrics import Evaluation
from testbed.analysis.workers import open_workers
from testbed.progress import IN_NOTEBOOK
from testbed.runtime.options import Runtime
from testbed.scenario.build import build_network
from testbed.scenario.model import ScenarioLike, as_scenario, blaming, source_of
from testbed.storage import writing


def evaluate(
    scenario: ScenarioLike,
    *,
    method: Method | None = None,
    trials: int | None = None,
    max_slots: int | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    progress: bool = IN_NOTEBOOK,
) -> Evaluation:
    """The ARLFA, delays and rates of a scenario's detector, each with its error.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        method: "exact", "simulate" (plain trials) or "split" (multilevel splitting, for rare false alarms).
            By default exact where that is possible, and otherwise plain trials if they are quick enough.
        trials: How many trials a simulation runs. By default a pilot decides. Splitting is made as precise
            as this many false alarms.
        max_slots: Cut simulated trials short after this many slots.
        horizon: Also give the chance of a false alarm within this many slots.
        seed: Replaces the scenario's seed.
        out: A folder for the result, the stopping times of its trials, and its figure as PNG, SVG and PDF.
        runtime: "ray", or "local" for this process. The result is the same.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        progress: Show progress on standard error. By default only in a notebook.

    Example:
        >>> import testbed
        >>> plain = testbed.Scenario.load("paper").replace(detector={"scheme": "cusum", "threshold": 7.22736})
        >>> found = testbed.evaluate(plain)
        >>> found.method, round(found.arlfa, -2), round(found.delay, 2)
        ('exact', 10000.0, 19.33)
    """
    request = Request(method=method, trials=trials, max_slots=max_slots, horizon=horizon)
    loaded = as_scenario(scenario, seed)
    network = build_network(loaded)
    folder = None if out is None else Path(out)
    if folder:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
    with open_workers(runtime, address) as workers, blaming(source_of(loaded)):
        found = evaluate_network(network, request, workers, progress)
    if folder:
        from testbed.report.evaluation_files import write_evaluation

        write_evaluation(folder, loaded, found)
    return found
