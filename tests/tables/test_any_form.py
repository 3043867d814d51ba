"""One random network, written in random combinations of forms, gives the clean file's alarms."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from testbed import Scenario, replay

SLOTS, PERIOD = 90, 600
CLOCKS = [
    lambda time: {"time": f"{time:%Y-%m-%d %H:%M:%S}"},
    lambda time: {"created": f"{time + timedelta(hours=2):%Y-%m-%d %H:%M:%S} CEST"},
    lambda time: {"when": f"{time:%m/%d/%Y %I:%M:%S %p}"},
    lambda time: {"time": f"{time:%H:%M:%S}"},
    lambda time: {"ts": int(time.timestamp() * 1000)},
    lambda time: {"date": f"{time:%d.%m.%Y}", "time": f"{time:%H.%M.%S}"},
    lambda time: dict(
        zip(["year", "month", "day", "hour", "minute", "second"], time.timetuple(), strict=False)
    ),
    lambda time: {"start": "2025-01-01T00:00:00Z", "time": f"{time:%Y-%m-%dT%H:%M:%SZ}"},
]


def alarms(names, data, **options):
    laws = {"f0": {"dist": "norm", "loc": 20}, "f1": {"dist": "norm", "loc": 21}}
    sensors = [{"name": name, **laws} for name in names]
    detector = {"threshold": 3, "levels": [{"below": 1, "rate": 0.3}]}
    result = replay(Scenario(sensors=sensors, detector=detector, **options), data, runtime="local")
    return result.alarms, result.slots, result.packets


def as_records(random, readings, pick):
    """The rows, the sensors' names, and whether a slot has to be a stretch of time."""
    sensors = range(readings.shape[1])
    key = pick(
        None,
        lambda m: {"wo": f"p{m}"},
        lambda m: {"node": m + 1},
        lambda m: {"a": "ew"[m % 2], "b": f"r{m // 2}"},
    )
    clock, marker, unit = pick(*CLOCKS), pick("", -9999, 999.9, "unavailable", "NaN"), pick("", "", " °C")
    jitter = pick(0, 40)

    def stamp(slot):
        seconds = slot * PERIOD + int(random.integers(-jitter, jitter + 1))
        return clock(datetime(2025, 5, 19, 20, 5, tzinfo=UTC) + timedelta(seconds=seconds))

    def cell(value):
        return marker if np.isnan(value) else f"{value}{unit}" if unit else float(value)

    if key is None:
        rows = [stamp(at) | {f"p{m}": cell(readings[at, m]) for m in sensors} for at in range(SLOTS)]
        return rows, [f"p{m}" for m in sensors], jitter
    places = [(at, m) for at in range(SLOTS) for m in sensors]
    places.sort(key=pick(lambda place: place, lambda place: place[::-1]))
    rows = [stamp(at) | key(m) | {"value": cell(readings[at, m])} for at, m in places]
    return rows, ["/".join(map(str, [*key(m).values(), "value"])) for m in sensors], jitter


def as_text(rows, pick):
    form = pick("table", "table", "json lines", "json array", "pairs")
    if form == "json array":
        return json.dumps(rows, indent=pick(None, 1))
    if form == "json lines":
        return "".join(json.dumps(row) + "\n" for row in rows) + pick("", '{"ti')
    if form == "pairs":
        mark = pick("=", ": ")
        return "".join(", ".join(f"{name}{mark}{cell}" for name, cell in row.items()) + "\n" for row in rows)
    separator, numbered = pick(",", ";", "\t"), pick(False, False, True)
    lines = [[f'"{at + 1}"'] * numbered + list(map(str, row.values())) for at, row in enumerate(rows)]
    under = pick([], [["string"] * len(lines[0])])
    text = "".join(separator.join(line) + "\n" for line in [list(rows[0]), *under, *lines])
    return (
        pick("", "Barn log\n\n", "# exported\n")
        + text
        + pick("", "End of data\n", separator.join(lines[-1][:1]))
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_combination_of_forms_gives_the_clean_files_alarms(tmp_path, seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    readings = random.normal(20, 1, (SLOTS, pick(3, 4, 6))).round(2) + (np.arange(SLOTS)[:, None] >= 60)
    readings[random.random(readings.shape) < 0.03] = np.nan
    plain = [f"p{m}" for m in range(readings.shape[1])]
    pd.DataFrame(readings, columns=plain).to_csv(tmp_path / "clean.csv", index=False)
    rows, names, needs_period = as_records(random, readings, pick)
    rows = pick(rows, rows, rows[::-1])
    written = as_text(rows, pick).replace("\n", pick("\n", "\r\n")).encode(pick("utf-8", "utf-16", "cp1252"))
    (tmp_path / "log").write_bytes(pick(written, gzip.compress(written)))
    data = pick(*[tmp_path / "log"] * 5, pd.DataFrame(rows))
    recording = {"period": "10min"} if needs_period or pick(True, False) else None
    clean = alarms(plain, tmp_path / "clean.csv")
    assert clean[0]
    assert alarms(names, data, recording=recording) == clean
