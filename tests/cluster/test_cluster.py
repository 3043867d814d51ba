import json
import re
import shlex
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from cluster.local import local_cluster
from cluster.namespaces import why_unavailable
from testbed.api.examples import examples
from testbed.api.run import run
from testbed.cli.app import build_app
from tests.runtime.networks import motes, outcome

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
        head, kept, doomed = (node.host for node in cluster.nodes)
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


def test_the_launcher_file_meets_rays_schema():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster/launcher.yaml").read_text()))
    validate_config(config)
    assert config["max_workers"] == 2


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
