"""What stored work came from that a scenario's keys do not show: laws and schemes defined in Python.

Checkpoints, sweeps and the live service's state keep an `Origin`, and refuse to go on under another. It holds
digests of the objects as they are in memory, so an edit to a comment changes nothing, while an edit to a
function or a constant that a scheme reaches does.
"""

import hashlib
import json
import logging
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from importlib.metadata import version
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Self

import numpy as np

from testbed.core.schemes import BUILT_IN
from testbed.errors import ScenarioError
from testbed.plugins.registry import find_scheme
from testbed.scenario.model import Scenario

log = logging.getLogger(__name__)

_INSTALLED = tuple({sysconfig.get_path(place) for place in ("stdlib", "purelib", "platlib")})
_PLAIN = (str, bytes, int, float, complex, np.generic, type(None))


@dataclass(frozen=True)
class Origin:
    """Each part is empty where there is nothing of its kind."""

    laws: str = ""
    code: str = ""
    made_with: str = ""
    """The versions of Python and SciPy. Under others, the same objects have other digests."""

    @classmethod
    def of(cls, scenario: Scenario, more_laws: Iterable[Any] = (), more_schemes: Iterable[str] = ()) -> Self:
        laws = [
            part.dist for group in scenario.sensors for law in group.laws.values() for part in law.within()
        ]
        laws = [_settled(law) for law in (*laws, *more_laws) if not isinstance(law, str)]
        names = {*more_schemes, *([scenario.detector.scheme] if scenario.detector else [])}
        schemes = list(_loaded(sorted(names - BUILT_IN.keys())))
        if not laws and not schemes:
            return cls()
        scipy = ".".join(version("scipy").split(".")[:2])
        return cls(_digest(laws), _digest(schemes), f"{sys.implementation.cache_tag} scipy-{scipy}")

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        """None for work from a release that kept no origin."""
        return cls(**json.loads(text)) if text else None

    def __str__(self) -> str:
        return json.dumps(asdict(self))

    def differs(self, stored: Self | None, where: object) -> str | None:
        """What is not as it was when the work at `where` was stored, if anything."""
        if stored is None or (self.made_with and stored.made_with not in ("", self.made_with)):
            if self.made_with:
                log.warning(
                    "%s was stored by other versions, so its laws and plug-in code cannot be checked. "
                    "If you have changed them since, start afresh.",
                    where,
                )
            return None
        if stored.laws != self.laws:
            return "a law defined in Python is different"
        return "the code of its scheme has changed" if stored.code != self.code else None


def _settled(law: Any) -> Any:
    """SciPy's new laws fill caches as they are used, so their quantiles stand for them."""
    is_new = hasattr(law, "icdf") and not isinstance(law, type)
    return law.icdf(np.linspace(0.001, 0.999, 41)[:, None]) if is_new else law


def _loaded(names: Iterable[str]) -> Iterator[type]:
    for name in names:
        try:
            yield find_scheme(name)
        except ScenarioError:  # whatever builds the network reports it
            continue


def _digest(roots: list[Any]) -> str:
    if not roots:
        return ""
    walk = _Walk(roots)
    walk.add(roots)
    return walk.hash.hexdigest()


class _Walk:
    """Hashes objects with all of the user's code and data that they reach. Libraries count by name alone."""

    def __init__(self, roots: list[Any]) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[int, object] = {}
        homes = {(root if isinstance(root, type) else type(root)).__module__ for root in roots}
        self._packages = {home.partition(".")[0] for home in homes} - {"scipy", "builtins"}
        """The user's, even if they are installed."""

    def add(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN):
            self.hash.update(f"{thing.item() if isinstance(thing, np.generic) else thing!r};".encode())
        elif isinstance(thing, np.ndarray) and thing.dtype.kind != "O":
            self.hash.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        elif id(thing) not in self._seen:
            self._seen[id(thing)] = thing  # kept alive, so that no other object gets its id
            self.hash.update(b"(")
            for part in self._parts(thing):
                self.add(part)
            self.hash.update(b")")
            if isinstance(thing, tuple | frozenset):  # Python may or may not share equal ones
                del self._seen[id(thing)]

    def _parts(self, thing: Any) -> Iterable[Any]:
        match thing:
            case Mapping():
                return thing.items()
            case list() | tuple() | np.ndarray():
                return list(thing)
            case set() | frozenset():
                return sorted(map(repr, thing))
            case CodeType():
                return thing.co_code, thing.co_names, *thing.co_consts
            case FunctionType() if self._is_theirs(thing.__module__):
                return self._function(thing)
            case type() if self._is_theirs(thing.__module__):
                return *thing.__bases__, *(item for item in vars(thing).items() if _is_written(*item))
            case type() | FunctionType() | ModuleType():
                return [thing.__name__]
            case MethodType() | staticmethod() | classmethod():
                return [thing.__func__]
            case property():
                return [thing.fget]
            case cached_property():
                return [thing.func]
            case partial():
                return thing.func, thing.args, thing.keywords
        if (inner := getattr(thing, "__wrapped__", None)) is not None:  # a cached or compiled function
            return [inner]
        if self._is_theirs(type(thing).__module__) or hasattr(thing, "rvs") or hasattr(thing, "icdf"):
            state = getattr(thing, "__dict__", {})
            return type(thing), {key: value for key, value in state.items() if not key.startswith("__")}
        return [type(thing).__name__]

    def _function(self, function: FunctionType) -> Iterator[Any]:
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        yield from (cell.cell_contents for cell in function.__closure__ or () if "empty" not in repr(cell))
        names = sorted(set(_names_in(function.__code__)) - {"__name__", "__file__", "__doc__"})
        for value in (function.__globals__[name] for name in names if name in function.__globals__):
            if isinstance(value, ModuleType) and self._is_theirs(value.__name__):
                yield from (vars(value)[name] for name in names if name in vars(value))
            else:
                yield value

    def _is_theirs(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package == "testbed" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        return package in self._packages or not file.startswith(_INSTALLED)


def _is_written(name: str, member: object) -> bool:
    """Whether the user wrote this member of a class, and Python did not add it."""
    return isinstance(member, FunctionType) or not name.startswith(
        ("__", "_abc_", "_is_protocol", "_is_runtime")
    )


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
