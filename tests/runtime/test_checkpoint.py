import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from testbed.api.run import run
from testbed.errors import InputError
from testbed.runtime import checkpoint as cadence
from testbed.runtime import driver
from tests.runtime.networks import motes, outcome, scenario

LOSSY = {"burst": {"enter": 0.1, "leave": 0.3}, "feedback": {"loss": 0.2, "jitter_ms": 250.0}}


def same_files(one, other):
    return all(
        (one / name).read_bytes() == (other / name).read_bytes() for name in ("trace.csv", "sensors.csv")
    )


@pytest.mark.parametrize(
    "given",
    [
        scenario(link=LOSSY),
        motes(detector={"scheme": "local-cusum", "threshold": 4.0, "send_above": 1.0}),
        motes(
            detector={"scheme": "catch-up", "threshold": 5, "send_above": 2, "quiet_below": 2, "backlog": 4}
        ),
    ],
)
def test_a_finished_run_can_be_extended(given, tmp_path):
    saved = {"runtime": "local", "checkpoint": tmp_path / "run.npz"}
    run(given, slots=163, **saved)
    assert outcome(run(given, slots=300, **saved)) == outcome(run(given, slots=300, runtime="local"))


def test_a_run_that_reached_its_alarm_goes_no_further(tmp_path):
    options = {"runtime": "local", "fidelity": "block", "checkpoint": tmp_path / "run.npz"}
    assert run(motes(), **options) == run(motes(), **options)


def test_the_trace_is_cut_back_to_the_checkpoint(tmp_path, monkeypatch):
    options = {"slots": 400, "runtime": "local"}
    saved = options | {"out": tmp_path / "resumed", "checkpoint": tmp_path / "run.npz"}
    due = iter([False, True, False])  # and the fourth leg ends in StopIteration
    with monkeypatch.context() as patch:
        patch.setattr(cadence.Cadence, "is_due", lambda _: next(due))
        patch.setattr(driver.Pacer, "took", lambda *_: None)
        with pytest.raises(StopIteration):
            run(motes(), **saved)
    assert len((tmp_path / "resumed" / "trace.partial.csv").read_text().splitlines()) == 1 + 16
    with pytest.raises(InputError, match="Give the same `out`"):
        run(motes(), **saved | {"out": tmp_path / "elsewhere"})
    assert outcome(run(motes(), **saved)) == outcome(run(motes(), **options, out=tmp_path / "whole"))
    assert same_files(tmp_path / "resumed", tmp_path / "whole")


def saved_slot(path):
    if not path.exists():
        return 0
    with np.load(path) as archive:
        return int(archive["journal/marks"][0])


def test_a_run_on_ray_survives_a_killed_driver_and_then_ctrl_c(tmp_path):
    motes().save(tmp_path / "motes.toml")
    checkpoint = tmp_path / "run.npz"
    command = [sys.executable, "-m", "testbed", "run", "motes.toml", "--json", "--checkpoint", checkpoint]
    command += ["--slots", "100000000", "--out", "resumed"]
    for stop, more in ((signal.SIGKILL, ["--actors", "1"]), (signal.SIGINT, [])):
        before = saved_slot(checkpoint)
        with subprocess.Popen(
            [*command, *more], cwd=tmp_path, stdout=subprocess.PIPE, process_group=0
        ) as job:
            while saved_slot(checkpoint) == before:
                assert job.poll() is None
                time.sleep(0.1)
            os.killpg(job.pid, stop)
            output = job.stdout.read()
    result = json.loads(output)
    assert result["interrupted"]
    assert result["slots"] == saved_slot(checkpoint) > before > 0
    assert [actor["sensors"] for actor in result["actors"]] == [0, 3]
    whole = run(motes(), slots=result["slots"], runtime="local", fidelity="block", out=tmp_path / "whole")
    assert outcome(result | {"interrupted": False}) == outcome(whole)
    assert same_files(tmp_path / "resumed", tmp_path / "whole")


@pytest.fixture
def checkpoint(tmp_path):
    run(motes(), slots=50, runtime="local", checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 8}, "another scenario or seed"),
        ({"slots": 20}, "at slot 50 already"),
        ({"slots": None}, "Give `slots`"),
        ({"fidelity": "block"}, 'Give `runtime="local"` `fidelity="packet"`'),
        ({"out": "never-written"}, "wrote no trace"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(checkpoint, change, message):
    before = checkpoint.read_bytes()
    with pytest.raises(InputError, match=message):
        run(motes(), **{"slots": 80, "runtime": "local", "checkpoint": checkpoint} | change)
    assert checkpoint.read_bytes() == before


def test_a_newer_format_is_refused(checkpoint):
    with np.load(checkpoint) as archive:
        header = json.loads(archive["header"].item())
    np.savez(checkpoint, header=json.dumps(header | {"version": 99}))
    with pytest.raises(InputError, match="format 99 is newer"):
        run(motes(), slots=80, runtime="local", checkpoint=checkpoint)


@pytest.mark.parametrize("damage", [lambda data: data[:900], lambda _: b"my notes", lambda _: b""])
def test_what_is_no_checkpoint_is_refused_and_kept(checkpoint, damage):
    checkpoint.write_bytes(damaged := damage(checkpoint.read_bytes()))
    with pytest.raises(InputError, match="not a checkpoint, or it is damaged"):
        run(motes(), slots=80, runtime="local", checkpoint=checkpoint)
    assert checkpoint.read_bytes() == damaged
