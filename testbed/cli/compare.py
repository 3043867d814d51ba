"""`testbed compare`."""

from typing import Annotated

from typer import Option

from testbed.cli.options import Address, Json, OutFolder, RuntimeOption, ScenarioArgument, Seed
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_json, print_table, say, warn
from testbed.errors import InputError

Arlfas = Annotated[
    list[str] | None,
    Option(
        "--arlfa", metavar="Z[,Z...]", help="The mean slots to a false alarm to design for. [default: 1000]"
    ),
]
Rates = Annotated[
    list[str] | None,
    Option("--rate", metavar="E[,E...]", help="The send rates to design for. [default: 0.1]"),
]
Schemes = Annotated[
    list[str] | None,
    Option(
        "--schemes", "--scheme", metavar="NAME[,NAME...]", help="By default all but `learning`, yours too."
    ),
]
Vary = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUES",
        help="A scenario key and its values, as in change.sensors=1,5,100 or sensors.true_f1.loc=0.5:2:0.5. "
        "Repeat it for a grid.",
    ),
]


def command(
    scenario: ScenarioArgument,
    arlfas: Arlfas = None,
    rates: Rates = None,
    schemes: Schemes = None,
    vary: Vary = None,
    levels: Annotated[int, Option(help="How many strategies cusum-ac has.")] = 2,
    no_reset: Annotated[bool, Option("--no-reset", help="Drop cusum-ac's reset to its top level.")] = False,
    trials: Annotated[int | None, Option(help="False alarms behind each ARLFA.", show_default=False)] = None,
    seed: Seed = None,
    runtime: RuntimeOption = "ray",
    address: Address = None,
    out: OutFolder = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Set schemes side by side. Each is designed for the same targets."""
    from testbed.analysis.sweep.grid import parse_grid
    from testbed.api.compare import compare
    from testbed.report.compare_page import LEGEND, PAGE, headline, settings, summary
    from testbed.report.rows import remarks

    result = compare(
        scenario,
        arlfa=_numbers("--arlfa", arlfas or ["1000"]),
        rate=_numbers("--rate", rates or ["0.1"]),
        schemes=_words(schemes) if schemes else None,
        vary=parse_grid(vary or ()),
        levels=levels,
        reset=not no_reset,
        trials=trials,
        seed=seed,
        runtime=runtime,
        address=address,
        out=out,
        progress=True,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        say(f"{headline(result)}\n")
        print_table(summary(result))
        say("\n" + LEGEND.replace(". ", ".\n") + (f"\nThe plot is in {out / PAGE}." if out else ""))
    for where, remark in remarks(settings(result), result.rows):
        warn(f"{where}: {remark}", "note")


def _words(options: list[str]) -> list[str]:
    """An option may be repeated, or hold a list with commas."""
    return [word.strip() for option in options for word in option.split(",") if word.strip()]


def _numbers(flag: str, options: list[str]) -> list[float]:
    try:
        return [float(word) for word in _words(options)]
    except ValueError:
        raise InputError(
            f"{flag}: {','.join(options)!r:.60} is not a number, or numbers with commas between."
        ) from None
