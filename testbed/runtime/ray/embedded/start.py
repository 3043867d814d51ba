"""A private Ray on this machine: loopback only, behind a token, and gone without a trace.

A plain `ray.init()` listens on the outside address, asks cloud metadata services where it is, and writes
to the home directory. The cures are mostly environment variables, and the environment is the caller's.
So a child process with an environment of its own starts the node (`node.py`), we check from outside that
it is private (`probe.py`), and only then join it (`connect.py`). That also keeps Ray's forks out of the
caller, where an open gRPC channel can abort them (https://github.com/grpc/grpc/issues/43055).
"""

import json
import os
import secrets
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from testbed.errors import RunError
from testbed.runtime.capacity import ACTOR_BYTES, free_bytes, usable_cpus
from testbed.runtime.ray.embedded import cleanup
from testbed.runtime.ray.embedded.probe import ask_head, open_ports

TESTED_VERSIONS = "ray>=2.53,<2.62"

LONGEST_FOLDER = 34
"""Ray adds up to 68 bytes for its sockets, and a socket's path may have 103."""

ATTEMPTS = 2
"""A raylet gives its agents 15 s to start, which a cold disk can exceed. The second time it is warm."""

STORE_SHARE, LEAST_STORE_BYTES, MOST_STORE_BYTES = 0.3, 80 * 2**20, 2 * 2**30
"""The object store's part of the free memory, between Ray's least and its most on macOS."""

ACCESS = {"AUTH_MODE": "token", "USE_TLS": False}
"""These hold for the embedded Ray, whatever the caller's variables ask of other clusters."""

SYSTEM_CONFIG = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "event_stats": False,
    # Nothing will restart this Ray's head, so there is no use in waiting a minute for it.
    "gcs_rpc_server_reconnect_timeout_s": 10,
    # By default Ray starts a worker for every core, needed or not, and the driver waits for them.
    "prestart_worker_first_driver": False,
    # The actors are the foreground job. Ray would run them at a low priority.
    "worker_niceness": 0,
    # A batch is read once, by one actor: sending it in the reply beats a trip through the object store.
    "max_direct_call_object_size": 8 * 2**20,
}


class UnsupportedRay(RunError):
    """This Ray has changed something that we rely on to keep it private."""

    def __init__(self, problem: str) -> None:
        super().__init__(
            f"Ray {import_ray().__version__} cannot be used safely: {problem}. "
            f"Install '{TESTED_VERSIONS}', or use `--runtime local`, which works without Ray."
        )


@dataclass(frozen=True)
class Node:
    """A Ray node in a child process."""

    folder: Path
    process: subprocess.Popen[str]

    def wait_until_up(self) -> str:
        """The address of the node's head."""
        answer = json.loads((self.process.stdout and self.process.stdout.readline()) or "{}")
        if "changed" in answer:
            raise UnsupportedRay(answer["changed"])
        if "address" not in answer:
            raise ChildProcessError(answer.get("failure") or "the node ended while it started")
        return str(answer["address"])

    def kill(self) -> None:
        """End all the node's processes at once, with no goodbye to the cluster."""
        self.process.kill()
        cleanup.sweep(str(self.folder))


@contextmanager
def embedded_ray() -> Iterator[None]:
    """Start a one-node Ray and connect to it. Its processes ignore Ctrl-C and SIGTERM."""
    token = secrets.token_hex(32)  # keeps this machine's other users out
    variables = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
    for _ in range(ATTEMPTS):
        with ExitStack() as stack:
            node = stack.enter_context(
                start_node(variables, **_share(), _system_config=SYSTEM_CONFIG | ACCESS)
            )
            import_ray()  # while the node starts
            from testbed.runtime.ray.embedded.connect import connected_to_embedded

            try:
                address = node.wait_until_up()
                _check_private(node, address)
                stack.enter_context(connected_to_embedded(address, token))
            except UnsupportedRay:
                raise
            except Exception as error:
                failure = str(error).rstrip(".")
                continue
            yield
            return
    raise RunError(f"The embedded Ray did not start: {failure}. `--runtime local` works without Ray.")


@contextmanager
def start_node(variables: Mapping[str, str], prefix: Sequence[str] = (), **parameters: Any) -> Iterator[Node]:
    """Begin to start a node, with these of Ray's `RayParams`. It is a head unless `gcs_address` is given.

    `variables` are added to its environment, and `prefix` goes before its command.
    """
    with scratch_folder() as folder:
        usual = {
            "node_ip_address": "127.0.0.1",
            "temp_dir": str(folder),
            "num_gpus": 0,
            "resources": {"TPU": 0},  # finding TPUs is another call to a metadata service
            "no_monitor": True,
            "include_log_monitor": False,
        }
        (folder / "node.json").write_text(json.dumps(usual | parameters))
        with subprocess.Popen(
            [*prefix, sys.executable, "-P", Path(__file__).with_name("node.py"), folder / "node.json"],
            env={**_private_environment(folder), **variables},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                yield Node(folder, process)
            finally:
                process.kill()


def import_ray() -> ModuleType:
    with keeping_variable("RAY_CLIENT_MODE"):
        import ray
    return ray


@contextmanager
def keeping_variable(name: str) -> Iterator[None]:
    """Undo what Ray sets this environment variable to."""
    before = os.environ.get(name)
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = before


def _share() -> dict[str, Any]:
    """What this process was given. Ray would count the whole machine, or at best the whole container."""
    free = free_bytes()
    store = min(max(int(STORE_SHARE * free), LEAST_STORE_BYTES), MOST_STORE_BYTES)
    memory = max(free - store, ACTOR_BYTES)
    cpus = min(usable_cpus(), memory // ACTOR_BYTES)  # each CPU gets a worker process
    return {"num_cpus": cpus, "memory": memory, "object_store_memory": store}


def _check_private(node: Node, address: str) -> None:
    """A setting that Ray no longer knows is ignored in silence, so look at what came of them."""
    if ports := open_ports(node.process.pid):
        raise UnsupportedRay(f"it listens on {ports[0]}, beyond loopback")
    answer = ask_head(address, tls=False, seconds=30)
    if answer in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):
        raise ConnectionError("its head does not answer")
    if answer != "UNAUTHENTICATED":
        raise UnsupportedRay(f"it answers {answer} to a call with no token")


def _private_environment(home: Path) -> dict[str, str]:
    """The environment for Ray's processes that keeps them from probing the network. Prepares `home`."""
    # With this file present Ray believes it knows its cloud, and does not ask the metadata services.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith("RAY_")},
        "HOME": str(home),
        "USERPROFILE": str(home),
        # Packages and compiled kernels may lie in the real home, and must still be found.
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path("~/.cache").expanduser()),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder with a short path, which a watching process removes if this one is killed."""
    folder = os.path.realpath(tempfile.mkdtemp(prefix="testbed-"))
    if sys.platform != "win32" and (len(os.fsencode(folder)) > LONGEST_FOLDER or " " in folder):
        Path(folder).rmdir()
        folder = os.path.realpath(tempfile.mkdtemp(prefix="testbed-", dir="/tmp"))
    with subprocess.Popen(
        [sys.executable, "-P", cleanup.__file__, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watcher:
        try:
            yield Path(folder)
        finally:
            # Shutting down misses workers that are still starting, and all of a start-up cut short.
            cleanup.sweep(folder)
            watcher.kill()
