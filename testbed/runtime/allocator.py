"""Memory settings for a process that is ours: the command, an actor or a task. Never a library's caller."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_memory() -> None:
    _keep_freed_memory()
    # Importing Numba, SciPy and Ray makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(50_000)


def _keep_freed_memory() -> None:
    """Have glibc reuse a slot's large arrays. By default it returns them, and faults them in again."""
    if platform.system() == "Linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
