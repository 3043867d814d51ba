import json
import re

import pandas as pd
import pytest
from scipy import stats

import testbed
from testbed.v1.messages_pb2 import CensoredSample

HOSTILE = "=<script>alert(1)</script>$x^$"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    laws = {"f0": stats.norm(0, 1), "f1": stats.norm(0.5, 1)}
    groups = [{"name": HOSTILE, **laws}, {"name": "mote", "count": 2, **laws}]
    scenario = testbed.Scenario.load("paper").replace(sensors=groups)
    folder = tmp_path_factory.mktemp("out") / "new"
    return folder, testbed.run(scenario, slots=100, seed=7, runtime="local", out=folder)


def test_the_tables_add_up_to_the_result(stored):
    folder, result = stored
    trace, sensors = pd.read_csv(folder / "trace.csv"), pd.read_csv(folder / "sensors.csv")
    assert trace.slot.tolist() == list(range(1, 101))
    assert trace.slot[trace.alarm == 1].tolist() == result.alarms != []
    assert trace.sent.sum() == sensors.sent.sum() == result.packets.sent
    assert trace.bytes_up.sum() + trace.bytes_down.sum() == result.packets.bytes
    assert trace.strategy.value_counts().sort_index().tolist() == result.strategy_slots
    sizes = [CensoredSample(sensor=m, slot=100, strategy=0, reading=1).ByteSize() for m in range(3)]
    assert sensors.bytes_up.tolist() == (sensors.sent * sizes).tolist()


def test_the_stored_result_is_enough_to_repeat_the_run(stored):
    folder, result = stored
    kept = json.loads((folder / "result.json").read_text())
    assert (kept["version"], kept["seed"]) == (1, 7)
    assert {"cusum-testbed", "numpy", "ray"} <= kept["versions"].keys()
    again = testbed.run(testbed.Scenario(**kept["scenario"]), slots=kept["slots"], runtime="local")
    assert (again.alarms, again.packets) == (result.alarms, result.packets)


def test_names_stay_text_and_the_page_fetches_nothing(stored):
    folder, _ = stored
    page = (folder / "report.html").read_text()
    assert "<script>alert" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r"""(src|href)=["'](?!#|data:)""", page)
    assert pd.read_csv(folder / "sensors.csv").sensor[0] == "'" + HOSTILE


def test_a_folder_that_cannot_be_made_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(testbed.InputError, match="cannot write there"):
        testbed.run("paper", out=tmp_path / "file")
    assert (tmp_path / "file").read_text() == "mine"
