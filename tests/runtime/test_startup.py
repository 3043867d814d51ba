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
from contextlib import ExitStack, suppress
from importlib.metadata import version

import psutil
import pytest

from cluster.namespaces import isolated_hosts, why_unavailable
from testbed.errors import InputError, RunError
from testbed.runtime.ray.embedded import cleanup
from testbed.runtime.ray.embedded.start import start_node
from testbed.runtime.ray.session import ray_session

SESSION = """
import json, os, signal, subprocess, sys, time
from contextlib import suppress
import psutil
{before}
from testbed.runtime.ray.session import ray_session

def state():
    return dict(os.environ), sorted(subprocess.check_output("env").split()), signal.getsignal(signal.SIGTERM)

found = state()
with ray_session():
    import ray
    worker = ray.get(ray.remote(lambda: os.getpid()).remote())
    children = psutil.Process().children(recursive=True)
    sockets = []
    for process in (psutil.Process(), *children):
        with suppress(psutil.NoSuchProcess):
            title = " ".join(process.cmdline()[:3])
            sockets += [(title, c.laddr.ip) for c in process.net_connections() if c.status == "LISTEN"]
    print(json.dumps(dict(
        worker=worker,
        processes=[child.pid for child in children],
        listening=sockets,
        folder=psutil.Process(worker).environ()["HOME"],
        resources=ray.cluster_resources(),
    )), flush=True)
    {inside}
assert found == state()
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


# Another thread would see each of these writes, and lose its own to them.
WATCH_WRITES = """
import numpy, ray
written = set()
sys.addaudithook(lambda event, given: event in ("os.putenv", "os.unsetenv") and written.add(given[0]))
"""

DEMANDS_A_TOKEN = """
    import grpc
    assert written <= {b"PYTHONBREAKPOINT", b"RAY_AUTH_TOKEN", b"RAY_CLIENT_MODE"}, written
    assert ray.get(ray.remote(lambda: sys.path).remote())[: len(sys.path)] == sys.path
    assert found == state()
    raylet = f"127.0.0.1:{ray.nodes()[0]['NodeManagerPort']}"
    for address, method in (
        (ray.get_runtime_context().gcs_address, "InternalKVGcsService/InternalKVKeys"),
        (raylet, "NodeManagerService/GetSystemConfig"),
    ):
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            answer = channel.unary_unary(f"/ray.rpc.{method}").future(b"", timeout=60)
            assert answer.code() == grpc.StatusCode.UNAUTHENTICATED
"""


def test_embedded_ray_keeps_to_loopback_and_leaves_everything_as_found(tmp_path):
    home, temp, calls = tmp_path / "home", tmp_path / ("long" * 30), tmp_path / "calls"
    home.mkdir()
    temp.mkdir()
    (home / "numpy.py").write_text("raise SystemExit('workers must not import from the working directory')")
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,listen,sendto", "-o", calls]
    with socket.create_server(("127.0.0.1", 0)) as stray:
        stray_address = f"127.0.0.1:{stray.getsockname()[1]}"
        variables = {"HOME": home, "TMPDIR": temp, "RAY_ADDRESS": stray_address, "PYTHONSAFEPATH": "1"}
        variables |= {
            "RAY_USE_TLS": "1",
            "RAY_AUTH_MODE": "disabled",
            "RAY_AUTH_TOKEN": "for another cluster",
        }
        variables["RAY_JOB_CONFIG_JSON_ENV_VAR"] = '{"runtime_env": {"working_dir": "gcs://elsewhere.zip"}}'
        prefix = strace if can_trace() else ()
        driver = start(WATCH_WRITES, DEMANDS_A_TOKEN, prefix=prefix, env=os.environ | variables, cwd=home)
        out, err = driver.communicate(timeout=120)
    if version("ray").startswith("2.53."):  # it misses the dashboard's agent after 30 s, and has no switch
        err = re.sub(r".*Failed to establish connection to the metrics exporter agent.*\n", "", err)
    assert (driver.returncode, err) == (0, ""), err
    report = json.loads(out)
    assert report["worker"] in report["processes"]
    assert leftovers(report) == []
    assert [path.name for path in (*home.iterdir(), *temp.iterdir())] == ["numpy.py"]
    assert [title for title, _ in report["listening"] if "dashboard" in title.lower()] == []
    addresses = {ip for _, ip in report["listening"]}
    if prefix:
        # Older versions find a free port by binding one and closing it, in a thread that never listens.
        servers = set(re.findall(r"^(\d+) +listen\(", calls.read_text(), re.MULTILINE))
        made = re.findall(
            r'^(\d+) +(.*?)(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls.read_text(), re.MULTILINE
        )
        addresses |= {ip for thread, call, ip in made if thread in servers or not call.startswith("bind(")}
    assert {"127.0.0.1"} <= addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


SURVIVE_CTRL_C = """
    try:
        print("ready", flush=True)
        time.sleep(60)
    except KeyboardInterrupt:
        print(ray.get(ray.remote(lambda: "still here").remote()), flush=True)
    time.sleep(60)
"""


def test_ray_survives_ctrl_c_and_a_killed_driver_leaves_nothing():
    with start("signal.signal(signal.SIGINT, signal.default_int_handler)", SURVIVE_CTRL_C) as driver:
        report = json.loads(driver.stdout.readline())
        driver.stdout.readline()
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.stdout.readline() == "still here\n"
        driver.kill()
        assert driver.stderr.read() == ""
    assert_goes(report)


def test_sigterm_to_every_process_of_a_job_ends_a_run_with_its_result(tmp_path):
    """As Slurm does at the time limit."""
    command = [sys.executable, "-m", "testbed", "run", "paper", "--actors", "1", "--slots", "100000000"]
    command += ["--out", ".", "--json"]
    trace = tmp_path / "trace.partial.csv"
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as driver:
        while not trace.exists() or trace.stat().st_size < 1000:
            assert driver.poll() is None
            time.sleep(0.1)
        children = psutil.Process(driver.pid).children(recursive=True)
        for process in (driver, *children, driver):
            with suppress(psutil.NoSuchProcess):
                process.terminate()
        result = json.load(driver.stdout)
    assert (driver.returncode, result["interrupted"]) == (0, True)
    assert [actor["restarts"] for actor in result["actors"]] == [0, 0]
    assert leftovers({"processes": [child.pid for child in children]}) == []


OPEN_CHANNEL = """
import grpc
from concurrent.futures import ThreadPoolExecutor
server = grpc.server(ThreadPoolExecutor(1))
channel = grpc.insecure_channel(f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
server.start()
grpc.channel_ready_future(channel).result()
os.register_at_fork(before=lambda: print("forked", file=sys.stderr))
"""

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it relies on Linux's system calls")


@linux_only
def test_ray_starts_without_a_fork_within_its_share_and_dies_with_the_driver_even_without_the_watcher():
    """An open gRPC channel can abort a fork."""
    one_cpu = "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})"
    variables = os.environ | {"SLURM_MEM_PER_NODE": "1500"}
    with start(one_cpu + OPEN_CHANNEL, "time.sleep(60)", env=variables) as driver:
        report = json.loads(driver.stdout.readline())
        children = psutil.Process(driver.pid).children(recursive=True)
        daemons = [child for child in children if child.name() in ("gcs_server", "raylet")]
        (watcher,) = [child for child in children if cleanup.__file__ in child.cmdline()]
        watcher.kill()
        driver.kill()
        complaints = driver.stderr.read()
    try:
        assert (len(daemons), complaints) == (2, "")
        assert_goes({"processes": [daemon.pid for daemon in daemons]})
    finally:
        cleanup.sweep(report["folder"])
    given = report["resources"]
    assert given["CPU"] == 1
    assert 1000 < (given["memory"] + given["object_store_memory"]) / 2**20 < 1500


# The real raylet, which the first few times is given a port that is taken.
TAKEN_PORT = """
import socket
from testbed.runtime.ray.embedded import start
taken, real, failures = socket.create_server(("127.0.0.1", 0)), start.start_node, [{failures}]
def start_on_taken_port(variables, **parameters):
    if failures[0]:
        failures[0] -= 1
        parameters["node_manager_port"] = taken.getsockname()[1]
    return real(variables, **parameters)
start.start_node = start_on_taken_port
"""


def test_a_start_that_fails_once_is_tried_again():
    driver = start(TAKEN_PORT.format(failures=1), "assert failures == [0]")
    out, err = driver.communicate(timeout=120)
    assert (driver.returncode, err) == (0, "")
    assert leftovers(json.loads(out)) == []


def test_a_start_that_keeps_failing_gives_the_raylets_reason():
    _, err = start(TAKEN_PORT.format(failures=1) + "start.ATTEMPTS = 1").communicate(timeout=120)
    assert re.search(
        r"RunError: The embedded Ray did not start: its raylet ended .*port.*--runtime local", err
    )


IGNORING_THE_TOKEN = """
from testbed.runtime.ray.embedded import start
real = start.start_node
del start.ACCESS["AUTH_MODE"]
start.start_node = lambda _, **parameters: real({"RAY_AUTH_MODE": "disabled"}, **parameters)
"""


def test_a_ray_that_takes_calls_with_no_token_is_refused():
    out, err = start(IGNORING_THE_TOKEN).communicate(timeout=120)
    assert out == ""
    assert re.search(r"cannot be used safely: it answers OK to a call with no token. Install 'ray>=", err)


def test_a_ray_that_has_renamed_what_we_replace_is_not_started(tmp_path):
    private = tmp_path / "ray" / "_private"
    private.mkdir(parents=True)
    (tmp_path / "ray" / "__init__.py").touch()
    (private / "node.py").write_text("class Node:\n    start_dashboard = start_ray_processes = None")
    (private / "utils.py").touch()
    (private / "parameter.py").write_text("RayParams = dict")
    with (
        start_node({"PYTHONPATH": str(tmp_path)}) as node,
        pytest.raises(RunError, match=r"safely.*api_server"),
    ):
        node.wait_until_up()


def test_without_its_switch_for_loopback_ray_is_not_joined_and_a_lesser_loss_is_told(monkeypatch, caplog):
    from testbed.runtime.ray.embedded.connect import connect

    monkeypatch.setattr("ray.init", lambda *_, **__: pytest.fail("Ray was joined"))
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    monkeypatch.delattr("ray._private.worker.listen_error_messages")
    with pytest.raises(RunError, match=r"cannot be used safely: it has no .*ENABLE_RAY_CLUSTER"):
        connect("127.0.0.1:1", loopback=True)
    assert "has no ray._private.worker.listen_error_messages" in caplog.text


LISTEN_EVERYWHERE = """
import os, socket
from testbed.runtime.ray.embedded.probe import open_ports
held = socket.create_server(("127.0.0.1", 7001)), socket.create_server(("0.0.0.0", 7002))
print(*open_ports(os.getpid()))
"""


def test_a_port_beyond_loopback_is_noticed():
    if reason := why_unavailable():
        pytest.skip(reason)
    with ExitStack() as stack:
        (host,) = isolated_hosts(stack, 1)
        found = subprocess.check_output([*host.enter, sys.executable, "-c", LISTEN_EVERYWHERE], text=True)
    assert found == "0.0.0.0:7002\n"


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
