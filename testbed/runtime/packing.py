"""Pickling a role for its actor. Most of a large network's arrays hold one value, which is sent once."""

import io
from pickle import PicklingError
from typing import Any

import numpy as np
from ray import cloudpickle

from testbed.core.arrays import is_constant
from testbed.errors import RunError
from testbed.runtime.role import Role

_WORTH_A_LOOK = 1024


class _Packer(cloudpickle.CloudPickler):
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is not np.ndarray or thing.size < _WORTH_A_LOOK or not is_constant(thing):
            return super().reducer_override(thing)  # type: ignore[no-untyped-call]
        value = thing.flat[0]
        if not any(thing.strides):
            return np.broadcast_to, (value, thing.shape)
        if not any(value.tobytes()):  # zeros take no memory until they are written
            return np.zeros, (thing.shape, thing.dtype)
        return np.full, (thing.shape, value)


def pack(role: Role) -> bytes:
    """`pickle.loads` gives the role back."""
    try:
        _Packer(file := io.BytesIO()).dump(role)  # type: ignore[no-untyped-call]
    except (TypeError, PicklingError) as error:
        raise RunError(
            f"The laws cannot be sent to Ray actors: {error}. Keep only data on them, or use --runtime local."
        ) from error
    return file.getvalue()
