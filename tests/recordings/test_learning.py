"""`fit --learn`, from a table to replays and the live service."""

import json

import numpy as np
import pandas as pd
import pytest

import testbed
from benchmarks import learning as benchmark
from benchmarks.recordings import motes, tennessee_eastman
from testbed.recordings.fit.promise import Holdout, supported_arlfa


@pytest.fixture(scope="module")
def plant():
    """Hourly. `load` has a daily cycle, and steps up at row 1,201. `rough` has bursts all along."""
    random, hour = np.random.default_rng(1), np.arange(1500)
    load = 50 + 10 * np.sin(2 * np.pi * hour / 24) + random.normal(size=1500) + 5 * (hour >= 1200)
    time = pd.date_range("2025-03-01", periods=1500, freq="h")
    return pd.DataFrame({"time": time, "load": load, "rough": random.standard_t(1.5, 1500)})


@pytest.fixture(scope="module")
def fitted(plant):
    return testbed.fit(plant, train="1:1000", learn=True, rate=0.1)


def test_a_step_within_a_cycle_is_found_beside_a_rough_sensor(plant, fitted, tmp_path):
    assert [sensor.cycle for sensor in fitted.fitted] == [24, None]
    assert "'load': has a daily cycle (24 slots), which its filter forecasts." in fitted.notes
    assert json.loads(json.dumps(fitted.to_dict(), allow_nan=False))["learns"]
    fitted.scenario.save(tmp_path / "fitted.toml")
    result = testbed.replay(tmp_path / "fitted.toml", plant, runtime="local")
    (episode,) = [episode for episode in result.episodes if "load" in episode.drivers]
    assert 1201 <= episode.first <= 1212
    assert (episode.directions, episode.accepted) == ({"load": "up"}, {"load": episode.last})
    assert abs(episode.began - 1201) <= 3
    assert result.send_rate == pytest.approx(0.11, abs=0.02)


def test_plain_fit_warns_of_the_cycle_by_name(plant, monkeypatch):
    monkeypatch.setattr("testbed.recordings.fit.calibration.CELLS", 50_000)
    warnings = testbed.fit(plant, train="1:999", holdout="1000:1001", columns=["load"]).warnings
    assert any("a daily cycle (24 slots)" in warning and "--learn" in warning for warning in warnings)


def test_live_is_the_replay_across_a_restart_of_the_server_and_the_feed(plant, fitted, tmp_path):
    readings = plant[["load", "rough"]]
    replayed, fed = testbed.replay(fitted.scenario, plant, runtime="local"), []
    for rows in (readings[:1190], readings[1190:]):
        with testbed.serve(fitted.scenario, listen="127.0.0.1:0", state=tmp_path) as server:
            fed.append(testbed.feed(rows, to=server.address))
    assert fed[0].alarms + [1190 + row for row in fed[1].alarms] == replayed.alarms
    assert sum(part.packets.sent for part in fed) == replayed.packets.sent


def test_a_fault_in_the_training_rows_does_not_deafen_the_sensor():
    readings = np.random.default_rng(1).normal(size=(3000, 1))
    readings[[0, 500]], readings[2500] = 1e6, 12
    scenario = testbed.fit(readings, train="1:2000", learn=True).scenario
    assert testbed.replay(scenario, readings[1000:], runtime="local").alarms == [1501]


def test_a_constant_column_is_watched_if_there_is_no_other():
    readings = np.r_[np.zeros(400), np.ones(100)][:, None]
    fitted = testbed.fit(readings, train="1:300", learn=True, rate=0.1)
    assert [
        episode.first for episode in testbed.replay(fitted.scenario, readings, runtime="local").episodes
    ] == [401]


@pytest.mark.parametrize("options", [{"direction": "up"}, {"whiten": False}, {"faulty": "1:9"}, {"clip": 4}])
def test_options_of_a_fixed_detector_are_refused(plant, options):
    with pytest.raises(testbed.InputError, match="or drop `learn`"):
        testbed.fit(plant, learn=True, **options)


@pytest.mark.parametrize(("episodes", "bound"), [(0, 2.996), (3, 7.754)])
def test_the_supported_arlfa_is_the_published_poisson_bound(episodes, bound):
    holdout = Holdout(1, 10_000, 9, episodes, 1, 0.1, 0.1)
    assert supported_arlfa(holdout) == pytest.approx(10_000 / bound, rel=1e-3)


def test_the_promise_holds_with_a_cycle_drift_memory_and_heavy_tails():
    false, rate, found = benchmark.in_service(benchmark.PLANTS["All together, AR(1) of 0.7"], 6000, 30)
    assert false <= 3 * 6000 * 30 / benchmark.ARLFA
    assert rate == pytest.approx(0.1, abs=0.01)
    assert found >= 0.9


def test_public_recordings(public_data):
    pumps = benchmark.tally(sorted(public_data.glob("skab/valve1-[45].csv")), 400)
    assert (pumps.found, pumps.false_per_1000) == (2, 0)
    daily = benchmark.tally([public_data / "nab/daily/art_daily_jumpsdown.csv"], 0.15)
    assert (daily.found, daily.false_per_1000) == (1, 0)
    assert all(case.delay <= 15 for case in tennessee_eastman(public_data, learn=True, rate=0.1)[:2])
    assert all(case.delay <= 20 for case in motes(public_data, learn=True, rate=0.1)[:2])
