"""`testbed design`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.analysis.metrics import Evaluation
from testbed.analysis.workers import open_workers
from testbed.core.schemes import DEFAULT, FULL_RATE
from testbed.designs.choose import choose
from testbed.errors import InputError
from testbed.progress import IN_NOTEBOOK
from testbed.report.wording import figure_text
from testbed.runtime.options import Runtime
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario


@dataclass(frozen=True, kw_only=True)
class Design(Evaluation):
    """The figures of the detector that was chosen, and the scenario that holds it."""

    scenario: Scenario

    def to_dict(self) -> dict[str, Any]:
        """The figures, the `[detector]` table, and the `rates` of each group that has its own."""
        tables = self.scenario.to_dict()
        rates = {group["name"]: group["rates"] for group in tables["sensors"] if "rates" in group}
        return super().to_dict() | {"detector": tables["detector"], "rates": rates}


def design(
    scenario: ScenarioLike,
    *,
    arlfa: float,
    rate: float | None = None,
    scheme: str | None = None,
    levels: int = 2,
    reset: bool = True,
    feedback_rate: float | None = None,
    even: bool = False,
    trials: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    runtime: Runtime = "ray",
    address: str | None = None,
    progress: bool = IN_NOTEBOOK,
) -> Design:
    """The quickest detector found that meets a false-alarm target and a packet budget.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a bundled example.
        arlfa: The least mean number of slots to a false alarm.
        rate: The largest share of readings sent while nothing changes. By default there is no limit.
        scheme: By default cusum-ac, or cusum if there is no `rate`.
        levels: How many strategies CuSum-AC has.
        reset: Whether CuSum-AC resets to its top level.
        feedback_rate: The most broadcasts a slot.
        even: Give unlike sensors the same send rate.
        trials: The false alarms that a design by simulation rests on.
        seed: Replaces the scenario's seed.
        out: A file to write the designed scenario to.
        runtime: "ray", or "local" for this process. The design is the same. Only long simulations start Ray.
        address: A Ray cluster to join. By default a private Ray is started, unless this process has one.
        progress: Show progress on standard error. By default only in a notebook.

    Example:
        >>> import testbed
        >>> best = testbed.design("paper", arlfa=10_000, rate=0.1)
        >>> round(best.delay), best.arlfa >= 10_000, best.send_rate <= 0.1
        (27, True, True)
    """
    if out is not None and Path(out).is_dir():
        raise InputError(f"{out}: is a folder. Give --out the name of a file, such as design.toml.")
    loaded = as_scenario(scenario, seed)
    with open_workers(runtime, address) as workers:
        chosen = choose(
            loaded,
            scheme or (FULL_RATE if rate is None else DEFAULT),
            arlfa,
            rate,
            levels=levels,
            reset=reset,
            feedback_rate=feedback_rate,
            even=even,
            trials=trials,
            workers=workers,
            progress=progress,
        )
    if out is not None:
        chosen.scenario.save(out, _heading(chosen.estimate))
    return Design(scenario=chosen.scenario, **vars(chosen.estimate))


def _heading(found: Evaluation) -> str:
    arlfa, delay, rate = (figure_text(found.to_dict(), key) for key in ("arlfa", "delay", "send_rate"))
    return f"Written by `testbed design`. ARLFA {arlfa}, delay {delay}, send rate {rate}."
