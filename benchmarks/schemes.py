"""The schemes' reference figures at full precision, and catch-up's design on fresh seeds.

    python -m benchmarks.schemes [rows] [mixture] [loss] [design]

It exits with 1 if a figure misses its reference by more than three standard errors and the reference's own.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import hypot, log
from typing import Any

import testbed
from testbed import Scenario
from testbed.analysis.metrics import Estimate
from testbed.analysis.simulation.trials import run_trials
from testbed.core.network import Network
from testbed.scenario.build import build_network

CUSUM_DELAY = 19.333747
"""Of plain CuSum on the paper's network at an ARLFA of 10,000, from R's spc 0.6.7."""


@dataclass(frozen=True)
class Row:
    """Figures from a separate Monte Carlo or from print, whose ARLFAs are good to 1%."""

    scheme: str
    keys: dict[str, float]
    threshold: float
    arlfa: float
    send_rate: float
    delay: float
    shares: dict[str, float] = field(default_factory=dict)
    sensors: tuple[dict[str, Any], ...] = ()
    """By default the paper's."""

    @property
    def network(self) -> Network:
        paper = Scenario.load("paper")
        return build_network(paper.replace(detector=self.detector, sensors=self.sensors or paper.sensors))

    @property
    def detector(self) -> dict[str, Any]:
        return {"scheme": self.scheme, "threshold": self.threshold, **self.keys}

    @property
    def label(self) -> str:
        return " ".join([self.scheme, *(f"{key}={value}" for key, value in self.keys.items())])


_UNIT_SHIFT = {"name": "mote", "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
_DE_CUSUM = {"send_above": 2.4, "floor": 2, "skip_step": 0.125}
_CATCH_UP = {"send_above": 2.4, "quiet_below": 3, "backlog": 16}
# We count the readings in calls, 0.007, as carried. The reference of 0.33 is assumed to leave them out.
ROWS = (
    Row("local-cusum", {"send_above": 2.4}, 10.3, 11_600, 0.066, 25.66),
    Row("de-cusum", _DE_CUSUM, 9.5, 29_000, 0.031, 29.93, {"readings_taken": 0.46}),
    Row("level-triggered", {"step": 1.55}, 7.0, 10_700, 0.091, 20.88),
    Row("level-triggered", {"step": 3.2}, 6.5, 11_300, 0.038, 23.23),
    Row("dual-cusum", {"send_above": 2.4, "noise": 1, "expected_sum": 2}, 30, 2_545, 0.0643, 28.93),
    Row("shiryaev-roberts", {}, log(390), 697, 1, 10.4, sensors=(_UNIT_SHIFT,)),  # Knoth (2006)
    Row("catch-up", _CATCH_UP, 7.2, 9_860, 0.042, 19.39, {"readings_carried": 0.33 + 0.007}),
)


def _near(name: str, found: Estimate, reference: float, error: float) -> bool:
    met = abs(found.value - reference) <= 3 * hypot(found.error, error)
    print(f"  {name:<19}{found.value:10.5g} ± {found.error:<8.2g} reference {reference:<8g} {_verdict(met)}")
    return met


def _verdict(met: bool) -> str:
    return "ok" if met else "MISSED"


def rows() -> Iterator[bool]:
    for row in ROWS:
        print(row.label, flush=True)
        network = row.network
        quiet = run_trials(network, range(10_000), change_slot=None, max_slots=round(row.arlfa))
        changed = run_trials(network, range(200_000), change_slot=1, max_slots=10_000)
        yield _near("ARLFA", quiet.arlfa(), row.arlfa, 0.01 * row.arlfa)
        yield _near("send rate", quiet.send_rate(), row.send_rate, 0.0003)
        yield _near("delay", changed.delay(), row.delay, 0.04)
        for count, share in row.shares.items():
            yield _near(count.replace("_", " "), quiet.rate(count), share, 0.004)


def mixture() -> Iterator[bool]:
    """100 sensors, of which some shift by a norm of 1. The reference delays are good to about 2%."""
    detector = {"scheme": "mixture", "threshold": 20.6}
    scenario = Scenario(sensors=[_UNIT_SHIFT | {"count": 100}], detector=detector)
    print("mixture, 100 sensors", flush=True)
    quiet = run_trials(build_network(scenario), range(150), change_slot=None, max_slots=15_000)
    yield _near("ARLFA", quiet.arlfa(), 5000, 300)
    for reached, reference in ((5, 46.0), (10, 54.3), (100, 90.1)):
        network = build_network(scenario.replace(change={"norm": 1.0, "sensors": reached}))
        delay = run_trials(network, range(1000), change_slot=1, max_slots=10_000).delay()
        yield _near(f"delay, {reached} reached", delay, reference, 0.02 * reference)


def loss() -> Iterator[bool]:
    lossy = Scenario.load("mixed").replace(link={"loss": 0.2})
    references = {
        "arlfa": (1214, 6),
        "delay": (13.39, 0.01),
        "send_rate": (0.244, 0.0003),
        # We count the broadcast that follows an alarm. The reference of 0.123 is assumed to leave it out.
        "feedback_rate": (0.123 + 1 / 1214, 0.0003),
    }
    exact = testbed.evaluate(lossy, method="exact")
    for found in (exact, testbed.evaluate(lossy, method="simulate", trials=30_000, runtime="local")):
        print(f"mixed, loss = 0.2, {found.method}")
        for name, reference in references.items():
            yield _near(name, Estimate(getattr(found, name), getattr(found, f"{name}_error")), *reference)


def catch_up_design() -> Iterator[bool]:
    start = time.process_time()
    designed = testbed.design("paper", scheme="catch-up", arlfa=10_000, rate=0.05).scenario
    print(f"{designed.to_dict()['detector']}, designed in {time.process_time() - start:.0f} CPU seconds")
    network = build_network(designed.replace(seed=987_654_321))
    quiet = run_trials(network, range(10_000), change_slot=None, max_slots=10_000)
    delay = run_trials(network, range(500_000), change_slot=1, max_slots=10_000).delay()
    for name, found, met in (
        ("ARLFA", quiet.arlfa(), quiet.arlfa().value >= 10_000),
        ("send rate", quiet.send_rate(), quiet.send_rate().value <= 0.05),
        (
            "delay over CuSum",
            Estimate(delay.value - CUSUM_DELAY, delay.error),
            delay.value <= CUSUM_DELAY + 0.3,
        ),
    ):
        print(f"  {name:<17}{found.value:10.5g} ± {found.error:<8.2g} {_verdict(met)}")
        yield met


PARTS = {"rows": rows, "mixture": mixture, "loss": loss, "design": catch_up_design}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    sendings = [met for name in sys.argv[1:] or PARTS for met in PARTS[name]()]
    sys.exit(not all(sendings))
