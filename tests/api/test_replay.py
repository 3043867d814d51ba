import json

import numpy as np
import pandas as pd
import pytest

from testbed import ReadOptions, RecordingError, Scenario, replay
from testbed.tables import source

SHIFT = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1}}


def scenario(**detector):
    sensors = [{"name": "mote", "count": 2, **SHIFT}]
    return Scenario(sensors=sensors, detector={"threshold": 4} | detector, change={"slot": 5})


@pytest.fixture
def log(tmp_path):
    readings = np.random.default_rng(0).normal(size=(300, 2)).round(3)
    readings[200:240] += 1
    readings[::9, 1] = np.nan
    frame = pd.DataFrame(readings, columns=["Mote-0", "mote-1"])
    frame = frame.assign(time=1000 + 5 * frame.index, bad=frame.index.isin(range(200, 240)).astype(int))
    frame.to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def cusum_alarms(log):
    alarms, statistic = [], 0
    for row, evidence in enumerate((pd.read_csv(log).iloc[:, :2] - 0.5).sum(axis=1), 1):
        statistic = max(0, statistic + evidence)
        if statistic >= 4:
            alarms, statistic = [*alarms, row], 0
    return alarms


@pytest.mark.parametrize("piece", [200, source.READ_BYTES])
def test_it_is_cusum_on_the_rows_with_missing_readings_adding_nothing(log, monkeypatch, piece):
    monkeypatch.setattr(source, "READ_BYTES", piece)
    result = replay(scenario(scheme="cusum"), log, runtime="local")
    assert result.alarms == cusum_alarms(log)
    assert result.alarm_times == [str(995 + 5 * row) for row in result.alarms]
    assert result.episodes[0].time == result.alarm_times[0]
    assert (result.slots, result.packets.missing, result.packets.sent) == (300, 34, 566)
    assert result.detection is None


def test_labels_score_the_detector_beside_full_rate_cusum(log, tmp_path):
    detector = scenario(levels=[{"below": 1, "rate": 0.1}])
    result = replay(detector, log, labels="BAD", runtime="local", out=tmp_path / "out")
    for score, alarms in ((result.labels, result.alarms), (result.full_rate, cusum_alarms(log))):
        (event,) = score.events
        assert (event.first, event.last, event.delay) == (201, 240, min(a for a in alarms if a > 200) - 200)
    assert result.labels.sent == result.packets.sent < result.full_rate.sent == 566
    assert result.full_rate.quiet_send_rate == (400 - 23) / 400
    assert "full_rate" in json.dumps(json.loads((tmp_path / "out/result.json").read_text()))


def test_the_trace_is_that_of_the_stored_file(log, tmp_path):
    result = replay(scenario(scheme="cusum"), log, runtime="local", trace=True, out=tmp_path / "out")
    stored = pd.read_csv(tmp_path / "out/trace.csv")
    assert result.trace["slot"][result.trace["alarm"] > 0].tolist() == cusum_alarms(log)
    assert result.trace["sent"].tolist() == stored["sent"].tolist()


def test_an_array_or_a_frame_replays_like_its_file(log):
    frame = pd.read_csv(log)
    for data in (frame, frame.iloc[:, :2].to_numpy()):
        assert replay(scenario(scheme="cusum"), data, runtime="local").alarms == cusum_alarms(log)


def test_the_scenarios_reading_options_hold_unless_the_file_has_another_form(log, tmp_path):
    stored = scenario(scheme="cusum").replace(recording={"separator": "!", "missing": ["gone"]})
    (tmp_path / "odd.csv").write_text(log.read_text().replace(",,", ",gone,").replace(",", "!"))
    for path in (tmp_path / "odd.csv", log):
        assert replay(stored, path, runtime="local").alarms == cusum_alarms(log)


def test_ray_agrees_with_local_when_sensors_whiten(log, shared_ray):
    sensors = [{"name": "mote", "count": 2, **SHIFT, "whiten": {"ar": [0.2], "clip": 3, "follow": 0.01}}]
    detector = {"scheme": "any-sensor", "threshold": 3, "levels": [{"below": 1.5, "rate": 0.2}]}
    whitened = Scenario(sensors=sensors, detector=detector)
    local, on_ray = replay(whitened, log, runtime="local"), replay(whitened, log, actors=2)
    assert local.alarms
    for key in ("alarms", "alarm_times", "alarm_drivers", "episodes", "packets"):
        assert getattr(on_ray, key) == getattr(local, key)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": "bda"}, "no column 'bda' for `labels`. Did you mean 'bad'"),
        ({"reading": ReadOptions(skip_lines=1)}, "log.csv has no column 'mote-0'"),
    ],
)
def test_a_missing_column_is_refused_before_any_actor_starts(log, monkeypatch, options, message):
    monkeypatch.setattr("testbed.api.replay.drive", None)
    with pytest.raises(RecordingError, match=message):
        replay(scenario(scheme="cusum"), log, **options)


def test_the_pump_rig_gives_the_reference_figures(public_data):
    laws = {
        "Accelerometer1RMS": (0.027655, 0.02787, 0.00041144),
        "Accelerometer2RMS": (0.040514, 0.04063, 0.00091844),
        "Current": (0.99072, 1.0223, 0.26714),
        "Volume Flow RateRMS": (32.5, 30.325, 0.49065),
    }
    sensors = [
        {
            "name": name,
            "f0": {"dist": "norm", "loc": before, "scale": scale},
            "f1": {"dist": "norm", "loc": after, "scale": scale},
        }
        for name, (before, after, scale) in laws.items()
    ]
    pump = Scenario(sensors=sensors, detector={"threshold": 8, "levels": [{"below": 1, "rate": 0.1}]})
    result = replay(pump, public_data / "skab/valve1-7.csv", labels="anomaly", runtime="local")
    assert (result.alarms[:3], len(result.alarms), result.alarms[-1]) == ([633, 635, 637], 149, 929)
    assert result.packets.sent == pytest.approx(1134, abs=3)
    assert result.labels.quiet_send_rate == pytest.approx(0.069, abs=0.001)
    assert (result.full_rate.events[0].alarm_slot, result.full_rate.sent) == (633, 4376)
