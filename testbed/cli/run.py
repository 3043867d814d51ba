"""`testbed run`."""

from pathlib import Path
from typing import Annotated, Literal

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
from testbed.cli.printing import print_run


def command(
    scenario: ScenarioArgument,
    slots: Annotated[int | None, Option(help="Run this many slots, restarting after each alarm.")] = None,
    seed: Seed = None,
    runtime: RuntimeOption = "ray",
    actors: Actors = None,
    fidelity: Annotated[
        Literal["packet", "block"], Option(help="Send every packet, or get the same result faster from sums.")
    ] = "packet",
    relays: Annotated[int, Option(help="Actors that sum for groups of sensor actors.")] = 0,
    address: Address = None,
    out: OutFolder = None,
    checkpoint: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the state here as it goes, and resume from it if it exists."),
    ] = None,
    episode_gap: EpisodeGap = 20,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Run a simulated network to its first alarm. Ctrl-C gives the result so far."""
    from testbed.runtime.allocator import tune_memory

    tune_memory()
    from testbed.api.run import run

    result = run(
        scenario,
        slots=slots,
        seed=seed,
        runtime=runtime,
        actors=actors,
        fidelity=fidelity,
        relays=relays,
        address=address,
        checkpoint=checkpoint,
        out=out,
        episode_gap=episode_gap,
        progress=True,
    )
    print_run(result, as_json, out)
