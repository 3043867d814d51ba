"""The mixture rule: a full-rate yardstick for a shift of unknown size, sign and extent."""

from collections.abc import Mapping
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints
from testbed.core.compiled import compiled
from testbed.core.scheme import Decision, FusionRule, Memory, Reception, Scheme, Sensors, longest_backlog
from testbed.core.schemes.full_rate import FullRate
from testbed.core.schemes.keys import count, positive
from testbed.core.scores import Scores
from testbed.core.windows import Singles, mixed, standing_out

_FARTHEST = 8
"""The published rule has no limit on a score, and normal noise never reaches this one."""
_ROWS_A_UNIT = 64
_LAST_ROW = 128 * _ROWS_A_UNIT
"""Evidence is interpolated in a table of z², to within 2e-6. From z² = 128 on, it is a line."""


class EveryWindow(FusionRule):
    """`recent` is a ring of the last scores, changed in place, with NaN where there was none."""

    def __init__(self, scores: Scores, window: int, chance: float) -> None:
        self.scores, self.window = scores, window
        self.table = mixed(np.arange(_LAST_ROW + 2) / _ROWS_A_UNIT / 2, chance)

    def start(self) -> Mapping[str, ArrayLike]:
        return {"slots": 0, "recent": np.zeros((self.window, self.scores.rising.size), np.float32)}

    def step(self, memory: Memory, received: Reception) -> Decision:
        recent, slots = memory["recent"], memory["slots"]
        scores = np.where(received.heard, self.scores(received.value), np.nan)
        recent[np.arange(len(slots)), slots % self.window] = scores
        memory["slots"] = slots + 1
        statistic, age, z = _scan(recent, memory["slots"], self.table)
        directions = self.scores.rising * np.sign(z).astype(np.int64)
        return Decision(statistic, shares=standing_out(z**2), age=age, directions=directions)


@compiled
def _scan(recent: Singles, slots: Ints, table: Floats) -> tuple[Floats, Ints, Floats]:
    """The largest evidence, its window's length, and there the z of each sensor that has its sign."""
    copies, longest, size = recent.shape
    statistic, age, best_z = np.zeros(copies), np.ones(copies, np.int64), np.zeros((copies, size))
    sums, readings, places = np.empty(size), np.empty(size), np.empty(size)
    for copy in range(copies):
        sums[:] = readings[:] = 0
        for length in range(1, min(slots[copy], longest) + 1):
            slot = (slots[copy] - length) % longest
            for m in range(size):  # apart from the look-ups, so that it runs on vector instructions
                score = recent[copy, slot, m]
                sums[m] += 0.0 if np.isnan(score) else score
                readings[m] += 0.0 if np.isnan(score) else 1.0
                places[m] = sums[m] * sums[m] * _ROWS_A_UNIT / max(readings[m], 1.0)
            both = up_less_down = 0.0
            for m in range(size):
                row = np.uint32(min(places[m], _LAST_ROW))
                evidence = table[row] + (places[m] - row) * (table[row + np.uint32(1)] - table[row])
                both += evidence
                up_less_down += np.copysign(evidence, sums[m])
            if (both + abs(up_less_down)) / 2 > statistic[copy]:
                statistic[copy], age[copy] = (both + abs(up_less_down)) / 2, length
                for m in range(size):
                    on_its_side = (sums[m] > 0) == (up_less_down > 0)
                    best_z[copy, m] = on_its_side * sums[m] / np.sqrt(max(readings[m], 1.0))
    return statistic, age, best_z


class Mixture(FullRate):
    """Every reading is sent, and the fusion center tries every window and both signs.

    For each, it sums ln(1 - p + p exp(z²/2)) over the sensors whose standardised window sum z has that sign.
    The statistic is the largest such sum. After Y. Xie and D. Siegmund, "Sequential Multi-Sensor Change-Point
    Detection", Annals of Statistics 41 (2013), 670-692.

    Args:
        window: The longest window, in slots. Time and memory grow in proportion.
        affected_share: The share of the sensors that a change is expected to reach (p). By default 1/√M.

    Example:
        >>> import testbed
        >>> scenario = testbed.Scenario.load("paper").replace(detector={"scheme": "mixture", "threshold": 11})
        >>> testbed.run(scenario, runtime="local").alarms
        [85]
    """

    name = "mixture"

    def __init__(self, sensors: Sensors, window: int = 200, affected_share: float | None = None) -> None:
        self.window = count("window", window, longest_backlog(sensors.network_size))
        share = 1 / sqrt(sensors.network_size) if affected_share is None else affected_share
        self.affected_share = positive("affected_share", share, most=1)
        self.settling_slots = self.window

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return EveryWindow(Scores.of(sensors.laws, _FARTHEST), self.window, self.affected_share)

    def full_rate_twin(self, sensors: Sensors) -> Scheme:
        return self
