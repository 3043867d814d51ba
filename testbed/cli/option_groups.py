"""Options that several commands share, and that together make one argument."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., None]


def option_group(name: str, gather: Callable[..., object]) -> Callable[[Command], Command]:
    """Show a command's parameter `name` to Typer as the parameters of `gather`, which then makes it."""
    options = inspect.signature(gather).parameters

    def decorate(command: Command) -> Command:
        own = [
            parameter
            for parameter in inspect.signature(command).parameters.values()
            if parameter.name != name
        ]

        @functools.wraps(command)
        def gathering(**arguments: Any) -> None:
            arguments[name] = gather(**{option: arguments.pop(option) for option in options})
            command(**arguments)

        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own, *options.values())
        ]
        gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gathering

    return decorate
