import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from testbed.errors import RecordingError
from testbed.tables import source
from testbed.tables.health import SensorHealth, about_angles


def noise(mean, spread, decimals=2):
    return np.random.default_rng(0).normal(mean, spread, 200).round(decimals)


def column(values):
    return "a\n" + "".join(f"{value}\n" for value in values)


@pytest.mark.parametrize("piece", [40, source.READ_BYTES])
@pytest.mark.parametrize("marker", [-9999, -999.9, 999.9, 9999, -99.9, -127, -32768, 9.96921e36])
def test_a_telltale_number_far_from_the_rest_is_missing(read, monkeypatch, marker, piece):
    monkeypatch.setattr(source, "READ_BYTES", piece)
    values = noise(18, 0.3)
    values[[30, 31, 150]] = marker
    got = read(column(values))
    assert_array_equal(got.readings[:, 0], np.where(values == marker, nan, values))
    assert "taken as missing (--missing none keeps them): 3" in got.warnings
    assert_array_equal(read(column(values), missing="none").readings[:, 0], values)


def test_a_marker_is_found_in_single_precision_and_where_it_outnumbers_the_readings(read):
    values = np.where(np.arange(200) < 150, 999.9, noise(18, 0.3)).astype(np.float32)
    assert np.isnan(read(values).readings).sum() == 150


@pytest.mark.parametrize(
    "values",
    [
        noise(997, 2, 0),
        noise(-100, 1, 0),
        np.append(noise(900, 1, 0), noise(999, 1, 0)),
        noise(0, 80, 0).clip(-200),
    ],
    ids=["near 999", "near -99", "a step to 999", "wide"],
)
def test_the_same_numbers_among_their_like_are_readings(read, values):
    got = read(column(values))
    assert_array_equal(got.readings[:, 0], values)
    assert not got.warnings


@pytest.mark.parametrize("value", [0, -1, 85, 4095, -555.5])
def test_any_other_value_that_recurs_far_out_is_kept_and_named(read, value):
    values = noise(18, 0.3)
    values[50::20] = value
    got = read(column(values))
    assert_array_equal(got.readings[:, 0], values)
    assert f"--missing 'a={value}'" in got.warnings


def test_a_marker_may_hold_for_one_column_or_one_id(read):
    got = read("a,b\n5,5\nERR,6\n7,7\n", missing=["B=5", "a=err"])
    assert_array_equal(got.readings, [[5, nan], [nan, 6], [7, 7]])
    stacked = "time,sensor,v\n1,x,5\n1,y,5\n2,x,6\n2,y,6\n"
    for name in ("y", "y/v"):
        assert_array_equal(read(stacked, missing=f"{name}=5").readings, [[5, nan], [6, 6]])
    with pytest.raises(RecordingError, match="column 'b': 'ERR'"):
        read("a,b\n5,5\nERR,ERR\n7,7\n", missing="a=ERR")
    with pytest.raises(RecordingError, match=r"no column 'sped' for `missing`\. Did you mean 'speed'"):
        read("speed\n1\n", missing="sped=99")


@pytest.mark.parametrize("batch", [1, 7, 200])
def test_lapses_are_the_same_in_batches_of_any_size(batch):
    readings = np.column_stack([noise(0, 1)] * 5)
    readings[100:150, 0], readings[120:, 1] = nan, 0.5
    readings[np.arange(200) % 30 > 0, 2] = nan  # a slow sensor
    readings[:, 3] = np.arange(200) // 60  # a setting
    health = SensorHealth("abcde")
    for start in range(0, 200, batch):
        health.see(start + 1, readings[start : start + batch])
    assert [warning.split(",")[0] for warning in health.warnings] == [
        "'a' has no reading from row 101 to row 150",
        "'b' is stuck at 0.5 from row 121 to the end",
    ]


def test_only_columns_that_wrap_are_called_angles():
    columns = {
        "degrees": noise(5, 10) % 360,
        "signed": (noise(180, 10) + 180) % 360 - 180,
        "radians": noise(0, 0.1) % (2 * np.pi),
        "southerly": noise(180, 10),
        "ramp": np.linspace(0, 360, 200),
        "even": np.random.default_rng(0).uniform(0, 360, 200),
    }
    warnings = about_angles(list(columns), np.column_stack(list(columns.values())))
    assert [warning.split("'")[1] for warning in warnings] == ["degrees", "signed", "radians"]
