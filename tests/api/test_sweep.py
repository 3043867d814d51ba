import csv
import json
import signal
import subprocess
import sys
import time

import pytest

import testbed
from testbed import InputError
from testbed.analysis.simulation import estimate
from testbed.analysis.sweep.grid import scenario_at

GRID = {"detector.threshold": [0.5, 1.5, 2.5], "link.loss": [0.0, 0.3]}
QUICK = {"method": "simulate", "trials": 40, "max_slots": 400, "runtime": "local"}


def table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, testbed.sweep("paper", GRID, out=folder, **QUICK)


def test_each_row_is_what_evaluate_gives(swept):
    paper = testbed.Scenario.load("paper")
    point = paper.replace(link={"loss": 0.3}, detector=paper.to_dict()["detector"] | {"threshold": 1.5})
    expected = {"detector.threshold": 1.5, "link.loss": 0.3} | testbed.evaluate(point, **QUICK).to_dict()
    assert swept[1].rows[3] == expected
    assert float(table(swept[0])[3]["delay"]) == expected["delay"]
    assert (swept[0] / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_bad_points_are_reported_and_spoil_no_other(swept):
    folder, result = swept
    assert (result.points, result.failed) == (6, 2)
    assert ["out of order" in row["problem"] for row in table(folder)] == [True] * 2 + [False] * 4
    assert "out of order" in (folder / "sweep.html").read_text()


def test_ray_gives_the_same_rows(swept, shared_ray):
    assert testbed.sweep("paper", GRID, **QUICK | {"runtime": "ray"}).rows == swept[1].rows


def test_a_lone_job_spreads_its_trials_over_ray(shared_ray):
    grid = {"change.sensors": [1, 2]}
    on_ray = testbed.sweep("paper", grid, **QUICK | {"runtime": "ray"})
    assert on_ray.rows == testbed.sweep("paper", grid, **QUICK).rows


def test_a_log_torn_in_mid_line_is_resumed(swept, tmp_path):
    (tmp_path / "sweep.json").write_bytes((swept[0] / "sweep.json").read_bytes())
    lines = (swept[0] / "sweep.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "sweep.jsonl").write_bytes(b"".join(lines[:2]) + lines[2][:50])
    result = testbed.sweep("paper", GRID, out=tmp_path, **QUICK)
    assert result.resumed == 2
    assert table(tmp_path) == table(swept[0])
    assert testbed.sweep("paper", GRID, out=tmp_path, **QUICK).resumed == 4


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"seed": 9}, "scenario"),
        ({"trials": 41}, "trials"),
        ({"vary": {"detector.threshold": [1.5]}}, "grid"),
    ],
)
def test_another_sweeps_folder_is_refused_and_left_alone(swept, other, named):
    before = {path: path.read_bytes() for path in swept[0].iterdir()}
    with pytest.raises(InputError, match=f"different {named}"):
        testbed.sweep("paper", **{"vary": GRID, "out": swept[0]} | QUICK | other)
    assert before == {path: path.read_bytes() for path in swept[0].iterdir()}


@pytest.mark.parametrize(("text", "cure"), [('{"version": 99}', "Upgrade"), ("[1", "not a sweep's")])
def test_a_newer_or_foreign_folder_is_refused(tmp_path, text, cure):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match=cure):
        testbed.sweep("paper", GRID, out=tmp_path, **QUICK)


def test_changes_share_their_false_alarms_also_on_resuming(tmp_path, monkeypatch):
    grid = {"change.sensors": [1, 9, 2], "detector.threshold": [1.5, 2.5], "sensors.true_f1.loc": [1.0]}
    quiet_runs, run_trials = [], estimate.run_trials

    def counted(network, *arguments, change_slot, **options):
        quiet_runs.extend([network.threshold] * (change_slot is None))
        return run_trials(network, *arguments, change_slot=change_slot, **options)

    monkeypatch.setattr(estimate, "run_trials", counted)
    rows = testbed.sweep("paper", grid, out=tmp_path, **QUICK).rows
    assert quiet_runs == [1.5, 2.5]
    assert ["problem" in row for row in rows] == [False, False, True, True, False, False]
    point = {key: rows[5][key] for key in grid}
    alone = testbed.evaluate(scenario_at(testbed.Scenario.load("paper"), point), **QUICK)
    assert rows[5] == point | alone.to_dict()
    log = tmp_path / "sweep.jsonl"
    log.write_text(log.read_text().partition("\n")[0])
    monkeypatch.setattr("testbed.report.sweep_page.write_sweep", lambda *_: None)
    assert testbed.sweep("paper", grid, out=tmp_path, **QUICK).rows == rows


def test_an_exact_arlfa_serves_a_change_that_must_be_simulated():
    one, everyone = testbed.sweep("paper", {"change.sensors": [2, 3]}, trials=50, runtime="local").rows
    assert (one["method"], everyone["method"]) == ("simulate", "exact")
    assert one["arlfa"] == everyone["arlfa"]
    assert one["delay"] > everyone["delay"]


def test_a_misspelt_key_leaves_no_folder(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'loss'"):
        testbed.sweep("paper", {"link.los": [0.1, 0.2]}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_text_values_stay_text(tmp_path):
    names = ["=1+1", "<b>$x^$</b>"]
    testbed.sweep("paper", {"sensors.1.name": names}, out=tmp_path, **QUICK | {"max_slots": 20})
    assert [row["sensors.1.name"] for row in table(tmp_path)] == ["'=1+1", names[1]]
    assert "<b>" not in (tmp_path / "sweep.html").read_text()


def test_a_killed_sweep_goes_on_from_the_command_line(cli, tmp_path):
    words = ["sweep", "paper", "--vary", "seed=1:16:1", "--out", "out", "--runtime", "local", "--json"]
    words += ["--method", "simulate", "--trials", "10", "--max-slots", "300"]
    log = tmp_path / "out" / "sweep.jsonl"
    with subprocess.Popen([sys.executable, "-m", "testbed", *words], cwd=tmp_path) as first:
        while first.poll() is None and not (log.exists() and log.stat().st_size):
            time.sleep(0.005)
        first.send_signal(signal.SIGKILL)
    result = cli(*words).json
    assert result["resumed"] >= 1
    assert [row["seed"] for row in result["rows"]] == list(range(1, 17))
    assert sorted(json.loads(line)["point"] for line in log.read_text().splitlines()) == list(range(16))
