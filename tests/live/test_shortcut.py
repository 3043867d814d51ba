"""The plain-number path is held to the core, bit for bit."""

import numpy as np
import pytest

import testbed
from testbed.core.sensors import SensorBank
from testbed.live.joining import hear
from testbed.live.server import shortcut
from testbed.live.server.detector import Detector
from testbed.live.server.slots import ABSENT, Intake
from testbed.scenario.build import build_network
from testbed.v1.messages_pb2 import SampleBatch
from testbed.wire.codec import encode_batch
from tests.live.harness import motes

LEVELS = [{"below": 2.0, "rate": 0.5}, {"below": 0.5, "rate": 0.1}]
SCENARIOS = {
    "three kinds of law": testbed.Scenario.load("mixed").replace(change={"slot": 1100}),
    "three strategies, no reset": motes({"threshold": 3.0, "levels": LEVELS, "reset": False}),
    "one strategy": motes({"scheme": "censored", "threshold": 3.0, "rate": 0.3}, count=shortcut.MOST_SENSORS),
}


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_it_changes_no_announcement_and_no_stored_array(scenario, monkeypatch):
    network, random = build_network(scenario), np.random.default_rng(2)
    quick, bank = Detector(network), SensorBank(network)
    monkeypatch.setattr(shortcut, "MOST_SENSORS", 0)
    core, in_core, close = Detector(network), [], quick._close_in_core
    monkeypatch.setattr(quick, "_close_in_core", lambda intake: in_core.append(intake.slot) or close(intake))
    for slot in range(1, 1201):
        batch = SampleBatch.FromString(encode_batch(slot, bank.sense(slot), network.sensors.ids))
        intake, oddity = Intake(slot, [batch]), random.integers(40)
        if oddity == 0:
            intake.standing = np.full(network.size, ABSENT, np.uint8)
        elif oddity == 1:
            batch.strategy = 0
        elif oddity == 2 and batch.values:
            batch.values[-1] = random.choice([1e300, -1e300, -0.5])
        assert quick.close(intake) == core.close(intake)
        assert quick.last == core.last
        hear(bank, core.last)
    assert core.counts["alarms"] > 5
    assert len(in_core) < 300
    np.testing.assert_equal(quick.snapshot(), core.snapshot())
