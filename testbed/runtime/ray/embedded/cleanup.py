"""Remove an embedded Ray's processes and files.

Run as a script, it waits for its standard input to close, which is how it learns that the driver was
killed. Left alone, Ray's agents would linger for a minute, and its logs for ever.
"""

import os
import shutil
import sys
import time
from contextlib import suppress

import psutil

PATIENCE_SECONDS = 5.0


def sweep(folder: str) -> None:
    """Kill what is left of the Ray that has `folder` for its home, then delete the folder."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    killed: set[psutil.Process] = set()
    while time.monotonic() < deadline:
        found = {process for process in psutil.process_iter() if _belongs(process, folder)}
        for process in found:
            with suppress(psutil.Error):
                process.kill()
        killed = set(filter(_is_alive, killed | found))
        if not found and not killed:
            break
        time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


def _belongs(process: psutil.Process, folder: str) -> bool:
    inside = folder + os.sep
    with suppress(psutil.Error, OSError):
        # Workers and agents overwrite their command line and environment with a title.
        if process.name().startswith("ray::"):
            return any(file.path.startswith(inside) for file in process.open_files())
        return any(inside in word for word in process.cmdline()) and process.environ().get("HOME") == folder
    return False


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    sys.stdin.read()
    sweep(sys.argv[1])
