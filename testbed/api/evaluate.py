"""`testbed evaluate`."""

from testbed.analysis.evaluation import Method, Request, evaluate_network
from testbed.analysis.figures import Evaluation
from testbed.analysis.workers import hire
from testbed.runtime.options import Runtime
from testbed.scenario.build import build_network
from testbed.scenario.model import ScenarioLike, as_scenario, blaming, source_of


def evaluate(
    scenario: ScenarioLike,
    *,
    method: Method | None = None,
    trials: int | None = None,
    max_slots: int | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    progress: bool = False,
) -> Evaluation:
    """The ARLFA, delays and rates of a scenario's detector, each with its error.

    With no `method` they are exact where they can be, and otherwise simulated with a note that says why.
    `horizon` adds the chance of a false alarm within that many slots. Only a simulation uses the rest.
    """
    request = Request(method=method, trials=trials, max_slots=max_slots, horizon=horizon)
    loaded = as_scenario(scenario, seed)
    network = build_network(loaded)
    with hire(runtime, address) as workers, blaming(source_of(loaded)):
        return evaluate_network(network, request, workers, progress)
