"""`testbed sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from testbed.cli.evaluate import Horizon, MaxSlots, Method, Trials
from testbed.cli.options import Address, Json, RuntimeOption, ScenarioArgument, Seed
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_json, print_table, say, warn

_MOST_ROWS = 40
_MOST_REMARKS = 10

Vary = Annotated[
    list[str],
    Option(
        metavar="KEY=VALUES",
        help="A scenario key and its values, as a list (detector.threshold=4,5,6) or as FIRST:LAST:STEP "
        "(link.loss=0:0.3:0.1). Repeat it for a grid.",
    ),
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Write the table and the plot here, and resume from what it holds."),
]


def command(
    scenario: ScenarioArgument,
    vary: Vary,
    out: Out = None,
    method: Method = None,
    trials: Trials = None,
    max_slots: MaxSlots = None,
    horizon: Horizon = None,
    seed: Seed = None,
    runtime: RuntimeOption = "ray",
    address: Address = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Evaluate a grid of scenarios. If it is interrupted, the same command goes on."""
    from testbed.analysis.sweep.grid import parse_grid
    from testbed.api.sweep import sweep
    from testbed.report.rows import remarks
    from testbed.report.sweep_page import PAGE, TABLE, headline, summary

    result = sweep(
        scenario,
        parse_grid(vary),
        out=out,
        method=method,
        trials=trials,
        max_slots=max_slots,
        horizon=horizon,
        seed=seed,
        runtime=runtime,
        address=address,
        progress=True,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        say(f"{headline(result)}\n")
        print_table(summary(result, _MOST_ROWS if out else result.points))
        if out:
            say(f"\nEvery point is in {out / TABLE}, and the plot in {out / PAGE}.")
    for where, remark in remarks(result.keys, result.rows)[:_MOST_REMARKS]:
        warn(f"{where}: {remark}", "note")
    if result.interrupted:
        warn(
            "The same command goes on from here." if out else "With --out a sweep can resume.", "interrupted"
        )
        raise Exit(1)
