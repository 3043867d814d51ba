import pytest

import testbed

SENSORS = """
[[sensors]]
name = "near"
f0 = { dist = "norm" }
f1 = { dist = "norm", loc = 1.0 }

[[sensors]]
name = "far"
count = 2
f0 = { dist = "norm" }
f1 = { dist = "norm", loc = [0.4, 0.5] }
"""


def test_the_written_scenario_runs_as_promised(cli, tmp_path):
    (tmp_path / "sensors.toml").write_text(SENSORS)
    promised = cli("design", "sensors.toml", "--arlfa", 100, "--rate", 0.2, "--out", "d.toml", "--json").json
    assert testbed.evaluate(tmp_path / "d.toml").delay == promised["delay"]
    assert promised["detector"]["threshold"] == promised["threshold"]
    assert list(promised["rates"]) == ["near", "far"]
    run = testbed.run(tmp_path / "d.toml", slots=20_000, runtime="local")
    assert len(run.alarms) == pytest.approx(200, abs=4 * 200**0.5)
    assert run.send_rate == pytest.approx(0.2, rel=0.08)


def test_the_summary_shows_the_settings(cli, tmp_path):
    (tmp_path / "sensors.toml").write_text(SENSORS)
    shown = cli("design", "sensors.toml", "--arlfa", 100, "--rate", 0.2, "--no-reset").stdout
    assert all(text in shown for text in ("Level 1", "Rates of far", "false", "Delay", "Add --out"))


def test_a_design_replaces_the_rates_of_an_earlier_one(tmp_path):
    (tmp_path / "sensors.toml").write_text(SENSORS)
    uneven = testbed.design(tmp_path / "sensors.toml", arlfa=100, rate=0.2)
    plain = testbed.design(uneven.scenario, arlfa=100)
    assert (plain.scheme, plain.to_dict()["rates"]) == ("cusum", {})


def test_a_folder_is_refused_before_the_search(tmp_path):
    with pytest.raises(testbed.InputError, match="is a folder"):
        testbed.design("paper", arlfa=100, out=tmp_path)
