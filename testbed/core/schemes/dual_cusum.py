"""A CuSum at each sensor, and another at a fusion center that hears only a noisy sum of their signals."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt

import numpy as np

from testbed.core.arrays import to_digits
from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    SearchSpace,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import local_level_space, positive
from testbed.core.schemes.local_cusum import ReportHigh
from testbed.errors import ScenarioError

_LEAST_NOISE = 1e-6


class SignalHigh(ReportHigh):
    """Transmit amplitude 1 in every slot in which the local CuSum is at least `send_above` (b)."""

    def step(self, memory: Memory, seen: Observation) -> Packets:
        return Packets(super().step(memory, seen).send, np.ones(seen.llr.shape))


@dataclass(frozen=True)
class HearSum(FusionRule):
    """CuSum for N(0, σ²) against N(I, σ²), on the number of signals that arrive plus the channel's noise."""

    noise: float
    expected_sum: float

    def start(self) -> Mapping[str, float]:
        return {"statistic": 0.0}

    def step(self, memory: Memory, received: Reception) -> Decision:
        from scipy.special import ndtri

        heard = received.heard.sum(axis=1) + self.noise * ndtri(received.coins())
        llr = self.expected_sum * (heard - self.expected_sum / 2) / self.noise**2
        memory["statistic"] = statistic = np.maximum(0.0, memory["statistic"] + llr)
        return Decision(statistic)


class DualCusum(Scheme):
    """Sensors whose own CuSum is high transmit together on one noisy channel, where their signals add up.

    After T. Banerjee, V. Sharma, V. Kavitha and A. K. JayaPrakasam, "Generalized Analysis of a Distributed
    Energy Efficient Algorithm for Change Detection", IEEE Transactions on Wireless Communications 10 (2011),
    91-101.

    Args:
        send_above: A sensor transmits in every slot in which its CuSum is at least this (b).
        noise: The standard deviation of the channel's noise, where one signal has amplitude 1 (σ).
        expected_sum: How many signals the fusion center expects at once after a change (I). By default two
            thirds of the sensors.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "dual-cusum", "threshold": 30, "send_above": 2.4}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [87]
    """

    name = "dual-cusum"
    payload = "bit"
    tunable = "send_above"
    most_earlier = 0

    def __init__(
        self, sensors: Sensors, send_above: float, noise: float = 1.0, expected_sum: float | None = None
    ) -> None:
        self.send_above, self.noise = positive("send_above", send_above), positive("noise", noise)
        if self.noise < _LEAST_NOISE:
            raise ScenarioError(
                f"detector.noise: must be at least {_LEAST_NOISE:g}, not {noise!r}. Raise it."
            )
        size = sensors.network_size
        # Past twice the number of sensors, even all of them together would count against a change.
        given = 2 * size / 3 if expected_sum is None else expected_sum
        self.expected_sum = positive("expected_sum", given, most=2 * size)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SignalHigh(self.send_above)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return HearSum(self.noise, self.expected_sum)

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        size = sensors.network_size
        sums = [2 * size / 3, size / 4, sqrt(size) / 2] if size > 9 else [2 * size / 3, size / 3]
        return local_level_space(sensors, variants=[{"expected_sum": to_digits(i)} for i in sums])
