"""Users' schemes: the tutorial, the ways to load one, and its journey to a worker."""

import json
import os
import pickle
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import testbed
from testbed.designs.simulated.designer import tune
from testbed.plugins import registry
from testbed.scenario.build import build_network
from tests.manual import blocks

TUTORIAL = "docs/own-scheme.md"
SCHEME, CHECK = blocks(TUTORIAL, "python")
(SCENARIO,) = blocks(TUTORIAL, "toml")
(COMMANDS,) = blocks(TUTORIAL, "sh")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "on_delta.py").write_text(SCHEME)
    (tmp_path / "on_delta.toml").write_text(SCENARIO)
    yield tmp_path
    sys.modules.pop("on_delta", None)


def test_the_tutorial_runs_locally_and_on_ray(cli, monkeypatch, capsys, folder):
    local, on_ray, designed = (cli(*shlex.split(line)[1:], "--json").json for line in COMMANDS.splitlines())
    assert local["alarms"] == on_ray["alarms"] != []
    assert (local["packets"], local["energy"]) == (on_ray["packets"], on_ray["energy"])
    assert on_ray["latency_ms"]["p50"] > 0
    assert designed["arlfa"] >= 500
    assert 0.08 < designed["send_rate"] <= 0.1

    monkeypatch.syspath_prepend(folder)
    exec(CHECK, {})
    assert json.loads(capsys.readouterr().out) == local["alarms"]


def test_a_scenario_alone_loads_no_code(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    for name in ("on-delta", "on_delta", "on_delta.py", "on_delta:OnDelta"):
        scenario = testbed.Scenario.load("paper").replace(detector={"scheme": name, "threshold": 5.0})
        with pytest.raises(testbed.ScenarioError, match=r"unknown scheme.*`testbed.register_scheme`"):
            build_network(scenario)
    assert "on_delta" not in sys.modules


def test_an_entry_point_is_imported_only_when_named(folder, monkeypatch):
    record = folder / "mine-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    points = "[cusum_testbed.schemes]\non-delta = on_delta:OnDelta\nbroken = absent_module:Scheme\n"
    (record / "entry_points.txt").write_text(points)
    monkeypatch.syspath_prepend(folder)
    with pytest.raises(testbed.ScenarioError, match="Did you mean 'on-delta'"):
        registry.find_scheme("ondelta")
    assert "on_delta" not in sys.modules
    assert testbed.run("on_delta.toml", runtime="local").scheme == "on-delta"
    with pytest.raises(testbed.InputError, match=r"entry point 'broken'.*ModuleNotFoundError"):
        registry.find_scheme("broken")


def test_a_scheme_reaches_a_process_that_cannot_import_it(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    from on_delta import OnDelta

    testbed.register_scheme(OnDelta)
    scenario = testbed.Scenario.load("on_delta.toml")
    parcel = pickle.dumps((build_network(scenario), registry.Plugins(), scenario))
    expected = testbed.run(scenario, runtime="local").alarms
    (folder / "on_delta.py").unlink()
    far_node = (
        "import pickle, sys, testbed; from testbed.analysis.simulation.trials import run_trials\n"
        "network, _, scenario = pickle.load(sys.stdin.buffer)\n"
        "print(run_trials(network, range(1), change_slot=60, max_slots=999).slots.tolist())\n"
        "print(testbed.run(scenario, runtime='local').alarms)"
    )
    done = subprocess.run([sys.executable, "-c", far_node], input=parcel, capture_output=True, check=True)
    assert done.stdout.decode().split(os.linesep)[:2] == [str(expected)] * 2


def test_a_notebooks_scheme_runs_on_ray_and_its_slip_comes_back(shared_ray):
    cell = {"__name__": "__main__"}
    exec(SCHEME, cell)
    testbed.register_scheme(cell["OnDelta"])
    local = testbed.run("on_delta.toml", runtime="local")
    assert testbed.run("on_delta.toml", actors=1).alarms == local.alarms

    exec(
        SCHEME.replace("        send = ", "        assert total.max() < 2, 'too high'\n        send = "), cell
    )
    testbed.register_scheme(cell["OnDelta"])
    with pytest.raises(testbed.InputError, match=r"^The sensor rule of 'on-delta' raised AssertionError"):
        testbed.run("on_delta.toml", actors=1)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("import testbed", "import testbed +", r"SyntaxError.*line 5"),
        ("import testbed", "import sys; sys.exit(3)", r"SystemExit at .*on_delta.py, line 5"),
        ('name = "on-delta"', "", "defines no scheme"),
        ('"on-delta"', '"cusum"', "is a built-in scheme"),
        ("def fusion_rule", "def fusion", "lacks the method fusion_rule"),
        ('"statistic"', '"statistics"', "Did you mean 'statistic'"),
        ('tunable = "delta"', "strategies = 0", "`strategies` must be an int from 1 to 64"),
        ("delta=1.5", "width=1.5", "unknown key 'delta'"),
        ("return AddSums()", "return AddSums", "must be an instance"),
        ('{"sum": 0.0}', '{"sum": None}', "`start` must return a dict"),
        (
            'memory["sum"] + seen',
            'memory["total"] + seen',
            r"sensor rule.*KeyError at .*on_delta.py, line 16",
        ),
        (
            "return testbed.Packets(send, total)",
            "return send, total",
            "must return testbed.Packets, not tuple",
        ),
        ("Packets(send, total)", "Packets(send[0], total)", r"`send` must have shape \(copies, sensors\)"),
        ("Packets(send, total)", "Packets(send * 1.0, total)", "`send` must hold True or False"),
        ("Packets(send, total)", "Packets(send, total * np.inf)", "`value` must be finite"),
        ('"statistic"', '"bit"', r"must be \+1 or -1"),
        ("Packets(send, total)", "Packets(send, total, total[..., None])", "must be given together"),
        ("Packets(send, total)", "Packets(send, total, total[..., None], 2)", "must be from 0 to 1"),
        ("np.where(send, 0.0, total)", "0.0", r"memory\['sum'\] must stay an array of shape \(1, 3\)"),
        ('memory["sum"] = ', 'memory["other"] = ', "memory holds"),
        ("np.where(received.heard, received.value, 0.0)", "received.value", "`statistic` is NaN"),
        ('Decision(memory["cusum"])', 'Decision(memory["cusum"], 1)', "`strategy` is 1.*from 0 to 0"),
    ],
)
def test_a_slip_gets_a_message_that_names_it(folder, right, wrong, message):
    assert right in SCHEME
    (folder / "on_delta.py").write_text(SCHEME.replace(right, wrong))
    with pytest.raises(testbed.InputError, match=message):  # noqa: PT012 - either step may find it
        registry.load_plugin(Path("on_delta.py"))
        testbed.run("on_delta.toml", runtime="local")


def test_a_missing_plugin_is_bad_input(cli):
    assert "absent.py: No such file" in cli("run", "paper", "--plugin", "absent.py", code=2).stderr


def test_design_finds_out_which_way_a_key_turns(folder):
    inverse = SCHEME.replace("self.delta = delta", "self.delta = 1 / delta")
    (folder / "on_delta.py").write_text(inverse)
    registry.load_plugin(Path("on_delta.py"))
    tuned = tune(testbed.Scenario.load("on_delta.toml"), "on-delta", 50, 0.1, trials=100)
    assert 0.08 < tuned.estimate.send_rate <= 0.1
    assert tuned.scenario.detector.delta < 1
