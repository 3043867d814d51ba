"""Sending a user's classes to Ray workers on nodes that do not have the file they came from."""

import pickle
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from testbed.errors import InputError


@dataclass(frozen=True)
class ByValue:
    """Unpickles as `content`, with the code of `scheme`'s module and of its bases' carried along."""

    content: object
    scheme: type

    def __reduce__(self) -> tuple[Any, ...]:
        from ray import cloudpickle

        pickler: Any = cloudpickle
        with ExitStack() as stack:
            for module in self._modules():
                if module.__name__ not in pickler.list_registry_pickle_by_value():
                    pickler.register_pickle_by_value(module)
                    stack.callback(pickler.unregister_pickle_by_value, module)
            try:
                return pickle.loads, (pickler.dumps(self.content),)
            except (TypeError, pickle.PicklingError) as error:
                raise InputError(
                    f"{self.scheme.__name__} cannot be sent to Ray's workers: {error}. "
                    "Keep open files, locks and the like out of the scheme, its rules and their globals."
                ) from error

    def _modules(self) -> list[ModuleType]:
        names = {kind.__module__ for kind in self.scheme.__mro__}
        everywhere = {"testbed", *sys.stdlib_module_names}
        return [sys.modules[n] for n in names if n in sys.modules and n.partition(".")[0] not in everywhere]
