import json
import re
import shlex
import signal
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme
import yaml
from packaging.requirements import Requirement

from cluster.local import Cluster, local_cluster
from cluster.namespaces import isolated_hosts, why_unavailable
from testbed.api.examples import examples
from testbed.api.run import run
from testbed.cli.app import build_app
from testbed.runtime.ray.embedded.probe import TLS_FILES
from tests.runtime.networks import motes, outcome
from tests.runtime.test_startup import JOIN

ROOT = Path(__file__).parents[2]


def test_three_nodes_give_the_local_result_though_one_is_killed(tmp_path):
    if reason := why_unavailable():
        pytest.skip(reason)
    motes().save(tmp_path / "motes.toml")
    trace = tmp_path / "trace.partial.csv"
    command = [sys.executable, "-m", "testbed", "run", str(tmp_path / "motes.toml"), "--slots", "100000000"]
    command += ["--address", "auto", "--out", str(tmp_path), "--json"]

    def wait_for_more_slots(driver):
        size = trace.stat().st_size if trace.exists() else 0
        while not trace.exists() or trace.stat().st_size < size + 20_000:
            assert driver.poll() is None
            time.sleep(0.1)

    with local_cluster(3, namespaces=True) as cluster:
        head, kept, doomed = cluster.hosts
        routes = subprocess.check_output([*doomed.enter, "ip", "route"], text=True)
        assert [line.split()[0] for line in routes.splitlines()] == ["192.0.2.0/24"]
        with cluster.start_driver(command, stdout=subprocess.PIPE) as driver:
            try:
                wait_for_more_slots(driver)
                cluster.nodes[2].kill()
                time.sleep(1)  # for the trace of a leg that had just ended
                wait_for_more_slots(driver)
            finally:
                driver.send_signal(signal.SIGINT)
            output = driver.stdout.read()

    assert driver.returncode == 0
    result = json.loads(output)
    alone = run(motes(), slots=result["slots"], runtime="local", fidelity="block")
    assert outcome(result | {"interrupted": False}) == outcome(alone)
    fusion, *sensors = result["actors"]
    assert (fusion["node"], fusion["restarts"]) == (head.ip, 0)
    assert sorted(actor["restarts"] > 0 for actor in sensors) == [False, False, True]
    assert {actor["node"] for actor in sensors} == {head.ip, kept.ip}
    assert all(0 < actor["latency_ms"]["p50"] < 1000 for actor in sensors)


@pytest.fixture(scope="module")
def bare_head(tmp_path_factory):
    """A head with no CPU, under TLS and a token, with room for two more nodes."""
    if reason := why_unavailable():
        pytest.skip(reason)
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    with ExitStack() as stack:
        hosts = isolated_hosts(stack, 3)
        issued = authority.issue_cert("localhost", "127.0.0.1", *(host.ip for host in hosts))
        variables = {"RAY_USE_TLS": "1"}
        for name, pem in zip(
            TLS_FILES, (authority.cert_pem, issued.private_key_pem, issued.cert_chain_pems[0]), strict=True
        ):
            pem.write_to_path(folder / name)
            variables[name] = str(folder / name)
        yield Cluster(stack, hosts, 0, variables)


GROWING = """
import json, os, sys, time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import ray
from ray.autoscaler.v2.sdk import get_cluster_status
from testbed.analysis.workers import open_workers
from testbed.errors import RunError

folder = Path(sys.argv[1])
sys.excepthook = lambda *error: (sys.__excepthook__(*error), os._exit(1))  # without waiting for the jobs

def job(_):
    '''Lasts until two nodes have had one.'''
    (folder / ray.util.get_node_ip_address()).touch()
    while len(list(folder.iterdir())) < 2:
        time.sleep(0.05)
    return ray.util.get_node_ip_address()

def demand():
    status = get_cluster_status(ray.get_runtime_context().gcs_address)
    demands = status.resource_demands.ray_task_actor_demand
    return [[dict(asked.bundle), asked.count] for one in demands for asked in one.bundles_by_count]

def refusal():
    os.environ["TESTBED_CPU_WAIT"] = "0.5"
    try:
        list(workers.map(abs, deque([1])))
    except RunError as error:
        return str(error)
    finally:
        del os.environ["TESTBED_CPU_WAIT"]

def tell(value):
    print(json.dumps(value), flush=True)

with open_workers("ray", "auto") as workers:
    tell([workers.count, workers.width, refusal()])
    places = ThreadPoolExecutor().submit(lambda: sorted(set(workers.map(job, deque(range(120))))))
    deadline = time.monotonic() + 60
    while sum(count for _, count in demand()) < 120 and time.monotonic() < deadline:
        time.sleep(0.2)
    tell(demand())
    tell(places.result())
    ray.get(ray.util.placement_group([{"CPU": 1}] * 2).ready())
    tell(refusal())
"""


def test_tasks_show_their_demand_under_tls_spare_a_bare_head_and_go_to_late_nodes(bare_head, tmp_path):
    with bare_head.start_driver([sys.executable, "-c", GROWING, tmp_path], stdout=subprocess.PIPE) as driver:
        try:
            told = map(json.loads, driver.stdout)
            count, width, refusal = next(told)
            assert (count, width) == (1, 256)
            assert "it has no node with a CPU. Add a node" in refusal
            ((shape, waiting),) = next(told)
            assert shape == {"CPU": 1}
            assert 120 <= waiting <= 123  # the scout, and perhaps the two tasks that were given up
            assert list(tmp_path.iterdir()) == []
            bare_head.add_nodes(1, cpus=1)
            while not list(tmp_path.iterdir()):
                assert driver.poll() is None
                time.sleep(0.1)
            bare_head.add_nodes(1, cpus=1)
            assert next(told) == [host.ip for host in bare_head.hosts[1:]]
            assert "none of its CPUs is free" in next(told)
            assert driver.wait() == 0
        finally:
            driver.kill()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("RAY_USE_TLS=0", "whether the cluster needs RAY_USE_TLS=1"),
        ("RAY_TLS_CA_CERT=", "RAY_TLS_CA_CERT is not set"),
    ],
)
def test_a_driver_that_lacks_the_clusters_tls_is_told_so(bare_head, change, said):
    command = ["env", change, sys.executable, "-c", JOIN, "auto"]
    assert said in bare_head.start_driver(command, stdout=subprocess.PIPE).communicate(timeout=60)[0]


def test_the_launcher_file_meets_rays_schema_and_gives_the_head_a_key():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster/launcher.yaml").read_text()))
    validate_config(config)
    assert config["max_workers"] == 2
    assert config["auth"]["ssh_private_key"]  # `ray up` copies no other key to the head


def test_the_rayjob_gives_a_command_that_exists():
    from typer.main import get_command

    job = yaml.safe_load((ROOT / "cluster/rayjob.yaml").read_text())
    program, name, *words = shlex.split(job["spec"]["entrypoint"])
    parsed = get_command(build_app()).commands[name].make_context(name, words).params
    assert (program, parsed["address"]) == ("testbed", "auto")
    assert parsed["scenario"] in examples()


def test_the_deployment_files_name_one_ray_that_the_package_accepts():
    texts = [(ROOT / "cluster" / name).read_text() for name in ("Dockerfile", "launcher.yaml", "rayjob.yaml")]
    (version,) = {re.search(r'(?:ray\[default\]==|rayVersion: ")([\d.]+)', text)[1] for text in texts}
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert version in next(need.specifier for need in needs if need.name == "ray")
