"""The errors that the testbed raises on purpose."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class TestbedError(Exception):
    """The base of every error below. Its message names the cause and the cure."""

    __test__ = False  # pytest would take the name for a test class


class InputError(TestbedError, ValueError):
    """Something the user gave is wrong. Commands exit with 2."""


class ScenarioError(InputError):
    """A scenario cannot be read, or describes an impossible network."""


class RecordingError(InputError):
    """A recording cannot be read, or does not fit the scenario."""


class RunError(TestbedError, RuntimeError):
    """Good input, but the work failed: a lost actor, an unreachable server. Commands exit with 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else a short list of them."""
    names = list(known)
    folded = {name.casefold(): name for name in names[:5000]}
    if nearest := get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = ", ..." if len(names) > 16 else ""
    return f"Choose from: {', '.join(map(repr, names[:16]))}{more}."


def check_choice(what: str, given: str, known: Collection[str]) -> None:
    if given not in known:
        raise InputError(f"Unknown {what} {given!r}. {suggest(str(given), known)}")
