"""Small invented files in the shapes that loggers and portals export, each through `fit` and `replay`."""

from pathlib import Path

import numpy as np
import pytest

from testbed import ReadOptions, Scenario, fit, replay
from testbed.recordings.fit.inputs import Rows, gather

CASES = Path(__file__).with_name("cases")
TANK_AND_DAMP = {"tank": 18, "damp": 62}
STACKED = {"tank/value": 18, "damp/value": 62}


def case(number):
    (path,) = CASES.glob(f"{number}-*")
    return path


def run(number, train="1:300", **options):
    """What `fit` would be given, and a replay that watches each sensor for a rise of 2 deviations."""
    given = gather(
        case(number),
        ReadOptions(**options),
        columns=(),
        ignore=(),
        train=Rows.parse(train, "--train"),
        holdout=None,
        faulty=None,
        faulty_file=None,
    )
    laws = zip(
        given.names,
        np.nanmean(given.training.readings, 0),
        np.nanstd(given.training.readings, 0),
        strict=True,
    )
    sensors = [
        {"name": name, "f0": norm(mean, spread), "f1": norm(mean + 2 * spread, spread)}
        for name, mean, spread in laws
        if spread
    ]
    detector = {"scheme": "any-sensor", "threshold": 11}
    scenario = Scenario(sensors=sensors, detector=detector, recording=given.recording)
    means = {sensor["name"]: sensor["f0"]["loc"] for sensor in sensors}
    return means, replay(scenario, case(number), runtime="local"), " ".join(given.warnings)


def norm(mean, spread):
    return {"dist": "norm", "loc": mean, "scale": spread}


@pytest.mark.parametrize(
    ("number", "sensors", "missing", "remark"),
    [
        ("1a", TANK_AND_DAMP, 31, ""),
        (
            "2d",
            {"damp/east/_value": 62, "damp/west/_value": 62, "temp/east/_value": 18, "temp/west/_value": 21},
            0,
            "",
        ),
        ("2e", {"temp/_value": 18, "damp/_value": 62}, 0, ""),
        ("3a", {"Tank": 18, "Baro": 990}, 0, ""),
        ("3b", {"2": 18, "3": 62}, 0, ""),
        ("3c", {"1": 360, "2": 62}, 0, ""),
        ("3d", TANK_AND_DAMP, 0, ""),
        ("3e", TANK_AND_DAMP, 0, ""),
        ("3f", {"v.0": 18, "v.1": 62, "v.2": 990}, 0, ""),
        ("4b", TANK_AND_DAMP, 0, "newest row comes first"),
        ("4c", STACKED, 0, "a new day"),
        ("4d", TANK_AND_DAMP, 0, ""),
        ("4e", {"field1": 18}, 0, ""),
        ("4f", STACKED, 0, "An hour comes twice"),
        ("5a", {"801_00060": 18, "802_00065": 62}, 0, ""),
        ("5b", {"801_00060_00003": 18}, 0, ""),
        ("5c", {"bridge": 18, "supply": 62}, 0, ""),
        ("5d", TANK_AND_DAMP, 0, ""),
        ("6a", {"Temp, °C": 18}, 0, ""),
        ("6b", {"state": 18}, 3, "'unavailable', taken as missing"),
        ("6c", {"Level": 18, "Damp": 62}, 0, "under the data, from line 402"),
        ("6d", TANK_AND_DAMP, 0, "Unfinished last rows, skipped: 1, at line 402"),
    ],
)
def test_the_change_at_row_341_is_found(number, sensors, missing, remark):
    means, result, _ = run(number)
    assert means == pytest.approx(sensors, abs=0.3)
    assert (result.slots, result.packets.missing) == (400, missing)
    assert 341 <= result.alarms[0] <= 345
    assert (result.alarm_times[0] is None) == (number in ("3c", "3d"))
    assert remark in " ".join(result.notes + result.warnings)
    assert not any(" time" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("number", "options", "sensors", "missing"),
    [
        ("1b", {}, {"damp": 62}, 10),
        ("1c", {}, {"speed": 6, "bearing": 100}, 20),
        ("1c", {"missing": ["speed=99.0", "bearing=999", "none"]}, {"speed": 6, "bearing": 100}, 20),
        ("4a", {}, {"WSPD": 6, "PRES": 990}, 0),
    ],
)
def test_a_file_without_a_change_gives_no_alarm(number, options, sensors, missing):
    means, result, _ = run(number, **options)
    assert means == pytest.approx(sensors, abs=0.3)
    assert (result.slots, result.packets.missing, result.alarms) == (400, missing, [])


def test_entities_with_their_own_clocks_are_three_sensors():
    means, _, warnings = run("2a", None)
    assert list(means.values()) == pytest.approx([18, 62, 990], abs=0.2)
    assert "--period 1min" in warnings


@pytest.mark.parametrize(("number", "node"), [("2b", "1/value"), ("2c", "barn/probe1/value")])
def test_nodes_that_take_turns_are_three_sensors(number, node):
    means, result, _ = run(number, "1:900")
    assert list(means.values()) == pytest.approx([20, 21, 22], abs=0.1)
    assert result.alarm_drivers[0] == [node]
    assert "12:40" <= result.alarm_times[0][11:] < "12:45"


def test_a_period_is_stored_and_gives_what_aligned_times_give(tmp_path):
    assert "--period 1min" in run("4g", "1:1200")[2]
    fit(case("4g"), train="1:300", period="1min", out=tmp_path / "fitted.toml")
    result = replay(tmp_path / "fitted.toml", case("4g"), runtime="local")
    assert (result.slots, result.packets.missing, result.warnings) == (400, 0, [])
    header, *rows = case("4g").read_text().splitlines(keepends=True)
    (tmp_path / "aligned.csv").write_text(header + "".join(f"{row[:17]}00{row[19:]}" for row in rows))
    aligned = replay(
        fit(tmp_path / "aligned.csv", train="1:300").scenario, tmp_path / "aligned.csv", runtime="local"
    )
    assert result.episodes == aligned.episodes != []


def test_an_episode_says_which_way_its_sensor_went():
    result = replay(fit(case("7a"), train="1:300").scenario, case("7a"), runtime="local")
    assert result.episodes[0].directions == {"tank": "down"}


@pytest.mark.parametrize(("number", "what"), [("7b", "has no reading"), ("7c", "is stuck at 18.04")])
def test_a_sensor_that_fails_is_named(number, what):
    (warning,) = run(number)[1].warnings
    assert warning.startswith(f"'tank' {what} from row 321 to the end")


def test_a_bearing_that_wraps_is_named():
    assert "'wind_dir' wraps at 360" in run("7d")[2]
