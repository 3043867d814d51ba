"""The errors that the testbed raises on purpose."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Real
from typing import SupportsInt

LARGEST_COUNT = 10**18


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


def as_count(flag: str, given: SupportsInt, least: int, most: int = LARGEST_COUNT, cure: str = "") -> int:
    """A whole number within its bounds, as an int. 1e4 or a NumPy integer may stand for one."""
    if isinstance(given, bool) or not isinstance(given, Real) or given % 1 != 0:
        raise InputError(f"{flag} must be a whole number, not {given!r:.60}. {cure}".strip())
    if not least <= (count := int(given)) <= most:
        unbounded = count < least and most == LARGEST_COUNT
        bounds = f"at least {least:,}" if unbounded else f"from {least:,} to {most:,}"
        raise InputError(f"{flag} must be {bounds}, not {given!s:.60}. {cure}".strip())
    return count


def count_or_none(
    flag: str, given: SupportsInt | None, least: int, most: int = LARGEST_COUNT, cure: str = ""
) -> int | None:
    return None if given is None else as_count(flag, given, least, most, cure)
