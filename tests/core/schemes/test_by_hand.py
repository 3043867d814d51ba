"""The schemes with memory, against their descriptions written out sensor by sensor."""

import numpy as np
import pytest
from scipy import stats

from testbed import Scenario
from testbed.core.fusion_center import FusionCenter
from testbed.core.sensors import SensorBank
from testbed.scenario.build import build_network

LAWS = [
    (stats.norm(), stats.norm(0.5)),
    (stats.norm(3, 2), stats.norm(1.4, 2)),
    (stats.expon(), stats.expon(0, 1.6)),
]
SLOTS = 1200
M = len(LAWS)


def network(**detector):
    sensors = [{"name": f"s{m}", "f0": f0, "f1": f1} for m, (f0, f1) in enumerate(LAWS)]
    return build_network(Scenario(sensors=sensors, detector=detector))


def recording(missing=0.0):
    """Readings that change back and forth, and their log-likelihood ratios."""
    rng = np.random.default_rng(5)
    changed = np.arange(SLOTS) % 300 >= 240
    columns = [np.where(changed, f1.rvs(SLOTS, rng), f0.rvs(SLOTS, rng)) for f0, f1 in LAWS]
    readings = np.where(rng.random((SLOTS, M)) < missing, np.nan, np.column_stack(columns))
    llrs = [f1.logpdf(x) - f0.logpdf(x) for x, (f0, f1) in zip(readings.T, LAWS, strict=True)]
    return readings, np.column_stack(llrs)


def assert_follows(network, readings, expected):
    """`expected` holds each slot's statistic and who sends."""
    bank, center, alarms = SensorBank(network), FusionCenter(network), 0
    for slot, (statistic, send) in enumerate(expected, 1):
        sent = bank.sense(slot, readings[slot - 1 : slot])
        _, outcome = center.close(slot, sent)
        bank.hear(slot, outcome.feedback)
        assert sent.packets.send[0].tolist() == send, slot
        assert outcome.statistic.item() == pytest.approx(statistic, abs=1e-6), slot
        alarms += outcome.alarm.item()
    assert alarms >= 4
    return bank


def local_sums(llrs, threshold, send_above, floor=0.0, skip_step=1.0):
    w, course, skipped = [0.0] * M, [], [0] * M
    for row in llrs:
        for m, llr in enumerate(row):
            if w[m] < 0:
                w[m] = min(w[m] + skip_step, 0.0)
                skipped[m] += not np.isnan(llr)
            elif not np.isnan(llr):
                w[m] = max(w[m] + llr, -floor)
        send = [w[m] >= send_above and not np.isnan(row[m]) for m in range(M)]
        course.append((sum(w[m] for m in range(M) if send[m]), send))
        if course[-1][0] >= threshold:
            w = [0.0] * M
    return course, skipped


@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize(
    ("scheme", "keys"), [("local-cusum", {}), ("de-cusum", {"floor": 1.5, "skip_step": 0.2})]
)
def test_local_cusums(scheme, keys, missing):
    readings, llrs = recording(missing)
    course, skipped = local_sums(llrs, 8.0, 1.8, **keys)
    bank = assert_follows(network(scheme=scheme, threshold=8.0, send_above=1.8, **keys), readings, course)
    assert bank.counts(SLOTS)["skipped"][0].tolist() == skipped


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_level_triggered(missing):
    readings, llrs = recording(missing)
    built = network(scheme="level-triggered", threshold=6.0, step=1.2)
    sums, s, course = [0.0] * M, 0.0, []
    for row in np.nan_to_num(llrs):
        send, evidence = [False] * M, 0.0
        for m, llr in enumerate(row):
            sums[m] += llr
            if abs(sums[m]) >= 1.2:
                evidence += built.scheme.up[m] if sums[m] > 0 else built.scheme.down[m]
                send[m], sums[m] = True, 0.0
        s = max(0.0, s + evidence)
        course.append((s, send))
        if s >= 6.0:
            sums, s = [0.0] * M, 0.0
    assert_follows(built, readings, course)


@pytest.mark.parametrize("backlog", [1, 2, 7, 40])
def test_catch_up(backlog):
    readings, llrs = recording()
    w, s, awake, unsent, course = [0.0] * M, 0.0, False, [], []
    for row in llrs:
        unsent.append(row.sum())
        if not awake:
            w = [max(0.0, w[m] + row[m]) for m in range(M)]
            course.append((s, [x >= 2.0 for x in w]))
            awake = any(course[-1][1])
            continue
        s = 0.0 if len(unsent) > backlog else s
        for evidence in unsent[-backlog:]:
            s = max(0.0, s + evidence)
        unsent = []
        course.append((s, [True] * M))
        if s >= 6.5:
            w, s, awake = [0.0] * M, 0.0, False
        elif s < 2.5:
            w, awake = [s / M] * M, False
    built = network(scheme="catch-up", threshold=6.5, send_above=2.0, quiet_below=2.5, backlog=backlog)
    assert_follows(built, readings, course)
