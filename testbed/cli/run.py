"""`testbed run`."""

from typing import Annotated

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
from testbed.cli.printing import print_run


def command(
    scenario: ScenarioArgument,
    slots: Annotated[int | None, Option(help="Run this many slots, restarting after each alarm.")] = None,
    seed: Seed = None,
    runtime: RuntimeOption = "ray",
    actors: Actors = None,
    address: Address = None,
    out: OutFolder = None,
    episode_gap: EpisodeGap = 20,
    as_json: Json = False,
) -> None:
    """Run a simulated network to its first alarm. Ctrl-C gives the result so far."""
    from testbed.api.run import run

    result = run(
        scenario,
        slots=slots,
        seed=seed,
        runtime=runtime,
        actors=actors,
        address=address,
        out=out,
        episode_gap=episode_gap,
        progress=True,
    )
    print_run(result, as_json, out)
