"""`testbed design`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from testbed.cli.options import Address, Json, RuntimeOption, ScenarioArgument, Seed
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_facts, print_json, say, warn


def command(
    scenario: ScenarioArgument,
    arlfa: Annotated[
        float, Option(metavar="Z", help="At least this many slots to a false alarm, on average.")
    ],
    rate: Annotated[
        float | None, Option(metavar="E", help="Send at most this share of readings while nothing changes.")
    ] = None,
    scheme: Annotated[
        str | None, Option(metavar="NAME", help="[default: cusum-ac, or cusum without --rate]")
    ] = None,
    levels: Annotated[int, Option(metavar="N", help="How many strategies cusum-ac may use.")] = 2,
    reset: Annotated[bool, Option(help="Reset the statistic to the top level when it crosses it.")] = True,
    feedback_rate: Annotated[
        float | None, Option(metavar="B", help="At most this many broadcasts a slot while nothing changes.")
    ] = None,
    even: Annotated[bool, Option("--even", help="Give unlike sensors the same rates.")] = False,
    trials: Annotated[
        int | None, Option(help="False alarms to calibrate on, where the design needs simulation.")
    ] = None,
    seed: Seed = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the scenario here.")] = None,
    runtime: RuntimeOption = "ray",
    address: Address = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Choose the quickest detector for an ARLFA and a packet budget."""
    from testbed.api.design import design
    from testbed.report.design_summary import facts
    from testbed.report.wording import headline

    found = design(
        scenario,
        arlfa=arlfa,
        rate=rate,
        scheme=scheme,
        levels=levels,
        reset=reset,
        feedback_rate=feedback_rate,
        even=even,
        trials=trials,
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
        say(f"\nWrote {out}." if out else "\nAdd --out FILE to write this scenario.")
    for note in found.notes:
        warn(note, "note")
