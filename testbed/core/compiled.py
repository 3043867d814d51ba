"""Numba compilation, with the settings that every kernel of the testbed shares."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk. The kernel releases the GIL.

    There is no `fastmath`: it would let a value depend on its position in an array.
    """
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # Numba found no directory that it may write to
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))
