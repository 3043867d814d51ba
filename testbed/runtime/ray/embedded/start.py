"""A private Ray on this machine: loopback only, quick to start, and gone without a trace.

A plain `ray.init()` listens on the outside address, asks cloud metadata services where it is, and writes
to the home directory. Ray has no public switch for some of that, so this is the one module that reaches
into `ray._private`. Everything it changes there and in the environment is put back once Ray is up.
"""

import logging
import os
import secrets
import site
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants, services, worker
from ray._private.node import Node
from ray._raylet import AuthenticationTokenLoader, GcsClient  # type: ignore[attr-defined]
from ray.job_config import JobConfig

from testbed.errors import RunError
from testbed.runtime.ray.embedded import cleanup
from testbed.runtime.ray.embedded.daemons import Daemons

LONGEST_FOLDER = 34
"""Ray adds up to 68 bytes for its sockets, and a socket's path may have 103."""

ATTEMPTS = 2
"""A raylet gives its agents 15 s to start, which a cold disk can exceed. The second time it is warm."""

IDLE_SERVICES = ("start_api_server", "start_monitor", "start_log_monitor")
"""The dashboard, autoscaler and log forwarder have no work here, and take half of Ray's start-up."""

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


@contextmanager
def embedded_ray() -> Iterator[None]:
    """Start a one-node Ray and connect to it. Its processes ignore the terminal's Ctrl-C."""
    for _ in range(ATTEMPTS):
        with _fresh_token_cache(), scratch_folder() as folder:
            try:
                if (failure := _start(folder)) is None:
                    yield
                    return
            finally:
                ray.shutdown()
    raise RunError(f"The embedded Ray did not start: {failure} `--runtime local` works without Ray.")


def private_environment(home: Path) -> dict[str, str]:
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


def connect(address: str, *, loopback: bool, **options: Any) -> None:
    """`ray.init`, quietly. With `loopback`, Ray does not swap 127.0.0.1 for the outside address."""
    with ExitStack() as stack:
        stack.enter_context(_environment(dict(os.environ)))
        stack.enter_context(_replaced(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True))
        # Under `uv run`, Ray would upload the working directory and build an environment for each worker.
        stack.enter_context(_replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        # Ray prints its news of lost workers on standard output. The calls that fail tell us the same.
        stack.enter_context(_replaced(worker, "listen_error_messages", lambda *_: None))
        if loopback:
            stack.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)


def nearby_address() -> str:
    """What "auto" stands for: RAY_ADDRESS, or else the cluster that this machine is a node of."""
    try:
        return str(services.get_ray_address_from_environment("auto", None))
    except ConnectionError:
        raise RunError(
            "No Ray cluster was found for the address 'auto'. Give HOST:PORT, set RAY_ADDRESS, "
            "or leave the address out to use an embedded Ray."
        ) from None


def _start(folder: Path) -> str | None:
    """The reason why Ray did not start, or None if it did."""
    # The token keeps this machine's other users out. Without one, Ray would store its own in the home.
    environment = {**private_environment(folder), "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    # Workers import what the driver would, and not whatever lies in the working directory.
    job = JobConfig(_client_job=True, _py_driver_sys_path=[str(Path(entry).absolute()) for entry in sys.path])
    daemons = Daemons(folder, services.ConsolePopen)
    with ExitStack() as stack:
        stack.enter_context(_environment(environment))
        stack.enter_context(_replaced(services, "ConsolePopen", daemons.start))
        stack.enter_context(_replaced(services, "get_node", _watching(daemons, services.get_node)))
        for service in IDLE_SERVICES:
            stack.enter_context(_replaced(Node, service, lambda *_, **__: None))
        try:
            connect(
                "local",
                loopback=True,
                include_dashboard=False,
                num_gpus=0,
                resources={"TPU": 0},  # finding TPUs is another call to a metadata service
                job_config=job,
                _temp_dir=str(folder),
                _system_config=dict(SYSTEM_CONFIG),
            )
        except Exception as error:
            return daemons.loss() or str(error)
    return None


def _watching(daemons: Daemons, get_node: Callable[[str, str], object]) -> Callable[[str, str], object]:
    """Ray's own wait for the raylet looks once a second, and for half a minute even if it has died."""
    client = cache(GcsClient)

    def get_started_node(address: str, node_id: str) -> object:
        if loss := daemons.loss():
            raise ChildProcessError(loss)
        if not client(address=address).get_all_node_info(timeout=30):
            time.sleep(0.02)
            raise RuntimeError("No raylet yet.")  # which makes Ray ask again
        return get_node(address, node_id)

    return get_started_node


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


@contextmanager
def _fresh_token_cache() -> Iterator[None]:
    """Ray reads its token once a process. Ours must not linger for a Ray that the caller starts later."""
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        yield
    finally:
        AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    _become(variables)
    try:
        yield
    finally:
        _become(before)


def _become(variables: Mapping[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update({name: value for name, value in variables.items() if os.environ.get(name) != value})


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name, None)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
