"""Every built-in scheme passes the shared checks, and each check catches the fault that it is there for."""

import numpy as np
import pytest

import testbed
from testbed.core.schemes import BUILT_IN
from testbed.plugins import registry

LEVELS = {"levels": [{"below": 1.0, "rate": 0.2}]}
KEYS = {
    "learning": {"rate": 0.3},
    "mixture": {"window": 20},
    "dual-cusum": {"send_above": 2.0},
    "cusum-ac": LEVELS,
    "any-sensor": LEVELS,
    "cusum": {},
    "running-sums": {},
    "random": {"rate": 0.3},
    "censored": {"rate": 0.3},
    "local-cusum": {"send_above": 2.0},
    "de-cusum": {"send_above": 2.0, "floor": 2.0, "skip_step": 0.2},
    "level-triggered": {"step": 1.5},
    "catch-up": {"send_above": 2.0, "quiet_below": 2.0, "backlog": 8},
}


@pytest.fixture(autouse=True)
def _forget_schemes(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_scheme_passes(name):
    assert testbed.check_scheme(BUILT_IN[name], **KEYS.get(name, {})) is None


def scheme_that_sends(choose, sign=1):
    class Sensor:
        slots = 0

        def step(self, memory, seen):
            self.slots += 1
            return testbed.Packets(np.broadcast_to(choose(self, seen), seen.llr.shape), seen.reading)

    class Fusion:
        def start(self):
            return {"s": 0.0}

        def step(self, memory, received):
            memory["s"] = np.maximum(0, memory["s"] + sign * received.llr.sum(axis=1))
            return testbed.Decision(memory["s"])

    class Faulty(testbed.Scheme):
        name = "faulty"

        def __init__(self, sensors):
            pass

        def sensor_rule(self, sensors):
            return Sensor()

        def fusion_rule(self, sensors):
            return Fusion()

    return Faulty


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("choose", "sign", "message"),
    [
        (lambda rule, seen: RNG.random(seen.llr.shape) < 0.5, 1, "when run again"),
        (lambda rule, seen: seen.llr >= seen.llr.mean(axis=0), 1, "when run alone"),
        (lambda rule, seen: rule.slots % 2 == 0, 1, "from slot 26 on when restored"),
        (lambda rule, seen: seen.llr >= seen.llr.mean(axis=1, keepdims=True), 1, "split among actors"),
        (lambda rule, seen: True, -1, "does not rise"),
    ],
)
def test_a_fault_is_caught(choose, sign, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.check_scheme(scheme_that_sends(choose, sign))
