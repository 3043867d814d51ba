"""Stored work goes on under the laws and the code that it came from, and under no others."""

import json

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.plugins import registry
from tests.live.harness import ANY_PORT
from tests.manual import blocks

GRID = {"detector.threshold": [1.0]}


def histogram(*counts):
    return stats.rv_histogram((np.array(counts), np.arange(4.0)), density=False)


def with_law(*counts):
    sensors = [{"name": "a", "f0": histogram(5, 3, 1), "f1": histogram(*counts)}]
    return testbed.Scenario(sensors=sensors, detector={"scheme": "cusum", "threshold": 3})


def with_code(folder, old="", new=""):
    code = blocks("docs/own-scheme.md", "python")[0].replace("+ evidence)", "+ GAIN * evidence)")
    (folder / "own.py").write_text(f"GAIN = 1\n{code}".replace(old, new))
    registry.load_plugin(folder / "own.py")
    return testbed.Scenario.load("paper").replace(detector={"scheme": "on-delta", "threshold": 3})


def checkpoint(scenario, folder):
    return testbed.run(scenario, slots=50, runtime="local", checkpoint=folder / "run.npz").alarms


def sweep(scenario, folder):
    return testbed.sweep(
        scenario, GRID, trials=20, method="simulate", runtime="local", out=folder / "s"
    ).resumed


def state(scenario, folder):
    testbed.serve(scenario, listen=ANY_PORT, state=folder / "state").stop()


@pytest.fixture(params=[checkpoint, sweep, state])
def store(request, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    return request.param


def test_laws(store, tmp_path):
    store(with_law(1, 3, 5), tmp_path)
    store(with_law(1, 3, 5), tmp_path)
    with pytest.raises(testbed.InputError, match="a law defined in Python is different"):
        store(with_law(1, 2, 6), tmp_path)


@pytest.mark.parametrize("edit", [("GAIN = 1", "GAIN = 2"), (">= self.delta", "> self.delta")])
def test_code(store, tmp_path, edit):
    store(with_code(tmp_path), tmp_path)
    store(with_code(tmp_path, "class AddSums", "# A remark.\nclass AddSums"), tmp_path)
    with pytest.raises(testbed.InputError, match="code of its scheme has changed"):
        store(with_code(tmp_path, *edit), tmp_path)


def test_a_sweep_over_laws_resumes(tmp_path):
    def over(*counts):
        vary = {"sensors.f1": [histogram(*counts)]}
        return testbed.sweep(with_law(1, 3, 5), vary, runtime="local", out=tmp_path).resumed

    assert [over(1, 1, 9), over(1, 1, 9)] == [0, 1]
    with pytest.raises(testbed.InputError, match="a law defined in Python is different"):
        over(1, 2, 9)


def test_a_sweep_in_format_1_opens_with_a_warning(tmp_path, caplog):
    sweep(with_law(1, 3, 5), tmp_path)
    path = tmp_path / "s" / "sweep.json"
    old = {key: value for key, value in json.loads(path.read_text()).items() if key != "origin"}
    address = "<scipy.stats._continuous_distns.rv_histogram object at 0x7f00aa>"
    path.write_text(json.dumps(old | {"version": 1}).replace("rv_histogram", address))
    assert sweep(with_law(1, 3, 5), tmp_path) == 1
    assert "cannot be checked" in caplog.text


def test_a_client_with_another_law_is_refused():
    with testbed.serve(with_law(1, 3, 5), listen=ANY_PORT) as server:
        testbed.SensorClient(server.address, scenario=with_law(1, 3, 5)).close()
        with pytest.raises(testbed.InputError, match="a law defined in Python is different"):
            testbed.SensorClient(server.address, scenario=with_law(1, 2, 6))
