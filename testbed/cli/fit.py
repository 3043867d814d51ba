"""`testbed fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from testbed.cli.options import Json
from testbed.cli.printing import print_facts, print_json, print_table, say
from testbed.cli.reading import Data, print_remarks, with_reading_options

if TYPE_CHECKING:
    from testbed.api.fit import FitResult
    from testbed.tables.options import ReadOptions

_MOST_SENSORS = 16


@with_reading_options
def command(
    data: Data,
    out: Annotated[Path, Option(metavar="FILE", help="Write the scenario here.")],
    train: Annotated[
        str | None, Option(metavar="FIRST:LAST", help="The quiet rows, counted from 1.  [default: all]")
    ] = None,
    learn: Annotated[
        bool,
        Option("--learn", help="Go on learning in service: cycles, levels, spreads. Best for real plants."),
    ] = False,
    shift: Annotated[
        float | None,
        Option(metavar="SIGMAS", help="The change to watch for, in standard deviations.  [default: 2]"),
    ] = None,
    direction: Annotated[
        Literal["both", "up", "down"] | None, Option(help="Which way it may go.  [default: both]")
    ] = None,
    faulty: Annotated[
        str | None, Option(metavar="FIRST:LAST", help="Take f1 from these rows instead of a shift.")
    ] = None,
    faulty_file: Annotated[
        Path | None, Option(metavar="FILE", help="Take f1 from this recording, or from its --faulty rows.")
    ] = None,
    arlfa: Annotated[float, Option(metavar="Z", help="Mean slots between false alarms.")] = 10_000,
    rate: Annotated[float, Option(metavar="E", help="The share of readings that may be sent.")] = 1.0,
    holdout: Annotated[
        str | None,
        Option(
            metavar="FIRST:LAST", help="Other quiet rows to check on.  [default: the last quarter of --train]"
        ),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option("--column", metavar="NAME", help="Fit only this column. Repeatable; * matches any text."),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Leave this column out. Repeatable; * matches any text."),
    ] = None,
    whiten: Annotated[bool, Option(help="Filter correlation out at the sensors.")] = True,
    clip: Annotated[
        float | None,
        Option(metavar="SIGMAS", help="Hold residuals within this; 0 for no limit.  [default: 4]"),
    ] = None,
    follow: Annotated[bool, Option(help="Let the filter's baseline follow slow drift.")] = True,
    seed: Annotated[int, Option(help="For the calibration, and written to the scenario.")] = 0,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write a page that plots each sensor's fit, and its figure.")
    ] = None,
    as_json: Json = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Write a scenario from a recording's quiet rows. Its detector comes calibrated."""
    from testbed.api.fit import fit

    result = fit(
        data,
        train=train,
        learn=learn,
        shift=shift,
        direction=direction,
        faulty=faulty,
        faulty_file=faulty_file,
        arlfa=arlfa,
        rate=rate,
        holdout=holdout,
        columns=columns or (),
        ignore=ignore or (),
        whiten=whiten,
        clip=clip,
        follow=follow,
        reading=reading,
        seed=seed,
        out=out,
        report=report,
        progress=True,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        _summarise(result, out)
    print_remarks(result.notes, result.warnings)


def _summarise(result: "FitResult", out: Path) -> None:
    from testbed.recordings.fit.diagnostics import listed
    from testbed.report.fit_page import support
    from testbed.report.summary import count

    first, last = result.train
    raised = result.threshold > result.threshold_under_laws + 0.01
    how = f"raised from {result.threshold_under_laws:.3g}" if raised else "confirmed"
    how = "judged by each sensor's own history" if result.learns else f"{how} by the block bootstrap"
    reasons: dict[str, list[str]] = {}
    for name, reason in result.left_out.items():
        reasons.setdefault(reason, []).append(name)
    print_facts(
        f"Wrote {out}: {count(result.sensors, 'sensor')}, from rows {first:,} to {last:,}.",
        [
            ("Aim", f"ARLFA {result.arlfa:,.0f} at a send rate of {result.send_rate:g}"),
            ("Supported", support(result)),
            ("Threshold", f"{result.threshold:.3g}, {how}"),
            *(("Left out", f"{listed(names)} ({reason})") for reason, names in reasons.items()),
        ],
    )
    say("")
    rows = [
        (
            s.name,
            s.law,
            f"{s.mean:.5g}",
            f"{s.spread:.3g}",
            f"{s.order}{', drifts' * s.drifts}",
            (f"{s.cycle:,}" if s.cycle else "-") if result.learns else f"{s.shift:.2g}",
        )
        for s in result.fitted[:_MOST_SENSORS]
    ]
    print_table(
        [
            (
                "Sensor",
                "Law",
                "Mean",
                "Spread",
                "Filter order",
                "Cycle" if result.learns else "Residual shift",
            ),
            *rows,
        ]
    )
    if result.sensors > _MOST_SENSORS:
        say(f"  and {result.sensors - _MOST_SENSORS:,} more")
    if held := result.holdout:
        unit, false = ("episodes", held.false_episodes) if result.learns else ("alarms", held.false_alarms)
        say("")
        print_table(
            [
                (f"Held-out rows {held.first:,} to {held.last:,}", "Promised", "Real"),
                (f"False {unit}", f"{held.promised_false_alarms:.2g}", f"{false:,}"),
                ("Send rate", f"{held.promised_send_rate:.3g}", f"{held.send_rate:.3g}"),
            ]
        )
    say("")
