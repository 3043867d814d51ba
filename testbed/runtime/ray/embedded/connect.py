"""Connecting this process to a Ray, and leaving its environment and signal handlers as they were.

Ray has no public switch for some of that. If a private name has gone, what keeps Ray private refuses
to go on, and what only keeps it quiet gives a warning.
"""

import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import ray
from ray.job_config import JobConfig

from testbed.errors import RunError
from testbed.runtime.ray.embedded.start import ACCESS, UnsupportedRay, keeping_variable
from testbed.runtime.signals import handling

log = logging.getLogger(__name__)

QUIET = {
    "_private.ray_constants.RAY_DISABLE_FAILURE_SIGNAL_HANDLER": True,
    # Under `uv run`, Ray would upload the working directory and build an environment for each worker.
    "_private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV": False,
    # Ray prints its news of lost workers on standard output. The calls that fail tell us the same.
    "_private.worker.listen_error_messages": lambda *_: None,
}

OUTSIDE_ANY_JOB = {"_private.worker.RAY_JOB_CONFIG_JSON_ENV_VAR": "TESTBED_NO_SUCH_VARIABLE"}
"""Inside a job on some cluster, Ray would look for that job's files in the embedded Ray."""


def connect(address: str, *, loopback: bool, **options: Any) -> None:
    """`ray.init`, quietly. With `loopback`, Ray does not swap 127.0.0.1 for the outside address."""
    try:
        with ExitStack() as stack:
            stack.enter_context(keeping_variable("PYTHONBREAKPOINT"))
            stack.enter_context(handling(signal.SIGTERM))
            stack.enter_context(_replaced_if_there(QUIET))
            # Older versions announce a change to how GPUs are shared out.
            stack.enter_context(warnings.catch_warnings(action="ignore", category=FutureWarning))
            if loopback:
                stack.enter_context(_replaced("_private.ray_constants.ENABLE_RAY_CLUSTER", False))
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
    except SystemExit as stop:
        if stop.code == signal.SIGTERM:  # Ray's handler took a signal that was meant for the program's
            signal.raise_signal(signal.SIGTERM)
        raise


@contextmanager
def connected_to_embedded(address: str, token: str) -> Iterator[None]:
    # Workers import what the driver would, and not whatever lies in the working directory.
    # Ray puts each entry in front of those before it.
    paths = [str(Path(entry).absolute()) for entry in reversed(sys.path)]
    try:
        job = JobConfig(_client_job=True, _py_driver_sys_path=paths)
    except TypeError as error:
        raise UnsupportedRay(str(error)) from None
    with _presenting(token):
        try:
            with _replaced_if_there(OUTSIDE_ANY_JOB):
                connect(address, loopback=True, job_config=job, _skip_env_hook=True)
            yield
        finally:
            ray.shutdown()


def nearby_address() -> str:
    """What "auto" stands for: RAY_ADDRESS, or else the cluster that this machine is a node of."""
    try:
        return str(
            os.environ.get("RAY_ADDRESS")
            or _private("_private.services.get_ray_address_from_environment")("auto", None)
        )
    except ConnectionError:
        raise RunError(
            "No Ray cluster was found for the address 'auto'. Give HOST:PORT, set RAY_ADDRESS, "
            "or leave the address out to use an embedded Ray."
        ) from None


@contextmanager
def _presenting(token: str) -> Iterator[None]:
    """Ray reads its token and settings once a process. Ours must not linger for a Ray started later."""
    configure = _private("_raylet.Config.initialize")
    loader = _private("_raylet.AuthenticationTokenLoader.instance")()
    forget = _private("_raylet.AuthenticationTokenLoader.reset_cache")
    load = _private("_raylet.AuthenticationTokenLoader.has_token")
    try:
        configure(json.dumps(ACCESS))
        forget(loader)
        # Ray takes a token only from the environment. It is there for this one call, and not in os.environ.
        os.putenv("RAY_AUTH_TOKEN", token)
        try:
            load(loader)
        finally:
            if (own := os.environ.get("RAY_AUTH_TOKEN")) is None:
                os.unsetenv("RAY_AUTH_TOKEN")
            else:
                os.putenv("RAY_AUTH_TOKEN", own)
        yield
    finally:
        forget(loader)
        configure("")


def _private(name: str) -> Any:
    """What `name` stands for in the package `ray`."""
    found: Any = ray
    try:
        for part in name.split("."):
            found = (
                getattr(found, part) if hasattr(found, part) else import_module(f"{found.__name__}.{part}")
            )
    except (ImportError, AttributeError):
        raise UnsupportedRay(f"it has no ray.{name}") from None
    return found


@contextmanager
def _replaced(name: str, value: object) -> Iterator[None]:
    before = _private(name)
    owner, _, attribute = name.rpartition(".")
    setattr(_private(owner), attribute, value)
    try:
        yield
    finally:
        setattr(_private(owner), attribute, before)


@contextmanager
def _replaced_if_there(values: Mapping[str, object]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in values.items():
            try:
                stack.enter_context(_replaced(name, value))
            except UnsupportedRay:
                log.warning("Ray %s has no ray.%s, so its own default holds.", ray.__version__, name)
        yield
