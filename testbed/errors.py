"""The errors that the testbed raises on purpose."""

import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Real
from typing import SupportsInt

LARGEST_COUNT = 10**18

_QUOTE_OR_FLAG = re.compile(
    r"""(?<!\w)'[^'\n]*'|"[^"\n]*"|`[^`\n]*`|(?<![\w/.-])--(?P<flag>[a-z][a-z-]*)(?P<value> \w[\w-]*)?"""
)
_KEYWORDS = {
    "column": "columns",
    "no-header": "header=False",
    "no-reset": "reset=False",
    "header": "header=True",
    "insecure": "insecure=True",
    "plugin": "testbed.register_scheme",
}
"""The flags whose keyword is not the flag with underscores."""
_VALUES = {
    "runtime": "local|ray",
    "fidelity": "packet|block",
    "method": "exact|simulate|split",
    "direction": "up|down|both",
    "scheme": r"cusum|censored|\w+-[\w-]+",
    "dates": r"\w+-first",
    "decimal": "point|comma",
    "id-column": "none",
    "time-column": "none",
    "actors": r"\d+",
    "relays": r"\d+",
}
"""The words after a flag that are its value, and not the rest of the sentence."""
_speaks_flags = False


class TestbedError(Exception):
    """The base of every error below. Its message names the cause and the cure."""

    __test__ = False  # pytest would take the name for a test class

    @property
    def message(self) -> str:
        """As it was written, with options named by their flags."""
        return super().__str__()

    def __str__(self) -> str:
        return spoken(self.message)


class InputError(TestbedError, ValueError):
    """Something the user gave is wrong. Commands exit with 2."""


class ScenarioError(InputError):
    """A scenario cannot be read, or describes an impossible network."""


class RecordingError(InputError):
    """A recording cannot be read, or does not fit the scenario."""


class RunError(TestbedError, RuntimeError):
    """Good input, but the work failed: a lost actor, an unreachable server. Commands exit with 1."""


def speak_in_flags() -> None:
    """For the command line: leave options in messages as the flags that they are written as."""
    global _speaks_flags
    _speaks_flags = True


def spoken(message: str) -> str:
    """A message that names flags, in the caller's terms: in Python, --max-slots is `max_slots`."""
    return message if _speaks_flags else _QUOTE_OR_FLAG.sub(_as_keyword, message)


def _as_keyword(found: re.Match[str]) -> str:
    if not (flag := found["flag"]):
        return found[0]  # the user's own text
    keyword, value = _KEYWORDS.get(flag, flag.replace("-", "_")), found["value"] or ""
    if value and re.fullmatch(_VALUES.get(flag, ""), value := value.strip()):
        return f"`{keyword}={value}`" if value.isdecimal() else f'`{keyword}="{value}"`'
    return f"`{keyword}`{found['value'] or ''}"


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


def as_number(flag: str, given: object) -> float:
    """One real number, as a float."""
    if isinstance(given, bool) or not isinstance(given, Real):
        raise InputError(f"{flag} must be one number, not {given!r:.60}. Correct it.")
    return float(given)


def as_numbers(flag: str, given: object) -> list[float]:
    """One number or several, as a rising list without repeats."""
    several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", None) != 0
    if not (numbers := sorted({as_number(flag, one) for one in (given if several else [given])})):  # type: ignore[attr-defined]
        raise InputError(f"{flag} has no values. Give at least one.")
    return numbers


def count_or_none(
    flag: str, given: SupportsInt | None, least: int, most: int = LARGEST_COUNT, cure: str = ""
) -> int | None:
    return None if given is None else as_count(flag, given, least, most, cure)
