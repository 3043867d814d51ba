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
    from testbed.report.summary import score_tables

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
    if result.labels and not as_json:
        say(f"\nAgainst the labels in {labels!r}:\n")
        events, totals = score_tables(result, _MOST_EVENTS)
        if result.labels.events:
            print_table(events)
            say("")
        print_table(totals)
