"""What a release offered and stored must go on working. Never edit format-1 or shorten surface.txt."""

import json
import shutil
from pathlib import Path

import pytest

import testbed
from tests.live.harness import ANY_PORT, alarms_of, essence
from tests.released.surface import released, surface


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "stored"))
    result = json.loads(Path("result.json").read_text())
    # Keys that later releases added. They are empty, as this scheme names no sensors and its change stays.
    episodes = [episode | {"directions": {}, "accepted": {}} for episode in result["episodes"]]
    return result | {"episodes": episodes, "detection": result["detection"] | {"last_changed": None}}


def test_no_name_argument_flag_or_field_has_gone():
    assert sorted(released() - surface()) == []


def test_a_scenario_and_the_one_in_a_result_run_as_they_did(stored):
    for scenario in ("scenario.toml", testbed.Scenario(**stored["scenario"])):
        assert essence(testbed.run(scenario, slots=200, runtime="local")) == essence(stored)


@pytest.mark.parametrize("fidelity", ["packet", "block"])
def test_a_checkpoint_goes_on(stored, fidelity, caplog):
    caplog.set_level("INFO", "testbed")
    options = {"fidelity": fidelity, "checkpoint": f"{fidelity}.npz"}
    assert essence(testbed.run("scenario.toml", slots=200, runtime="local", **options)) == essence(stored)
    assert "from slot 100" in caplog.text


def test_a_sweep_keeps_its_points(stored):
    result = testbed.sweep("scenario.toml", {"detector.threshold": [3.0, 4.0]}, runtime="local", out="sweep")
    assert (result.resumed, len(result.rows)) == (2, 2)


def test_a_servers_state_goes_on(stored):
    def serve(slots, **options):
        with (
            testbed.serve("scenario.toml", listen=ANY_PORT, **options) as server,
            testbed.SensorClient(server.address, ["mote", "geiger"], uncensored=True) as client,
        ):
            last = [client.send([2.0, 1.5, 4]) for _ in range(slots)][-1]
            return last, {alarm.slot: alarm.statistic for alarm in alarms_of(server.address)}

    # The stored server had closed six slots of these readings.
    resumed = serve(6, state="state")
    assert resumed == serve(12)
    assert list(resumed[1]) == [3, 7, 11]
