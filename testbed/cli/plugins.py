"""The option that loads a user's schemes, shared by every command that builds a network."""

from pathlib import Path
from typing import Annotated

from typer import Option


def _load(paths: list[Path] | None) -> list[Path] | None:
    for path in paths or ():
        from testbed.plugins.registry import load_plugin

        load_plugin(path)
    return paths


Plugin = Annotated[
    list[Path] | None,
    Option(
        "--plugin",
        metavar="FILE.py",
        callback=_load,
        readable=False,
        help="Run this Python file, so that the schemes in it can be used. Repeatable.",
    ),
]
"""Give a command the parameter `plugin: Plugin = None`. The files are loaded before the command runs."""
