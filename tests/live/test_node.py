"""The Node.js example, against the real server."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import testbed
from tests.live.client.timed_rows import CENSORED, SUMS, WIDE, replayed, wide_lines
from tests.live.harness import as_csv, motes, readings, status_of, write_csv

ROOT, EXAMPLE = Path(__file__).parents[2], Path("docs/examples/node")
UNREACHABLE = (
    r"ENOTFOUND|EAI_AGAIN|ECONN\w+|ETIMEDOUT|E\w+UNREACH|ENOTCACHED|E40[137]|E5\d\d|\w*CERT\w*|FETCH_ERROR"
    r"|network timeout|Exit handler never called"
)


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """Run the example in a copy that holds nothing of the project but the .proto files."""
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("Node.js and npm are not installed")
    copy = tmp_path_factory.mktemp("node")
    for folder in (EXAMPLE, "protos"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("node_modules", "*.py"))
    install = ["npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    install += ["--fetch-retries=0", "--fetch-timeout=20000"]
    done = subprocess.run(install, cwd=copy / EXAMPLE, capture_output=True, text=True)
    if done.returncode and (cause := re.search(UNREACHABLE, done.stderr)):
        pytest.skip(f"npm cannot reach its registry ({cause[0]})")
    assert done.returncode == 0, done.stderr

    def run(address, text):
        command = ["node", copy / EXAMPLE / "sensor.js", address]
        return subprocess.run(command, input=text, capture_output=True, text=True, timeout=100)

    return run


@pytest.mark.parametrize("scheme", ["cusum-ac", "any-sensor"])
def test_the_table_and_filter_give_the_alarms_and_packets_of_replay(node, serve, tmp_path, scheme):
    detector = {"scheme": scheme, "threshold": 3.0, "levels": [{"below": 0.79, "rate": 0.27}]}
    scenario = motes(detector, whiten={"mean": 0.1, "ar": [0.3, -0.1], "clip": 2.5, "follow": 0.001})
    rows, address = readings(300), serve(scenario).address
    expected = testbed.replay(scenario, write_csv(tmp_path / "rows.csv", rows), runtime="local")
    done = node(address, as_csv(rows))
    assert done.returncode == 0, done.stderr
    assert expected.alarms
    assert done.stdout.splitlines() == [f"alarm at slot {slot}" for slot in expected.alarms]
    totals = status_of(address).totals
    assert (totals.sent, totals.missing) == (expected.packets.sent, expected.packets.missing)


@pytest.mark.parametrize("detector", [CENSORED, SUMS])
def test_on_the_event_clock_it_gives_the_alarms_of_replay_and_hears_little(node, serve, tmp_path, detector):
    scenario, lines = motes(detector, whiten={"ar": [0.3]}), wide_lines()
    expected, address = replayed(scenario, tmp_path, WIDE, lines), serve(scenario, period="1s").address
    done = node(address, WIDE + "".join([*lines, "soon,1,2,3\n", lines[0]]))
    assert done.stdout.splitlines() == [f"alarm at slot {slot}" for slot in expected.alarms], done.stderr
    status = status_of(address)
    assert (status.totals.sent, status.totals.missing) == (expected.packets.sent, expected.packets.missing)
    assert (status.slots, status.totals.garbled, status.totals.late) == (expected.slots, 1, 3)
    assert status.traffic.messages_down <= len(expected.alarms) + 3


def test_on_the_wall_clock(node, serve):
    assert "alarm at slot" in node(serve(slot_ms=50).address, "mote-1\n" + "9\n" * 12).stdout


def test_a_refusal_is_shown(node, serve):
    done = node(serve().address, "pump\n1\n")
    assert (done.returncode, "NOT_FOUND" in done.stderr) == (1, True)
