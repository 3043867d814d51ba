from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from testbed.tables.reader import open_recording

START = pd.Timestamp("2025-05-12 07:00")


def long_table(keys, rounds, clocks, order, value="level"):
    """A row per sensor and round, and the readings shaped (rounds, sensors)."""
    random, sensors = np.random.default_rng(1), list(product(*keys.values()))
    readings = random.normal(20 + 2 * np.arange(len(sensors)), 0.3, (rounds, len(sensors))).round(2)
    lags = {"in step": 0 * readings, "own": random.uniform(0, 9, readings.shape).round(3)}[clocks]
    frame = pd.DataFrame(sensors * rounds, columns=list(keys))
    frame.insert(0, "time", START + pd.to_timedelta((60 * np.arange(rounds)[:, None] + lags).ravel(), "s"))
    frame[value] = readings.ravel()
    names = ["/".join(map(str, (*sensor, value))) for sensor in sensors]
    return frame.sort_values("time" if order == "time" else list(keys), kind="stable"), names, readings


@pytest.mark.parametrize("order", ["time", "sensor"])
@pytest.mark.parametrize("clocks", ["in step", "own"])
@pytest.mark.parametrize(
    ("keys", "rounds"),
    [
        ({"wo": ["keller", "dach", "flur"]}, 25),
        ({"wo": ["keller", "dach"]}, 700),
        ({"addr": [17, 4, 230]}, 40),
        ({"kanal": [1, 2, 3]}, 320),
        ({"moteid": list(range(1, 41))}, 25),
        ({"site": ["east", "west"], "what": ["temp", "damp"]}, 320),
        ({"node": [1, 2], "port": [0, 1, 2]}, 40),
        ({"site": ["e", "w"], "rack": ["r1", "r2"], "field": ["t", "h"]}, 30),
    ],
    ids=str,
)
def test_the_key_is_found_by_structure(read, keys, rounds, clocks, order):
    frame, names, readings = long_table(keys, rounds, clocks, order)
    got = read(frame.to_csv(index=False), names, period="1min")
    assert sorted(got.columns) == sorted(names)
    assert_array_equal(got.readings, readings)


def test_a_run_longer_than_the_sample_still_shows_the_key(read):
    frame, names, readings = long_table({"wo": ["keller", "dach"]}, 25_000, "in step", "sensor")
    assert_array_equal(read(frame, names).readings, readings)


def test_a_unit_and_a_state_are_no_part_of_the_key(read):
    frame, names, _ = long_table({"topic": ["t", "h", "p"]}, 100, "own", "time")
    frame.insert(1, "unit", frame["topic"].map({"t": "C", "h": "%", "p": "hPa"}))
    frame["link"] = np.random.default_rng(0).choice(["wifi", "lora"], len(frame))
    assert sorted(read(frame.to_csv(index=False)).columns) == sorted(names)


def test_a_sensor_that_gives_only_words_is_left_out(read):
    frame, _, readings = long_table({"entity_id": ["temp", "door"]}, 30, "in step", "sensor", "state")
    frame["state"] = frame["state"].astype(object).where(frame["entity_id"] == "temp", "off")
    got = read(frame.to_csv(index=False))
    assert (got.columns, got.left_out["door/state"]) == (["temp/state"], "text")
    assert_array_equal(got.readings, readings[:, :1])


@pytest.mark.parametrize("rows_a_second", [1, 5])
def test_states_and_coarse_readings_are_no_key(read, rows_a_second):
    random = np.random.default_rng(2)
    bearing = random.uniform(0, 180, 600).round(1)
    frame = pd.DataFrame(
        {
            "time": START + pd.to_timedelta(np.arange(600) // rows_a_second, "s"),
            "bearing": bearing,
            "compass": np.array(["N", "NE", "E", "SE", "S"])[(bearing / 45).round().astype(int)],
            "mode": np.repeat(["idle", "run", "idle"], 200),
            "adc": random.normal(500, 9, 600).round().astype(int),
            "relay": random.integers(0, 2, 600),
            "setpoint": np.repeat([20, 22], 300),
        }
    )
    assert read(frame.to_csv(index=False)).columns == ["bearing", "adc", "relay", "setpoint"]


def test_several_id_columns_name_a_sensor_in_the_order_given(read):
    frame, _, readings = long_table({"site": ["e", "w"], "what": ["t", "h"]}, 3, "in step", "time")
    got = read(frame.to_csv(index=False), ["h/e/level"], id_column=["what", "site"])
    assert_array_equal(got.readings, readings[:, 1:2])


@pytest.mark.parametrize("order", ["time", "sensor"])
def test_without_times_a_slot_is_a_round_of_the_ids(read, order):
    frame, names, readings = long_table({"sensor": ["a", "b", "c"]}, 30, "in step", order)
    if order == "time":
        frame, readings[1, 1] = frame.drop(index=4), np.nan
    assert_array_equal(read(frame.drop(columns="time").to_csv(index=False), names).readings, readings)


def test_a_scenario_may_name_a_column_that_would_be_left_out():
    frame, _, _ = long_table({"sensor": ["a", "b"]}, 30, "in step", "sensor")
    with open_recording(frame.assign(pulses=range(60)), sensors=["b/pulses"]) as recording:
        assert next(recording.chunks(["b/pulses"])).readings[:2].tolist() == [[30], [31]]


def test_ids_and_record_numbers_are_never_sensors(read):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"time": np.arange(50), "entry_id": np.arange(50) + 7, "Lfd. Nr.": np.arange(50)})
    frame = frame.assign(msg_id=random.integers(1, 9999, 50), a=random.normal(size=50))
    got = read(frame.to_csv(index=False))
    assert got.columns == ["a"]
    assert "'msg_id' was taken for ids" in got.warnings
