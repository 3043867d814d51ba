"""The `testbed` command, and the exit code for each kind of failure."""

import atexit
import gc
import io
import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from testbed.cli import operate
from testbed.cli.printing import warn
from testbed.errors import InputError, TestbedError, speak_in_flags
from testbed.runtime.signals import sigterm_as_ctrl_c

# Each is a module here with a function `command`, which imports the work only when it is called.
COMMANDS = (
    "run",
    "replay",
    "evaluate",
    "design",
    "sweep",
    "compare",
    "reproduce",
    "fit",
    "serve",
    "feed",
    "examples",
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("cusum-testbed"))
        raise typer.Exit


def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Quickest change detection in sensor networks that cannot afford to send every reading.

    Start with: testbed run paper --out out/paper
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_about,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in COMMANDS:
        app.command(name)(import_module(f"testbed.cli.{name}").command)
    for command in (operate.status, operate.alarms, operate.ack, operate.reload, operate.backup):
        app.command()(command)
    return app


def main() -> None:
    speak_in_flags()
    # The matrices here are small, and idle BLAS threads would take cores from the actors.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # or Python would look through all that was imported, just to exit
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal that lacks ± or a sensor's name
    log = logging.getLogger("testbed")
    log.addHandler(logging.StreamHandler(sys.stderr))
    log.setLevel(logging.INFO)
    try:
        with sigterm_as_ctrl_c():
            build_app()(prog_name="testbed")
    except TestbedError as error:
        warn(str(error), "error")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        warn("Out of memory. Use fewer sensors or trials, or a larger machine.", "error")
        sys.exit(1)
