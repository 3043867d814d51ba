"""`testbed evaluate`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from testbed.cli.options import Address, Json, RuntimeOption, ScenarioArgument, Seed
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_facts, print_json, say, warn

Method = Annotated[
    Literal["exact", "simulate", "split"] | None,
    Option(
        help="By default exact where that applies; else simulate, or split if false alarms are rare.",
        show_default=False,
    ),
]
Trials = Annotated[
    int | None,
    Option(
        help="Trials for each figure, or splitting as precise. By default, a few seconds' worth.",
        show_default=False,
    ),
]
MaxSlots = Annotated[int | None, Option(help="Cut a trial short after this many slots.", show_default=False)]
Horizon = Annotated[
    int | None, Option(help="Add the chance of a false alarm within this many slots.", show_default=False)
]


def command(
    scenario: ScenarioArgument,
    method: Method = None,
    trials: Trials = None,
    max_slots: MaxSlots = None,
    horizon: Horizon = None,
    seed: Seed = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the result, its stopping times and its figure here.")
    ] = None,
    runtime: RuntimeOption = "ray",
    address: Address = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find a detector's ARLFA, delay and rates, each with its error."""
    from testbed.api.evaluate import evaluate
    from testbed.report.wording import facts, headline

    found = evaluate(
        scenario,
        method=method,
        trials=trials,
        max_slots=max_slots,
        horizon=horizon,
        seed=seed,
        out=out,
        runtime=runtime,
        address=address,
        progress=True,
    )
    if as_json:
        print_json(found.to_dict())
    else:
        print_facts(headline(found), facts(found))
        if out:
            say(f"\nWrote {out}.")
    for note in found.notes:
        warn(note, "note")
