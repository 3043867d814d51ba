"""Run as a script: one Ray node, with the parameters in a JSON file, until standard input closes.

It prints one line of JSON, with the head's address or the reason why the node did not start.
`ray start` would do, but it always starts the dashboard's server, which asks cloud metadata services where
it is and takes half of Ray's start-up. Nor can it keep a worker node on loopback.
"""

import json
import os
import re
import signal
import sys
import time
from pathlib import Path
from typing import Any

RAYLET_SECONDS = 30
LONGEST_REASON = 300

_COMPLAINT = re.compile(r"Check failed.*|^\[\S+ \S+ [CE] .*", re.MULTILINE)


def start(parameters: dict[str, Any]) -> Any:
    from ray._private import utils
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class BareNode(Node):
        def start_api_server(self, *_: Any, **__: Any) -> None:
            pass

        def start_ray_processes(self) -> None:
            """Ray looks for the raylet only once a second, and for half a minute even if it has died."""
            super().start_ray_processes()  # type: ignore[no-untyped-call]
            deadline = time.monotonic() + RAYLET_SECONDS
            while time.monotonic() < deadline and not _has_joined(self):
                for name, process in self.dead_processes():  # type: ignore[no-untyped-call]
                    raise ChildProcessError(_loss(name, process.returncode, Path(parameters["temp_dir"])))
                time.sleep(0.02)

    # If Ray has renamed one of these, fail here rather than run what it replaces.
    _ = Node.start_api_server, Node.start_ray_processes, utils.get_dashboard_dependency_error
    # Where the dashboard's packages are installed, its agent would open three ports, one with no token.
    utils.get_dashboard_dependency_error = ImportError
    return BareNode(RayParams(**parameters), head=not parameters.get("gcs_address"), shutdown_at_exit=False)


def _has_joined(node: Any) -> bool:
    return any(known.hex() == node.node_id for known in node.get_gcs_client().get_all_node_info(timeout=30))


def _loss(name: str, status: int, folder: Path) -> str:
    """How a process ended, and its last words. The logs go with the folder."""
    how = f"its {name} ended with " + (f"signal {-status}" if status < 0 else f"status {status}")
    for log in sorted(folder.glob(f"session_2*/logs/{name}.*")):
        if complaint := _COMPLAINT.search(log.read_text(errors="replace")):
            return f"{how} ({complaint[0][-LONGEST_REASON:].strip()})"
    return how


def main() -> None:
    if sys.platform != "win32":
        # Slurm and systemd signal every process of a job, and the driver needs Ray to collect its result.
        # Ray's processes inherit the mask, and are killed when this one ends.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)
        try:
            node = start(json.loads(Path(sys.argv[1]).read_text()))
            print(json.dumps({"address": node.gcs_address}), file=answer)
        except (ImportError, AttributeError, TypeError) as error:
            print(json.dumps({"changed": str(error)}), file=answer)
        except Exception as error:
            print(json.dumps({"failure": str(error).rstrip(".")}), file=answer)
    sys.stdin.read()


if __name__ == "__main__":
    main()
