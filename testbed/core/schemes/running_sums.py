"""Running sums: for a change of unknown size, sign and extent, on few packets and with no feedback.

A sensor adds up its readings' scores (`core/scores.py`), and sends the total when it has moved by `step`.
The total is absolute, so the next packet makes a lost or late one good.

For each sensor and slot, the fusion center works out how far the reported total has moved, and what that adds
to the variance if nothing has changed. That is 1 for each reading, less the part that the sensor may be
holding back, which is added when it reports. `core/windows.py` turns the two into evidence.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, erfc, inf, pi, sqrt, tan

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled
from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    ScoreTable,
    SearchSpace,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import count, positive
from testbed.core.scores import Scores
from testbed.core.windows import Singles, Windows, standing_out

_ORIGIN, _ORIGINS = 1e6, 10_000
"""A total starts at a random number of millions, by which the center can tell that it has started again."""
_FARTHEST = 5
"""The limit on a normal score. It costs next to nothing under f0, and keeps a wild reading from alarming."""
_MEAN_OVERSHOOT, _RARE_OVERSHOOT = 0.583, 2.0
"""How far a normal walk passes a level: on average (Siegmund's correction), and once in fifty times."""
_LONGEST_WINDOW = 2**24
_FADING = 0.75
"""What is left of the earlier alarms' sums at each new one."""


@dataclass(frozen=True)
class SendTotal(SensorRule):
    scores: Scores
    step_size: float

    lasting = ("total", "sent")

    def start(self) -> Mapping[str, float]:
        return {"total": np.nan, "sent": np.nan}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        total, sent = memory["total"], memory["sent"]
        if (fresh := np.isnan(total)).any():
            origin = _ORIGIN * np.floor(_ORIGINS * seen.coins())
            total, sent = np.where(fresh, origin, total), np.where(fresh, origin, sent)
        memory["total"] = total = total + self.scores(seen.reading)
        send, memory["sent"] = _send_if_moved(total, sent, self.step_size)
        return Packets(send, total)


@compiled
def _send_if_moved(total: Floats, sent: Floats, step: float) -> tuple[Mask, Floats]:
    send, now_sent = np.empty(total.shape, np.bool_), np.empty(total.shape)
    for copy in range(len(total)):
        for m in range(total.shape[1]):
            send[copy, m] = moved = abs(total[copy, m] - sent[copy, m]) >= step
            now_sent[copy, m] = total[copy, m] if moved else sent[copy, m]
    return send, now_sent


class WeighTotals(FusionRule):
    """It changes its memory in place. Of each sensor it keeps, across alarms:

    - `total`, as last reported;
    - `quiet` and `away`: the slots since then in which it was silent, and in which it was out of reach;
    - `blamed_sum` and `blamed_variance`, from the windows behind the latest run of alarms.
    """

    lasting = ("total", "quiet", "away", "blamed_sum", "blamed_variance")

    def __init__(self, scores: Scores, loss: Floats, step: float, window: int) -> None:
        self.windows = Windows(loss.size, window)
        self.rising, self.largest, self.step_size = scores.rising, scores.largest, step
        self.held, self.leak = _held_variance(step), _leak(step, loss)
        self.nobody = np.zeros((1, loss.size), bool)

    def start(self) -> Mapping[str, ArrayLike]:
        kinds = (np.float64, np.int64, np.int64, np.float32, np.float32)
        kept = {
            name: np.zeros(self.rising.size, kind) for name, kind in zip(self.lasting, kinds, strict=True)
        }
        return {**kept, **self.windows.start()}

    def step(self, memory: Memory, received: Reception) -> Decision:
        absent, missing = (
            self.nobody if mask is None else self.nobody | mask
            for mask in (received.absent, received.missing)
        )
        news = _take_in(
            received.value, absent, missing, memory["total"], memory["quiet"], memory["away"],
            self.step_size, self.largest, self.held, self.leak,
        )  # fmt: skip
        statistic, best = self.windows.advance(memory, *news)
        alarming = np.flatnonzero(statistic >= received.threshold)
        if not alarming.size:
            return Decision(statistic)
        age = memory["lengths"][np.arange(best.size), best]
        shares, directions = np.zeros(received.heard.shape), np.zeros(received.heard.shape, np.int64)
        shares[alarming], directions[alarming] = self._blame(memory, alarming, best[alarming])
        return Decision(statistic, shares=shares, age=age, directions=directions)

    def _blame(self, memory: Memory, copies: Ints, best: Ints) -> tuple[Floats, Floats]:
        """The z² of the sensors that stand out, and each sensor's direction.

        One alarm's evidence is just enough to tell that something has changed, and often too little to tell
        where. So while alarms follow one another, their windows are pooled. An alarm follows another if its
        window reaches most of the way back to it, and is not far longer than those before.
        """
        variance, earlier = memory["variances"][copies, best], memory["blamed_variance"][copies]
        follows = 2 * memory["lengths"][copies, best] > memory["slots"][copies]
        follows &= variance.sum(axis=1) < 3 * earlier.sum(axis=1)
        kept = _FADING * follows[:, None]
        moved = memory["sums"][copies, best] + kept * memory["blamed_sum"][copies]
        variance = variance + kept**2 * earlier
        memory["blamed_sum"][copies], memory["blamed_variance"][copies] = moved, variance
        return standing_out(moved**2 / np.where(variance > 0, variance, inf)), self.rising * np.sign(moved)


def _held_variance(step: float) -> Floats:
    """Of what a sensor holds back, by the slots since it sent, until that has settled.

    It grows by 1 a slot at first. In the end its density is a cosine, cut off at ±`step`.
    """
    k = pi / 2 / (step + _MEAN_OVERSHOOT)
    settled = step**2 + 2 * step / (k * tan(k * step)) - 2 / k**2 if step > 0.01 else step**2 / 3 + 1e-9
    return settled * np.tanh(np.arange(ceil(6 * settled) + 1) / settled)


def _leak(step: float, loss: Floats) -> Floats:
    """The share of a long silence's variance that went into packets which were lost.

    The first term is exact for a Brownian total. The second is for a step so small that nearly every reading
    is sent: it is the chance that a silent slot is a lost packet.
    """
    sends = erfc(step / sqrt(2))
    return np.maximum(loss / np.sinc(np.arccos(loss) / pi), loss * sends / (loss * sends + 1 - sends + 1e-12))


@compiled
def _take_in(
    value: Floats, absent: Mask, missing: Mask, total: Floats, quiet: Ints, away: Ints,
    step: float, largest: Floats, held: Floats, leak: Floats,
) -> tuple[Singles, Singles, Singles]:  # fmt: skip
    """One slot's news for `Windows.advance`. The masks have one row, or one for each copy."""
    move, variance, least = np.zeros((3, *value.shape), np.float32)
    last = len(held) - 1
    for copy in range(len(value)):
        absent_row, missing_row = copy % len(absent), copy % len(missing)
        for m in range(value.shape[1]):
            at, silences = (copy, m), quiet[copy, m]
            hidden = (1 - leak[m]) * held[min(silences, last)] + leak[m] * silences
            if not np.isnan(value[at]):
                readings = silences + away[at] + 1
                reach = min(step + largest[m] * readings + 1, _ORIGIN / 2)
                moved = value[at] - total[at]
                if abs(moved) > reach:  # the total has started again
                    moved = value[at] - _ORIGIN * np.rint(value[at] / _ORIGIN)
                if abs(moved) <= reach:  # or else it began before we listened, and only the next move counts
                    move[at], variance[at] = moved, hidden + away[at] + 1
                    # So long a move hints at lost packets or a wild reading. No window may take it for the
                    # work of fewer slots than it really had.
                    if abs(moved) > step + _RARE_OVERSHOOT:
                        least[at] = readings
                total[at], quiet[at], away[at] = value[at], 0, 0
            elif absent[absent_row, m]:
                away[at] += not missing[missing_row, m]
            else:
                quiet[at] = silences + 1
                variance[at] = (1 - leak[m]) * (1 + held[min(silences, last)] - held[min(silences + 1, last)])
    return move, variance, least


class RunningSums(Scheme):
    """Sensors send their running totals when these move; the center weighs every size and extent of change.

    Args:
        step: How far a total must move to be sent, in standard deviations of one reading. 2.6 sends a tenth
            of the readings, 6.5 a fiftieth, and 0 all.
        window: The longest stretch over which a change can build up, in slots; rounded up to a power of 2.
            By default 1,024, or 16 `step`² if that is more.

    Example:
        >>> import testbed
        >>> detector = {"scheme": "running-sums", "threshold": 7, "step": 2.6}
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> testbed.run(scenario, runtime="local").alarms
        [86]
    """

    name = "running-sums"
    payload = "statistic"
    tunable = "step"
    most_earlier = 0

    def __init__(self, sensors: Sensors, step: float = 2.6, window: int | None = None) -> None:
        self.step = positive("step", step, or_zero=True, most=1000)
        usual = max(1024, ceil(16 * self.step**2))
        self.window = count("window", usual if window is None else window, _LONGEST_WINDOW)
        self.settling_slots = min(self.window, ceil(100 + 8 * self.step**2))
        self.scores = Scores.of(sensors.laws, _FARTHEST)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SendTotal(self.scores.take(sensors.ids), self.step)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return WeighTotals(self.scores, sensors.loss, self.step, self.window)

    def score_table(self, sensors: Sensors) -> ScoreTable:
        position, reading, score = self.scores.take(sensors.ids).points()
        return ScoreTable(self.step, sensors.ids[position], reading, score)

    def full_rate_twin(self, sensors: Sensors) -> Scheme:
        return RunningSums(sensors, 0, self.window)

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        # A longer step may suit the scenario's own change, but would slow the notice of every larger one.
        return SearchSpace(start=2.6, low=0.05, high=300, spends_budget=True)
