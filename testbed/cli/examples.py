"""`testbed examples`."""

from typing import Annotated

from typer import Argument

from testbed.cli.options import Json
from testbed.cli.printing import print_facts, print_json, say
from testbed.errors import InputError, suggest


def command(
    name: Annotated[str | None, Argument(help="Print this one, to copy and edit.")] = None,
    as_json: Json = False,
) -> None:
    """List the bundled scenarios, or print one."""
    from testbed.api.examples import examples

    texts = examples()
    if name is not None and name not in texts:
        raise InputError(f"There is no example {name!r}. {suggest(name, texts)}")
    if as_json:
        print_json({name: texts[name]} if name else texts)
    elif name:
        say(texts[name].rstrip())
    else:
        about = [(name, text.partition("\n")[0].removeprefix("# ")) for name, text in texts.items()]
        print_facts("Run one with `testbed run NAME`; print it with `testbed examples NAME`.", about)
