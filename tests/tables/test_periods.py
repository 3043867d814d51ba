import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from testbed.errors import RecordingError
from testbed.tables import source
from testbed.tables.options import ReadOptions
from testbed.tables.reader import open_recording

START = 1_747_000_020


def rounds(phases, jitter, count=100):
    random = np.random.default_rng(0)
    times = (
        START
        + 60 * np.arange(count)[:, None]
        + phases
        + random.uniform(-jitter, jitter, (count, len(phases)))
    )
    values = random.normal(size=times.shape).round(3)
    ids = [f"s{at}" for at in range(len(phases))] * count
    return pd.DataFrame({"time": times.ravel().round(3), "sensor": ids, "v": values.ravel()}), values


@pytest.mark.parametrize(
    ("phases", "jitter"),
    [([0, 0], 5), ([28, 30, 33], 3), ([-2, 1, 4], 0), ([6, 30, 54], 1), ([30, 30], 29.9)],
)
def test_the_edges_split_no_round(read, phases, jitter):
    frame, values = rounds(phases, jitter)
    got = read(frame.sample(frac=1, random_state=0), [f"s{at}/v" for at in range(len(phases))], period="1min")
    assert_array_equal(got.readings, values)
    assert not got.warnings


def test_a_scenarios_edges_stay_and_better_ones_are_named():
    frame, values = rounds([0, 0], 5)
    names = ["s0/v", "s1/v"]
    with open_recording(frame, stored=ReadOptions(period="1min"), sensors=names) as recording:
        assert recording.grid.offset == 0
        offset = recording.warnings[0].split("--offset ")[1].rstrip(".")
    with open_recording(frame, ReadOptions(offset=offset), stored=ReadOptions(period="1min")) as recording:
        assert_array_equal(np.vstack([chunk.readings for chunk in recording.chunks(names)]), values)


@pytest.mark.parametrize("order", ["time", "v"])
def test_a_slot_has_each_sensors_latest_reading(read, monkeypatch, order):
    monkeypatch.setattr(source, "READ_BYTES", 500)
    random = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"time": START + random.permutation(2000)[:300], "v": random.normal(size=300).round(3)}
    )
    frame["sensor"], frame["label"] = random.choice(["a", "b"], 300, p=[0.8, 0.2]), frame["time"] % 50 == 0
    got = read(
        frame.sort_values(order).to_csv(index=False), ["a/v", "b/v"], "label", period="10s", offset="0s"
    )
    frame = frame.assign(slot=frame["time"] // 10).sort_values("time")
    slots = range(frame["slot"].min(), frame["slot"].max() + 1)
    assert_array_equal(got.readings, frame.pivot_table("v", "slot", "sensor", "last").reindex(slots))
    assert got.labels == frame.groupby("slot")["label"].any().reindex(slots, fill_value=False).tolist()
    assert got.times == frame.groupby("slot")["time"].min().astype(str).reindex(slots, fill_value="").tolist()
    assert got.moments.tolist() == [10 * slot for slot in slots]


def test_a_marker_does_not_displace_a_reading(read):
    got = read("time,a\n0,1.5\n1,-9999\n30,2.5\n", period="10s", offset="0s")
    assert_array_equal(got.readings[:, 0], [1.5, nan, nan, 2.5])


def test_a_period_is_suggested_only_where_it_helps(read):
    frame, _ = rounds([0, 3, 6], 1)
    lines = "".join(json.dumps({"ts": row.time, row.sensor: row.v}) + "\n" for row in frame.itertuples())
    assert "--period 1min" in read(lines).warnings
    in_step, _ = rounds([0, 0, 0], 0)
    assert "--period" not in read(in_step.sample(frac=0.7, random_state=0)).warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "time,a\n1970-01-01 00:00,1\n2025-05-12 07:00,2\n",
            "'1970-01-01 00:00'.*over 1,000,000 slots of 1s",
        ),
        ("time,a\n" + "".join(f"{900_000 * row},1\n" for row in range(50)), "longer `period`"),
        ("time,a\n1,1\n1e300,2\n", "longer `period`"),
        ("a,b\n1.5,2\n", "no column of times"),
        ("row,a\n1,1.5\n2,2.5\n", "no column of times"),
        ("time,a\n1,1\n2,1\nnoon,2\n3,1\n", "'noon' has no slot"),
    ],
    ids=range(6),
)
def test_times_that_cannot_be_cut_are_refused(read, content, message):
    with pytest.raises(RecordingError, match=message):
        read(content, period="1s")


def test_memory_stays_level_for_json_lines_with_a_period(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "READ_BYTES", 3_000)

    def peak(rows):
        (tmp_path / "log").write_text("".join(f'{{"time":{row},"x":0.{row}}}\n' for row in range(rows)))
        tracemalloc.start()
        with open_recording(tmp_path / "log", ReadOptions(period="2s")) as recording:
            assert sum(len(chunk.readings) for chunk in recording.chunks(["x"])) == rows // 2
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(4_000) < 1.3 * peak(700)
