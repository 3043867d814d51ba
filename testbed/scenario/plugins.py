"""Finding a scheme by name."""

from testbed.core.scheme import Scheme
from testbed.core.schemes import BUILT_IN
from testbed.errors import ScenarioError, suggest


def find_scheme(name: str) -> type[Scheme]:
    if name not in BUILT_IN:
        raise ScenarioError(f"detector.scheme: unknown scheme {name!r}. {suggest(name, BUILT_IN)}")
    return BUILT_IN[name]
