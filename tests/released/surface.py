"""All that a user's program may rely on, a line each. Run this before a release to add to surface.txt."""

import dataclasses
import inspect
import typing
from pathlib import Path

from typer.main import get_command

import testbed
from testbed.cli.app import build_app
from testbed.v1 import fusion_pb2, messages_pb2

RELEASED = Path(__file__).with_name("surface.txt")


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        by_place = argument.kind is argument.POSITIONAL_OR_KEYWORD
        yield f"{name}({argument.name}{f' at {place}' if by_place else ''})"


def fields(name, kind):
    """Those of the dataclasses in a type, and of theirs in turn."""
    for inner in typing.get_args(kind):
        yield from fields(name, inner)
    if dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            if not field.name.startswith("_"):
                yield f"{name}.{field.name}"
                if name.split(".")[0].endswith("Result"):
                    yield from fields(f"{name}.{field.name}", field.type)


def python():
    for name in testbed.__all__:
        yield name
        member = getattr(testbed, name)
        if inspect.isfunction(member) or member is testbed.SensorClient:
            yield from arguments(name, member)
        else:
            yield from fields(name, member)


def flags():
    for name, command in get_command(build_app()).commands.items():
        for option in command.params:
            yield from (f"testbed {name} {flag}" for flag in option.opts + option.secondary_opts)


def wire():
    for file in (fusion_pb2.DESCRIPTOR, messages_pb2.DESCRIPTOR):
        for message in file.message_types_by_name.values():
            yield from (f"{f.full_name} = {f.number}, type {f.type}" for f in message.fields)
        for enum in file.enum_types_by_name.values():
            yield from (f"{enum.full_name}.{value.name} = {value.number}" for value in enum.values)
        for service in file.services_by_name.values():
            yield from (
                f"{m.full_name}: {m.input_type.name} to {m.output_type.name}" for m in service.methods
            )


def surface():
    return {*python(), *flags(), *wire()}


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    RELEASED.write_text("\n".join(sorted(released() | surface())) + "\n")
