import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks import recordings as benchmark
from testbed import InputError, Scenario, fit, replay, run
from testbed.recordings.fit import calibration, inputs


@pytest.fixture
def quick(monkeypatch):
    """A rougher calibration, for tests that are not about it."""
    monkeypatch.setattr(calibration, "CELLS", 100_000)


@pytest.fixture
def log(tmp_path):
    """Six correlated columns. From row 601, `s2` is lower by 3 standard deviations."""
    readings = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(700, 6)), axis=0)
    readings[600:, 2] -= 3 / 0.75**0.5
    times = pd.date_range("2024-05-01", periods=700, freq="min", name="when")
    frame = pd.DataFrame(readings, index=times).add_prefix("s").assign(stuck=1, anomaly=np.arange(700) >= 600)
    frame.to_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


def test_from_a_log_to_an_alarm_that_names_its_sensor(log, quick, tmp_path):
    fitted = fit(log, train="1:500", rate=0.2, out=tmp_path / "fitted.toml")
    assert Scenario.load(tmp_path / "fitted.toml") == fitted.scenario
    assert fitted.left_out == {"when": "time", "anomaly": "labels", "stuck": "constant"}
    assert (fitted.holdout.first, fitted.holdout.last) == (376, 500)
    assert any("Too little data" in warning for warning in fitted.warnings)
    assert json.loads(json.dumps(fitted.to_dict(), allow_nan=False))["sensors"] == 6

    result = replay(tmp_path / "fitted.toml", log, runtime="local")
    assert 601 <= result.alarms[0] <= 612
    assert result.alarm_drivers[0] == ["s2"]
    assert abs(result.episodes[0].began - 601) <= 5
    assert run(fitted.scenario, runtime="local").detection.delay <= 20


@pytest.mark.parametrize(("direction", "found"), [("down", True), ("up", False)])
def test_one_direction_ignores_the_other(log, quick, direction, found):
    scenario = fit(log, train=(1, 500), holdout=(501, 600), direction=direction, rate=0.2).scenario
    assert bool(replay(scenario, log, runtime="local").alarms) == found


def test_faulty_rows_choose_the_sensors_and_their_f1(log, quick):
    by_rows = fit(log, train="1:500", holdout="501:600", faulty="601:700")
    (sensor,) = by_rows.fitted
    # Through the filter, a shift of 3 / sqrt(0.75) is halved.
    assert (sensor.name, sensor.shift) == ("s2", pytest.approx(-1.73, abs=0.45))
    assert by_rows.left_out["s0"] == "unmoved by the fault"
    assert (
        fit(log, train="1:500", holdout="501:600", faulty="601:", faulty_file=log).scenario
        == by_rows.scenario
    )


def test_without_whitening_the_laws_are_the_readings_own(log, quick):
    (group,) = fit(
        log, train="1:500", holdout="501:600", columns=["S1"], whiten=False, shift=1
    ).scenario.sensors
    column = pd.read_csv(log)["s1"][:500]
    assert group.whiten is None
    assert (group.f0.loc, group.f0.scale) == pytest.approx((column.mean(), column.std(ddof=0)), abs=1e-3)
    assert group.f1.loc == pytest.approx(group.f0.loc + group.f0.scale)


def test_the_bootstrap_raises_the_threshold_for_correlation_left_in(log, quick):
    fitted = fit(log, train="1:500", holdout="501:600", whiten=False, shift=1, arlfa=500)
    # With coefficient 0.5, long sums have three times the variance that the laws allow for.
    assert 1.7 < fitted.threshold / fitted.threshold_under_laws < 3.5
    assert any("roughest" in warning for warning in fitted.warnings)


def test_the_bootstrap_never_lowers_it(tmp_path, quick):
    np.savetxt(tmp_path / "flat.txt", np.random.default_rng(0).random(600))
    fitted = fit(tmp_path / "flat.txt", train="1:500", holdout="501:600")
    assert fitted.threshold == pytest.approx(fitted.threshold_under_laws, abs=0.002)


def test_the_threshold_matches_a_published_one(tmp_path):
    """R's spc gives ARLFA 335.37 at 4 for a shift of 1."""
    np.savetxt(tmp_path / "white.txt", np.random.default_rng(0).normal(size=1001))
    fitted = fit(
        tmp_path / "white.txt", train="1:1000", holdout="1001:", shift=1, direction="up", arlfa=335.37
    )
    assert fitted.threshold_under_laws == pytest.approx(4, abs=4 / 900**0.5)


def test_the_promise_holds_on_fresh_correlated_readings(tmp_path):
    figures = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        np.savetxt(tmp_path / "ar.txt", benchmark.autoregressive(random, 10_001))
        fitted = fit(tmp_path / "ar.txt", train="1:10000", holdout="10001:", shift=2, arlfa=2000, rate=0.1)
        assert fitted.fitted[0].shift == pytest.approx(2 * 0.1 / 0.19**0.5, rel=0.1)
        figures.append(
            benchmark.kept_promise(fitted.scenario, benchmark.autoregressive(random, 2000, 150, 1))
        )
    arlfa, rate = np.median(figures, axis=0)
    assert 1000 <= arlfa <= 4000
    assert 0.08 <= rate <= 0.12


def test_training_rows_that_hold_the_change_are_warned_of(log, quick):
    warnings = " ".join(fit(log, train="101:700", holdout="1:100").warnings)
    assert "labels row 601" in warnings
    assert "'s2': seems to change at row 60" in warnings


def test_only_the_last_rows_of_a_long_stretch_are_held(log, quick, monkeypatch):
    monkeypatch.setattr(inputs, "MOST_ROWS", 200)
    fitted = fit(log, train="1:500", holdout="501:600", ignore=["s1", "st*"])
    assert (fitted.train, fitted.sensors) == ((301, 500), 5)
    assert "Only rows 301 to 500" in fitted.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": "0:400"}, "rows count from 1"),
        ({"train": "400"}, "FIRST:LAST"),
        ({"train": "1:701"}, "has 700 rows, but `train` asks for row 701"),
        ({"train": "1:10"}, "log.csv, rows 1 to 10: no column can be fitted.*fewer than 20"),
        ({"train": "1:500", "holdout": "500:600"}, "overlaps `train`"),
        ({"train": "1:400", "faulty": "401:600"}, "no column clearly differs"),
        ({"shift": 1, "faulty": "601:700"}, "not both"),
        ({"shift": 0}, "`shift` must be"),
        ({"arlfa": float("nan")}, "`arlfa` must be"),
        ({"rate": 1.5}, "`rate` must be"),
        ({"clip": 0.5}, "`clip` must be"),
        ({"columns": ["s22"]}, "no column 's22' for `columns`. Did you mean 's2'"),
        ({"ignore": ["*"]}, "no column of readings left"),
    ],
)
def test_bad_requests_are_refused_by_name(log, options, message):
    with pytest.raises(InputError, match=message):
        fit(log, **options)


def test_the_recording_is_never_overwritten(log):
    before = log.read_bytes()
    with pytest.raises(InputError, match="overwrite the recording"):
        fit(log, out=log)
    assert log.read_bytes() == before


def test_the_report_plots_the_training_rows(log, quick, tmp_path):
    fitted = fit(log, train="1:500", holdout="501:600", columns=["s2", "stuck"], report=tmp_path / "fit.html")
    assert "Fit of log.csv" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert (tmp_path / "fit.png").exists()
    assert repr(fitted).startswith("<FitResult: 1 sensor fitted to rows 1 to 500")
    drawn = fitted.plot().axes[0].lines[0].get_ydata()
    assert drawn == pytest.approx(pd.read_csv(log)["s2"][:500].to_numpy(), abs=0.01)


@pytest.fixture
def vibration():
    """Four sharp resonances, which take a filter with large weights."""
    poles = 0.97 * np.exp(1j * np.array([0.9, 1.2, 1.6, 2.0, -0.9, -1.2, -1.6, -2.0]))
    return lfilter([1], np.poly(poles).real, np.random.default_rng(0).normal(size=(3000, 1)), axis=0)


def test_a_loud_burst_does_not_leave_the_filter_ringing(vibration, quick):
    vibration[2500:2550] *= 10
    fitted = fit(vibration, train="1:2000", holdout="2001:2002", rate=0.1)
    assert "ringing" in [finding.kind for finding in fitted.findings]
    alarms = replay(fitted.scenario, vibration[2400:], runtime="local").alarms
    assert 101 in alarms
    assert max(alarms) < 250


@pytest.mark.parametrize("drifts", [False, True])
def test_a_wild_first_reading_leaves_the_threshold_alone(vibration, quick, drifts):
    readings = np.random.default_rng(0).normal(size=(3000, 1)).cumsum(axis=0) if drifts else vibration
    clean = fit(readings, train="1:2000", holdout="2001:2002").threshold
    readings[0] += 60 if drifts else 400
    assert fit(readings, train="1:2000", holdout="2001:2002").threshold == pytest.approx(clean, rel=0.2)


def test_the_commands(log, cli):
    fitted = cli("fit", log, "--train", "1:500", "--rate", 0.2, "--column", "s2", "--out", "a.toml")
    assert "Held-out rows 376 to 500" in fitted.stdout
    assert "warning: Too little data" in fitted.stderr
    replayed = cli(
        "replay", "a.toml", "-", "--runtime", "local", "--labels", "anomaly", input=log.read_text()
    )
    assert "2024-05-01 10:0" in replayed.stdout
    assert "On every reading" in replayed.stdout


class TestPublicRecordings:
    """The benchmark's cases, under its options and, where they meet the targets too, the defaults."""

    both = pytest.mark.parametrize(
        "options", [benchmark.OPTIONS, {"rate": 0.1}], ids=["benchmark", "default"]
    )

    @pytest.fixture(autouse=True)
    def _no_rehearsal(self, monkeypatch):
        monkeypatch.setattr("testbed.api.fit.rehearse", lambda *_: None)

    def test_valves(self, public_data, monkeypatch):
        # Splitting eight times over would take a minute. The tests below go through it.
        monkeypatch.setattr(calibration, "is_rare", lambda *_: False)
        cases = benchmark.skab(public_data, **benchmark.OPTIONS)
        assert len(cases) >= 8
        assert sum(case.delay is None or case.delay > 120 for case in cases) <= 1
        assert sum(case.false_episodes for case in cases) <= 3
        assert max(case.send_rate for case in cases) < 0.2

    @both
    def test_tennessee_eastman(self, public_data, options):
        cases = {case.name: case for case in benchmark.tennessee_eastman(public_data, **options)}
        for name in ("d01_te.dat", "d04_te.dat"):
            assert cases[name].delay <= 15
            assert cases[name].false_alarms == 0

    @both
    def test_motes(self, public_data, options):
        assert all(case.delay <= 20 for case in benchmark.motes(public_data, **options)[:2])
