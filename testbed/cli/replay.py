"""`testbed replay`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from testbed.cli.options import (
    Actors,
    Address,
    EpisodeGap,
    Json,
    OutFolder,
    RuntimeOption,
    ScenarioArgument,
    Seed,
)
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_run, print_table, say
from testbed.cli.reading import Data, print_remarks, with_reading_options

if TYPE_CHECKING:
    from testbed.recordings.scoring import Score
    from testbed.tables.options import ReadOptions

_MOST_EVENTS = 8


@with_reading_options
def command(
    scenario: ScenarioArgument,
    data: Data,
    labels: Annotated[
        str | None, Option(metavar="COLUMN", help="Score the alarms against this column: 0 is quiet.")
    ] = None,
    seed: Seed = None,
    runtime: RuntimeOption = "ray",
    actors: Actors = None,
    address: Address = None,
    out: OutFolder = None,
    episode_gap: EpisodeGap = 20,
    plugin: Plugin = None,
    as_json: Json = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Feed a network from a recording. Each sensor reads the column of its name."""
    from testbed.api.replay import replay

    result = replay(
        scenario,
        data,
        labels=labels,
        reading=reading,
        seed=seed,
        runtime=runtime,
        actors=actors,
        address=address,
        out=out,
        episode_gap=episode_gap,
        progress=True,
    )
    print_remarks(result.notes, result.warnings)
    print_run(result, as_json, out)
    if result.labels and result.full_rate and not as_json:
        say(f"\nAgainst the labels in {labels!r}:\n")
        ours, full = _column(result.labels), _column(result.full_rate)
        print_table([("", result.scheme, "full-rate CuSum"), *((row, ours[row], full[row]) for row in ours)])


def _column(score: "Score") -> dict[str, str]:
    delays = {
        f"Delay, rows {event.first:,} to {event.last:,}": f"{event.delay:,}" if event.delay else "missed"
        for event in score.events[:_MOST_EVENTS]
    }
    return delays | {
        "Events found": f"{len(score.events) - score.missed:,} of {len(score.events):,}",
        "False alarms": f"{score.false_alarms:,}",
        "False episodes": f"{score.false_episodes:,}",
        "Send rate before the first event": "-"
        if score.quiet_send_rate is None
        else f"{score.quiet_send_rate:.3g}",
        "Packets": f"{score.sent:,}",
    }
