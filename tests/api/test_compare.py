import csv
import json

import pytest

import testbed
from testbed import InputError, Scenario

QUICK = {"arlfa": 60, "trials": 400, "runtime": "local"}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    schemes = ["cusum", "random", "local-cusum"]
    return folder, testbed.compare("paper", rate=[0.3, 1], schemes=schemes, out=folder, **QUICK)


def row_of(result, scheme, budget):
    (row,) = (row for row in result.rows if (row["scheme"], row["budget"]) == (scheme, budget))
    return row


def test_every_scheme_meets_the_same_targets(compared):
    rows = compared[1].rows
    assert [row["budget"] for row in rows] == [None, 0.3, 1, 0.3, 1]
    for row in rows:
        assert abs(row["arlfa"] - 60) < 3.5 * row["arlfa_error"]
        assert row["send_rate"] <= (row["budget"] or 1) + 3.5 * row["send_rate_error"]


def test_a_design_by_simulation_keeps_no_margin(compared):
    assert row_of(compared[1], "local-cusum", 0.3)["arlfa"] == pytest.approx(60, rel=0.02)


def test_all_see_the_same_readings(compared):
    """Sending at random with chance 1 is CuSum, so not even the noise may differ."""
    cusum, random = row_of(compared[1], "cusum", None), row_of(compared[1], "random", 1)
    assert all(cusum[key] == random[key] for key in ("arlfa", "delay", "steady_state_delay"))


def test_a_saved_design_has_its_rows_figures(compared):
    folder, result = compared
    exact = testbed.evaluate(folder / "designs" / "random-0.3.toml")
    row = row_of(result, "random", 0.3)
    assert exact.arlfa == pytest.approx(60, rel=2e-3)
    assert abs(row["delay"] - exact.delay) < 3.5 * row["delay_error"]
    assert Scenario.load(folder / "designs" / "local-cusum-0.3.toml").detector.threshold == pytest.approx(
        row_of(result, "local-cusum", 0.3)["threshold"]
    )


def test_the_folder_has_the_table_and_the_page(compared):
    folder, result = compared
    with (folder / "compare.csv").open(encoding="utf-8") as file:
        joules = [float(row["joules_per_slot"]) for row in csv.DictReader(file)]
    assert joules == [row["joules_per_slot"] for row in result.rows]
    assert json.loads((folder / "compare.json").read_text())["rows"] == result.rows
    page = (folder / "compare.html").read_text(encoding="utf-8")
    assert all(word in page for word in ("ARLFA reached", "local-cusum"))
    assert (folder / "compare.pdf").exists()
    assert result.plot().axes[0].get_xlabel() == "packets a sensor and slot (log scale)"


SHIFTS = {"change.sensors": [1, 3], "sensors.true_f1.loc": [0.5, 1.5]}


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("varied")
    options = {"arlfa": [20, 40], "rate": 0.3, "schemes": ["cusum", "censored"], "trials": 100}
    return folder, testbed.compare("paper", vary=SHIFTS, out=folder, runtime="local", **options)


def test_every_change_has_its_own_delay_and_the_same_false_alarms(varied):
    folder, result = varied
    assert (result.keys, len(result.rows)) == (list(SHIFTS), 16)
    rows = [row for row in result.rows if (row["scheme"], row["target_arlfa"]) == ("censored", 40)]
    assert len({(row["arlfa"], row["threshold"], row["joules_per_slot"]) for row in rows}) == 1
    for number, row in enumerate(rows, 1):
        saved = Scenario.load(folder / "designs" / f"censored-0.3-40-point{number}.toml")
        group, reached = saved.to_dict()["sensors"][0], row["change.sensors"]
        # Like sensors are interchangeable, so fixed ones do as well as random ones, and can be solved for.
        spared = [group | {"name": "spared", "count": 2, "affected": False}] * (reached == 1)
        exact = testbed.evaluate(saved.replace(sensors=[group | {"count": reached}, *spared], change=None))
        assert group["true_f1"]["loc"] == row["sensors.true_f1.loc"]
        assert abs(row["delay"] - exact.delay) < 3.5 * row["delay_error"]


def test_the_ratio_is_to_the_quickest_within_the_budget(varied):
    cusum, _, censored, _ = varied[1].rows[8:12]
    assert (cusum["delay_ratio"], censored["delay_ratio"]) == (1, 1)
    rows = varied[1].rows[4:8:2]
    assert rows[0]["delay_ratio"] == rows[0]["delay"] / min(row["delay"] for row in rows)


def test_the_delay_is_plotted_against_all_that_varies(varied):
    labels = {axes.get_xlabel() for axes in varied[1].plot().axes}
    assert labels == {*SHIFTS, "ARLFA reached (log scale)"}


def test_noise_gets_a_design_of_its_own_and_a_passing_change_its_chance():
    vary = {"noise.shared": [0, 0.8], "change.lasts": [2]}
    result = testbed.compare("paper", schemes="cusum", arlfa=20, trials=100, vary=vary, runtime="local")
    calm, noisy = result.rows
    assert noisy["threshold"] > 1.5 * calm["threshold"]
    assert noisy["arlfa"] == pytest.approx(20, rel=0.05)
    assert calm["catch_chance"] > noisy["catch_chance"]
    assert calm["delay_ratio"] is None
    assert "catch" in result.plot().axes[0].get_ylabel()


def test_a_rare_exact_arlfa_is_kept_and_gets_its_costs():
    options = {"schemes": "censored", "arlfa": 1e9, "vary": {"change.sensors": [3]}, "trials": 100}
    (row,) = testbed.compare("paper", runtime="local", **options).rows
    exact = testbed.evaluate(Scenario.load("paper").replace(detector=row["detector"]))
    assert row["arlfa"] == pytest.approx(1e9, rel=1e-3)
    assert abs(row["delay"] - exact.delay) < 3.5 * row["delay_error"]
    assert abs(row["carried_rate"] - 0.1) < 3.5 * row["carried_rate_error"]


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"vary": {"detector.threshold": [1]}}, "designs each detector"),
        ({"vary": {"change.sensors": [1, 4]}}, "only 3"),
        ({"vary": {"change.sensor": [1]}}, "Did you mean 'sensors'"),
        ({"vary": {"change.lasts": range(1, 5000)}}, "rows, over the limit"),
        ({"vary": ["change.sensors"]}, "must map keys"),
        ({"rate": 2}, "`rate` must be"),
        ({"rate": []}, "at least one"),
        ({"arlfa": float("nan")}, "`arlfa` must be"),
        ({"schemes": ["cusum", "catchup"]}, "Did you mean 'catch-up'"),
        ({"levels": 1}, "`levels`"),
        ({"trials": 5}, "`trials`"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(options, cure, tmp_path):
    with pytest.raises(InputError, match=cure):
        testbed.compare("paper", out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


PLUGIN = """
from testbed.core.schemes.cusum_ac import Ladder, send_everything

class Greedy(Ladder):
    name = "greedy"

    def __init__(self, sensors, rate):
        super().__init__([send_everything(sensors)])
"""


def test_a_scheme_that_cannot_keep_the_budget_gets_its_reason(cli, tmp_path):
    (tmp_path / "greedy.py").write_text(PLUGIN)
    words = ["--schemes", "censored,greedy", "--plugin", "greedy.py", "--arlfa", 30, "--trials", 100]
    done = cli("compare", "paper", *words, "--runtime", "local")
    assert [line.split()[0] for line in done.stdout.splitlines()[3:5]] == ["censored", "greedy"]
    assert "failed" in done.stdout
    assert "cannot keep to a rate of 0.1" in done.stderr
