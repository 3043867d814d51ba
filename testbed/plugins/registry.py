"""Finding a scheme by name: among the built-in ones, those a user loaded, and installed entry points.

A scenario only ever picks from these. It cannot name a file or a module, so reading one runs no code
that the user did not choose to load or install.
"""

import inspect
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, get_args

from testbed.core.scheme import MAX_BACKLOG, MAX_STRATEGIES, Payload, Scheme, Sensors
from testbed.core.schemes import BUILT_IN
from testbed.errors import InputError, ScenarioError, suggest
from testbed.plugins.guard import blaming_code, guarded
from testbed.plugins.shipping import ByValue

ENTRY_POINTS = "cusum_testbed.schemes"

OwnScheme = TypeVar("OwnScheme", bound=type[Scheme])

_registered: dict[str, type[Scheme]] = {}
_serial = count(1)


def register_scheme(scheme: OwnScheme) -> OwnScheme:
    """Let scenarios in this process use your scheme by its `name`. It also works as a decorator.

    Registering a name again replaces the class, so a notebook cell can be run twice.

    Args:
        scheme: Your subclass of `Scheme`.

    Example:
        >>> import testbed
        >>> import numpy as np
        >>> @testbed.register_scheme
        ... class Halves(testbed.Ladder):
        ...     name = "halves"
        ...     def __init__(self, sensors, share=0.5):
        ...         super().__init__([sensors.laws.censor(np.full(sensors.network_size, share))])
        >>> scenario = testbed.Scenario.load("paper").replace(detector={"scheme": "halves", "threshold": 5})
        >>> testbed.evaluate(scenario).send_rate
        0.5
    """
    _check_class(scheme)
    if BUILT_IN.get(scheme.name, scheme) is not scheme:
        raise InputError(f"{scheme.__name__}: {scheme.name!r} is a built-in scheme. Choose another `name`.")
    _registered[scheme.name] = scheme
    return scheme


def load_plugin(path: Path) -> None:
    """Run a Python file, and register every scheme that it defines."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--plugin {path}: {error.strerror}. Give the path of a Python file.") from None
    module = ModuleType(f"_testbed_plugin_{next(_serial)}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    with blaming_code(f"--plugin {path}"):
        exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    schemes = [
        found
        for found in vars(module).values()
        if _is_scheme(found) and found.__module__ == module.__name__ and not _is_base(found)
    ]
    if not schemes:
        raise InputError(
            f"--plugin {path}: it defines no scheme. Subclass testbed.Scheme, and give the class a `name`."
        )
    for scheme in schemes:
        register_scheme(scheme)


def known_names() -> list[str]:
    """The built-in schemes, and the users' that this process has loaded."""
    return list(BUILT_IN | _registered)


def find_scheme(name: str) -> type[Scheme]:
    if found := BUILT_IN.get(name) or _registered.get(name):
        return found
    installed = entry_points(group=ENTRY_POINTS)
    if name not in installed.names:
        raise ScenarioError(
            f"detector.scheme: unknown scheme {name!r}. "
            f"{suggest(name, [*known_names(), *sorted(installed.names)])} "
            "To use your own, load it with --plugin."
        )
    with blaming_code(f"The entry point {name!r} ({installed[name].value})"):
        scheme: type[Scheme] = installed[name].load()
    _check_class(scheme)
    if scheme.name != name:
        raise InputError(f"The entry point {name!r} is a scheme named {scheme.name!r}. Give both one name.")
    return register_scheme(scheme)


def make_scheme(scheme: type[Scheme], sensors: Sensors, keys: Mapping[str, Any]) -> Scheme:
    """Build a scheme. A user's own comes back inside a guard that checks what its rules return."""
    build: Any = scheme
    if BUILT_IN.get(scheme.name) is scheme:
        built: Scheme = build(sensors, **keys)
        return built
    with blaming_code(f"Scheme {scheme.name!r}"):
        built = build(sensors, **keys)
    _check_traits(scheme.name, built)
    return guarded(built)


class Plugins:
    """Pass one to a Ray task that builds networks: unpickling it registers this process's schemes there."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _register_all, ([ByValue(scheme, scheme) for scheme in _registered.values()],)


def _register_all(schemes: list[type[Scheme]]) -> Plugins:
    for scheme in schemes:
        register_scheme(scheme)
    return Plugins()


def _is_scheme(found: object) -> bool:
    return isinstance(found, type) and issubclass(found, Scheme)


def _is_base(scheme: type[Scheme]) -> bool:
    """A class with no name of its own is there to be subclassed."""
    return "name" not in vars(scheme)


def _check_class(scheme: type[Scheme]) -> None:
    if not _is_scheme(scheme):
        raise InputError(f"{scheme!r:.60} is not a subclass of testbed.Scheme. Pass the class itself.")
    name = getattr(scheme, "name", None)
    if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= 60):
        raise InputError(f'{scheme.__name__} needs a short name. Add `name = "my-scheme"` to the class.')
    if inspect.isabstract(scheme):
        lacking = " and ".join(sorted(scheme.__abstractmethods__))
        raise InputError(f"Scheme {name!r} lacks the method {lacking}. Define it.")
    if not inspect.signature(scheme).parameters:
        raise InputError(f"Scheme {name!r} needs a constructor. Add `def __init__(self, sensors): ...`.")


def _check_traits(name: str, scheme: Scheme) -> None:
    if scheme.payload not in get_args(Payload):
        raise InputError(
            f"Scheme {name!r}: unknown payload {scheme.payload!r:.60}. "
            f"{suggest(str(scheme.payload), get_args(Payload))}"
        )
    if not isinstance(scheme.strategies, int) or not 1 <= scheme.strategies <= MAX_STRATEGIES:
        raise InputError(
            f"Scheme {name!r}: `strategies` must be an int from 1 to {MAX_STRATEGIES}, "
            f"not {scheme.strategies!r:.60}. Correct it."
        )
    most = scheme.most_earlier
    if most is not None and not (isinstance(most, int) and 0 <= most <= MAX_BACKLOG):
        raise InputError(
            f"Scheme {name!r}: `most_earlier` must be an int from 0 to {MAX_BACKLOG:,}, "
            f"not {most!r:.60}. Correct it."
        )
