"""Start an embedded Ray's head and raylet without a fork, and tell why one of them ended.

Ray passes `subprocess` a `preexec_fn`, which forces a full fork. If the program has a gRPC channel open,
gRPC restarts its threads in the child, and they abort it before the exec: one time in five on a busy
machine (https://github.com/grpc/grpc/issues/43055). Without that argument Python uses vfork on Linux.
"""

import re
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

DIE_WITH_PARENT = Path(__file__).with_name("die_with_parent.py")

LONGEST_REASON = 300

_COMPLAINT = re.compile(r"Check failed.*|^\[\S+ \S+ [CE] .*", re.MULTILINE)


class Daemons:
    """The processes of one attempt to start Ray in `folder`."""

    def __init__(self, folder: Path, popen: Callable[..., subprocess.Popen[bytes]]) -> None:
        self._folder = folder
        self._popen = popen
        self._started: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
        """Stands in for Ray's `Popen`."""
        process = (
            self._dying_with_parent(command, options)
            if sys.platform == "linux"
            else self._popen(command, **options)
        )
        self._started[Path(command[0]).stem] = process
        return process

    def loss(self) -> str | None:
        """Which process has ended, if any, and its last words. The logs go with the folder."""
        for name, process in self._started.items():
            if (status := process.poll()) is not None:
                how = f"signal {-status}" if status < 0 else f"status {status}"
                return f"its {name} ended with {how}{self._last_words(name)}."
        return None

    def _dying_with_parent(self, command: Sequence[str], options: dict[str, Any]) -> subprocess.Popen[bytes]:
        """What Ray's `preexec_fn` is for: the process ignores Ctrl-C, and dies with this one."""
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return self._popen(
                [sys.executable, "-SP", DIE_WITH_PARENT, *command], **options | {"preexec_fn": None}
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def _last_words(self, name: str) -> str:
        for log in sorted(self._folder.glob(f"session_2*/logs/{name}.*")):
            if complaint := _COMPLAINT.search(log.read_text(errors="replace")):
                return f" ({complaint[0][-LONGEST_REASON:].strip()})"
        return ""
