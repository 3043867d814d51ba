"""The second look at a run, against the run's own counts and readings."""

import numpy as np
import pandas as pd
import pytest

import testbed
from testbed.core.sensors import SensorBank
from testbed.report import run_page
from testbed.results import close_up
from tests.live.harness import CATCH_UP, CUSUM_AC, motes, readings, write_csv

SUMS = {"scheme": "running-sums", "step": 2.6, "threshold": 6.0}


@pytest.fixture
def looked(monkeypatch):
    """Every close-up that a page takes. The figure files are left out, being slow."""
    taken = []
    monkeypatch.setattr("testbed.report.figures.save_chart", lambda *_: None)
    monkeypatch.setattr(run_page, "CloseUp", lambda *of: taken.append(close_up.CloseUp(*of)) or taken[-1])
    return taken


@pytest.mark.parametrize("link", [None, {"loss": 0.2, "feedback": {"loss": 0.3}}], ids=["ideal", "lossy"])
@pytest.mark.parametrize("detector", [CUSUM_AC, CATCH_UP, SUMS], ids=lambda keys: keys["scheme"])
def test_it_marks_as_sent_what_the_run_sent(detector, link, looked, tmp_path):
    scenario = motes(detector, change={"slot": 150}, **({"link": link} if link else {}))
    assert testbed.run(scenario, slots=300, runtime="local", out=tmp_path).alarms
    assert looked[0].sent.sum(axis=1).tolist() == pd.read_csv(tmp_path / "trace.csv").sent.tolist()
    assert looked[0].sent.sum(axis=0).tolist() == pd.read_csv(tmp_path / "sensors.csv").sent.tolist()


def test_a_recording_is_shown_in_its_own_units_with_the_filters_forecast(looked, tmp_path):
    rows = 20 + 2 * readings(200, gaps=0)
    scenario = motes(whiten={"mean": 20.0, "ar": [0.5]})
    testbed.replay(scenario, write_csv(tmp_path / "rows.csv", rows), runtime="local", out=tmp_path)
    assert looked[0].readings.tolist() == rows.tolist()
    assert looked[0].forecasts[1:] == pytest.approx(20 + 0.5 * (rows[:-1] - 20), abs=0.15)
    assert looked[0].sent.sum(axis=1).tolist() == pd.read_csv(tmp_path / "trace.csv").sent.tolist()


def test_a_long_run_keeps_the_slots_near_its_episode_and_the_range_of_the_rest(looked, tmp_path):
    scenario = motes(CUSUM_AC | {"threshold": 14.0}, change={"slot": 23_900})
    result = testbed.run(scenario, slots=24_000, runtime="local", fidelity="block", out=tmp_path)
    look = looked[0]
    drawn = SensorBank(look.network).draw(np.arange(1, 24_001))
    assert result.alarms[0] in look.slots
    assert look.slots.size < 600
    assert look.readings.tolist() == drawn[look.slots - 1].tolist()
    assert look.highest.tolist() == drawn.reshape(-1, look.width, 3).max(axis=1).tolist()


def test_the_affected_sensors_of_a_large_network_are_those_shown(looked, tmp_path):
    scenario = motes(SUMS, count=1000, change={"slot": 50, "sensors": 5, "norm": 6.0})
    result = testbed.run(scenario, slots=80, runtime="local", out=tmp_path)
    look, affected = looked[0], np.flatnonzero(close_up.affected(looked[0].network))
    assert look.ids.size <= close_up.MOST_SENSORS
    assert set(affected) <= set(look.ids)
    assert set(look.ids[look.behind(result.episodes[-1])][:2]) <= set(affected)
