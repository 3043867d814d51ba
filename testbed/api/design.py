"""`testbed design`."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from testbed.analysis.design.choose import choose
from testbed.analysis.figures import Evaluation
from testbed.errors import InputError
from testbed.report.wording import figure_text
from testbed.scenario.model import Scenario, ScenarioLike, as_scenario


@dataclass(frozen=True, kw_only=True)
class Design(Evaluation):
    """The figures of the detector that was chosen, and the scenario that holds it."""

    scenario: Scenario

    def to_dict(self) -> dict[str, Any]:
        """The figures, the `[detector]` table, and the `rates` of each group that has its own."""
        figures = Evaluation(**{key.name: getattr(self, key.name) for key in fields(Evaluation)}).to_dict()
        tables = self.scenario.to_dict()
        rates = {group["name"]: group["rates"] for group in tables["sensors"] if "rates" in group}
        return figures | {"detector": tables["detector"], "rates": rates}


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
    progress: bool = False,
) -> Design:
    """The quickest detector found with at least `arlfa` slots to a false alarm and at most `rate` sent.

    `scheme` is cusum-ac, or cusum if there is no `rate`. For cusum-ac, `levels` counts the strategies and
    `feedback_rate` caps the broadcasts a slot. Unlike sensors get unlike rates unless `even` is set.
    Only a design by simulation uses `trials` and `seed`. With `out`, the scenario is written there.
    """
    if out is not None and Path(out).is_dir():
        raise InputError(f"{out}: is a folder. Give --out the name of a file, such as design.toml.")
    chosen = choose(
        as_scenario(scenario, seed),
        scheme or ("cusum" if rate is None else "cusum-ac"),
        arlfa,
        rate,
        levels=levels,
        reset=reset,
        feedback_rate=feedback_rate,
        even=even,
        trials=trials,
        progress=progress,
    )
    if out is not None:
        chosen.scenario.save(out, _heading(chosen.estimate))
    return Design(scenario=chosen.scenario, **vars(chosen.estimate))


def _heading(found: Evaluation) -> str:
    arlfa, delay, rate = (figure_text(found.to_dict(), key) for key in ("arlfa", "delay", "send_rate"))
    return f"Written by `testbed design`. ARLFA {arlfa}, delay {delay}, send rate {rate}."
