"""Start-up is tested in child processes, since this one may already be connected to the shared Ray."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest

from testbed.errors import InputError
from testbed.runtime.ray.embedded import cleanup
from testbed.runtime.ray.session import ray_session

SESSION = """
import json, os, signal, sys, time
import psutil
{before}
from testbed.runtime.ray.session import ray_session

found = dict(os.environ), signal.getsignal(signal.SIGTERM)
with ray_session():
    import ray
    worker = ray.get(ray.remote(lambda: os.getpid()).remote())
    children = psutil.Process().children(recursive=True)
    sockets = [c for p in [psutil.Process(), *children] for c in p.net_connections() if c.status == "LISTEN"]
    print(json.dumps(dict(
        worker=worker,
        processes=[child.pid for child in children],
        listening=[c.laddr.ip for c in sockets],
        folder=psutil.Process(worker).environ()["HOME"],
    )), flush=True)
    {inside}
assert found == (dict(os.environ), signal.getsignal(signal.SIGTERM))
"""


def start(before="", inside="", prefix=(), **options):
    command = [*prefix, sys.executable, "-c", SESSION.format(before=before, inside=inside)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes, **options)


def leftovers(report):
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [*filter(alive, report["processes"]), *filter(os.path.exists, [report.get("folder", "")])]


def assert_goes(report):
    deadline = time.monotonic() + 30
    while leftovers(report) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert leftovers(report) == []


def can_trace():
    return shutil.which("strace") and subprocess.run(["strace", "-o", os.devnull, "true"]).returncode == 0


def test_embedded_ray_keeps_to_loopback_and_leaves_everything_as_found(tmp_path):
    home, temp, calls = tmp_path / "home", tmp_path / ("long" * 30), tmp_path / "calls"
    home.mkdir()
    temp.mkdir()
    (home / "numpy.py").write_text("raise SystemExit('workers must not import from the working directory')")
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", calls]
    with socket.create_server(("127.0.0.1", 0)) as stray:
        stray_address = f"127.0.0.1:{stray.getsockname()[1]}"
        variables = {"HOME": home, "TMPDIR": temp, "RAY_ADDRESS": stray_address, "PYTHONSAFEPATH": "1"}
        prefix = strace if can_trace() else ()
        driver = start("import ray", prefix=prefix, env=os.environ | variables, cwd=home)
        out, err = driver.communicate(timeout=120)
    assert (driver.returncode, err) == (0, "")
    report = json.loads(out)
    assert report["worker"] in report["processes"]
    assert leftovers(report) == []
    assert [path.name for path in (*home.iterdir(), *temp.iterdir())] == ["numpy.py"]
    addresses = set(report["listening"])
    if prefix:
        addresses |= set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls.read_text()))
    assert {"127.0.0.1"} <= addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


SURVIVE_CTRL_C = """
    try:
        print("ready", flush=True)
        time.sleep(60)
    except KeyboardInterrupt:
        print(ray.get(ray.remote(lambda: "still here").remote()), flush=True)
    time.sleep(60)
"""


def test_ray_survives_ctrl_c_and_goes_on_sigterm():
    with start("signal.signal(signal.SIGINT, signal.default_int_handler)", SURVIVE_CTRL_C) as driver:
        report = json.loads(driver.stdout.readline())
        driver.stdout.readline()
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.stdout.readline() == "still here\n"
        driver.terminate()
        assert driver.stderr.read() == ""
    assert leftovers(report) == []


def test_a_killed_driver_leaves_nothing():
    with start(inside="time.sleep(60)") as driver:
        report = json.loads(driver.stdout.readline())
        driver.kill()
    assert_goes(report)


OPEN_CHANNEL = """
import grpc
from concurrent.futures import ThreadPoolExecutor
server = grpc.server(ThreadPoolExecutor(1))
channel = grpc.insecure_channel(f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
server.start()
grpc.channel_ready_future(channel).result()
os.register_at_fork(before=lambda: print("forked", file=sys.stderr))
"""

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere Ray starts its own processes")


@linux_only
def test_ray_starts_without_a_fork_which_an_open_grpc_channel_can_abort():
    driver = start(OPEN_CHANNEL)
    out, err = driver.communicate(timeout=120)
    assert (driver.returncode, err) == (0, "")
    assert leftovers(json.loads(out)) == []


@linux_only
def test_head_and_raylet_die_with_the_driver_even_without_the_janitor():
    with start(inside="time.sleep(60)") as driver:
        report = json.loads(driver.stdout.readline())
        children = psutil.Process(driver.pid).children()
        daemons = [child for child in children if child.name() in ("gcs_server", "raylet")]
        (watcher,) = [child for child in children if cleanup.__file__ in child.cmdline()]
        watcher.kill()
        driver.kill()
    try:
        assert len(daemons) == 2
        assert_goes({"processes": [daemon.pid for daemon in daemons]})
    finally:
        cleanup.sweep(report["folder"])


# The real raylet, which the first few times is given a port that is taken.
TAKEN_PORT = """
import socket
from ray._private import services
taken, real, failures = socket.create_server(("127.0.0.1", 0)), services.start_ray_process, [{failures}]
def start_on_taken_port(command, kind, **options):
    if kind == "raylet" and failures[0]:
        failures[0] -= 1
        command = [*command, f"--node_manager_port={{taken.getsockname()[1]}}"]
    return real(command, kind, **options)
services.start_ray_process = start_on_taken_port
"""


def test_a_start_that_fails_once_is_tried_again():
    driver = start(TAKEN_PORT.format(failures=1), "assert failures == [0]")
    out, err = driver.communicate(timeout=120)
    assert (driver.returncode, err) == (0, "")
    assert leftovers(json.loads(out)) == []


def test_a_start_that_keeps_failing_gives_the_raylets_reason():
    _, err = start(TAKEN_PORT.format(failures=2)).communicate(timeout=120)
    assert re.search(
        r"RunError: The embedded Ray did not start: its raylet ended .*port.*--runtime local", err
    )


def test_the_callers_ray_is_used_and_left_running(shared_ray):
    import ray

    address = ray.get_runtime_context().gcs_address
    for given in (None, address):
        with ray_session(given):
            assert ray.get_runtime_context().gcs_address == address
    assert ray.is_initialized()
    with pytest.raises(InputError, match="already connected"), ray_session("127.0.0.1:1"):
        pass


JOIN = """
import sys
from testbed.errors import TestbedError
from testbed.runtime.ray.session import ray_session
for address in sys.argv[1:]:
    try:
        with ray_session(address):
            print("joined")
    except TestbedError as error:
        print(type(error).__name__, error)
"""


def test_a_wrong_address_is_refused_by_name():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        closed = f"127.0.0.1:{unused.getsockname()[1]}"
        command = [sys.executable, "-c", JOIN, closed, "no-port", "http://127.0.0.1:80", "127.0.0.1:99999"]
        dead, *malformed = subprocess.check_output(command, text=True, timeout=60).splitlines()
    assert dead.startswith(f"RunError No Ray cluster answers at '{closed}'")
    assert [line.split()[0] for line in malformed] == ["InputError"] * 3
