"""`testbed design`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from testbed.cli.options import Json, ScenarioArgument, Seed
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_facts, print_json, say, warn

_MOST_GROUPS = 12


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
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Choose the quickest detector for an ARLFA and a packet budget."""
    from testbed.api.design import design
    from testbed.report.wording import facts, headline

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
        progress=True,
    )
    if as_json:
        print_json(found.to_dict())
    else:
        print_facts(headline(found), [*_settings(found.to_dict()), *facts(found)])
        say(f"\nWrote {out}." if out else "\nAdd --out FILE to write this scenario.")
    for note in found.notes:
        warn(note, "note")


def _settings(result: dict[str, Any]) -> list[tuple[str, str]]:
    detector, rates = result["detector"], list(result["rates"].items())
    lines = [
        (f"Level {number}", f"below {level['below']:g}, send {level['rate']:.3g} of readings")
        for number, level in enumerate(detector.get("levels", ()), 1)
    ]
    others = (key for key in detector if key not in ("scheme", "threshold", "levels"))
    lines += [(key, str(detector[key]).lower()) for key in others]
    lines += [(f"Rates of {name}", "; ".join(map(_rate_text, own))) for name, own in rates[:_MOST_GROUPS]]
    if len(rates) > _MOST_GROUPS:
        lines.append(("Other groups", f"{len(rates) - _MOST_GROUPS:,} more have rates of their own"))
    return lines


def _rate_text(rate: float | list[float] | dict[str, float]) -> str:
    if isinstance(rate, float):
        return f"{rate:.3g}"
    ends = list(rate.values()) if isinstance(rate, dict) else [min(rate), max(rate)]
    return f"{ends[0]:.3g} to {ends[1]:.3g}"
