"""Arguments and options that several commands share. Importing this must stay instant."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

ScenarioArgument = Annotated[
    str, Argument(metavar="SCENARIO", help="A scenario file, or the name of a bundled example.")
]
Seed = Annotated[int | None, Option(help="Override the scenario's seed.", show_default=False)]
RuntimeOption = Annotated[Literal["ray", "local"], Option(help="On Ray, or in this one process.")]
Actors = Annotated[int | None, Option(help="How many sensor actors share the sensors.", show_default=False)]
Address = Annotated[
    str | None, Option(metavar="ADDR", help="Join this Ray cluster instead of starting an embedded Ray.")
]
OutFolder = Annotated[
    Path | None, Option(metavar="DIR", help="Write the result, its tables and a page here.")
]
EpisodeGap = Annotated[int, Option(help="Alarms fewer than this many slots apart are one episode.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
