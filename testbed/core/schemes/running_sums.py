"""Running sums: for a change of unknown size, sign and extent, on few packets and with no feedback.

A sensor adds up its readings' scores (`core/scores.py`), and sends the total when it has moved by `step`.
The total is absolute, so the next packet makes a lost or late one good.

The fusion center keeps a few windows that end now. For each window and sensor it knows how far the reported
total has moved, and the variance of that move if nothing has changed. That variance is one for each reading,
less the part that the sensor may be holding back. The move squared over its variance is z².

If a sensor's shift has a normal prior that adds a variance v to z, its likelihood ratio is
L = exp(z² v / (2 + 2v)) / √(1 + v). If each sensor is affected with chance p, the network's is the product of
1 - p + pL. Four pairs (p, v) range from one sensor that moves far to all that move a little. The statistic
is ln(1 + the weighted sum of these products), over the windows and the pairs.

A window opens in every slot, and takes the place of an older one. Those that open in a slot divisible by 2^j
stay 2^j times as long, so there are two lengths to an octave, and time and memory go as M ln(longest).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, log, log2, pi, sqrt, tan

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.compiled import compiled
from testbed.core.evidence import UNIT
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

Singles = NDArray[np.float32]

_ORIGIN, _ORIGINS = 1e6, 10_000
"""A total starts at a random number of millions, by which the center can tell that it has started again."""
_OVERSHOOT = 0.583
"""How far a normal walk passes a level, on average (Siegmund's correction)."""
_LONGEST_WINDOW = 2**24

_PER_OCTAVE = 2
_DIVERGENCE = 7.0
_PAD = (0.0, 0.0)
_WEIGHTS = (1.0, 1.0, 1.0, 1.0)
_TILT = 0.0

_ROWS_A_UNIT, _TOP = 64, 64
"""The table of evidence has this many rows for each unit of z², up to `_TOP`. Beyond, it is a line."""
_LAST_ROW = _ROWS_A_UNIT * _TOP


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
        send = np.abs(total - sent) >= self.step_size
        memory["sent"] = np.where(send, total, sent)
        return Packets(send, total)


class WindowRule(FusionRule):
    """It changes its memory in place."""

    lasting = ("total", "quiet", "away", "held")

    def __init__(self, scores: Scores, loss: Floats, step: float, window: int) -> None:
        self.rising, self.largest, self.step_size = scores.rising, scores.largest, step
        self.levels = max(ceil(log2(window / _PER_OCTAVE)), 0)
        self.evidence, self.slopes = _evidence_table(loss.size)
        self.settled = _settled_variance(step)
        self.held = self.settled * np.tanh(np.linspace(0, 8, 257)[:, None].ravel())
        angle = np.arccos(loss)
        self.leak = angle * loss / np.sin(angle).clip(min=1e-9)
        self.pad = np.array(_PAD, np.float32) * np.float32(self.settled) + np.float32(1e-3)
        self.weights = np.array(_WEIGHTS)

    def start(self) -> Mapping[str, ArrayLike]:
        size, windows = self.rising.size, _PER_OCTAVE * (self.levels + 1)
        return {
            **dict.fromkeys(self.lasting, np.zeros(size)),
            "slots": 0,
            "lengths": np.zeros(windows, np.int64),
            "moves": np.zeros((windows, size), np.float32),
            "variances": np.zeros((windows, size), np.float32),
        }

    def step(self, memory: Memory, received: Reception) -> Decision:
        nobody = np.zeros(received.heard.shape, bool)
        absent, missing = (
            nobody if mask is None else nobody | mask for mask in (received.absent, received.missing)
        )
        move, variance = _take_in(
            received.value, absent, missing, *(memory[name] for name in self.lasting),
            self.step_size, self.largest, self.settled, self.held, self.leak,
        )  # fmt: skip
        windows = memory["lengths"], memory["moves"], memory["variances"]
        _open_window(memory["slots"], *windows, self.levels)
        evidence = _weigh(move, variance, *windows, self.pad, self.evidence, self.slopes)
        statistic, best = _combine(evidence, memory["lengths"], self.weights, _TILT)
        age, shares, directions = _explain(best, *windows, self.pad, self.rising)
        return Decision(statistic, shares=shares, age=age, directions=directions)


def _settled_variance(step: float) -> float:
    """Of what a long-silent sensor holds back. Its density is a cosine, cut off at ±`step`."""
    if step < 0.01:
        return max(step**2 / 3, 1e-9)
    k = pi / 2 / (step + _OVERSHOOT)
    return step**2 + 2 * step / (k * tan(k * step)) - 2 / k**2


@lru_cache(maxsize=8)
def _evidence_table(size: int) -> tuple[Ints, Floats]:
    """ln(1 - p + pL) in evidence units, by z² and pair, and its slope beyond the last row. Row 0 is 0."""
    many = min(2 * sqrt(size), size)
    chances = np.array([1, sqrt(many), many, size]) / size
    spreads = np.array([_spread(size, chance) for chance in chances])
    squares = (np.arange(_LAST_ROW + 1)[:, None] - 0.5) / _ROWS_A_UNIT
    table = np.rint(_evidence(squares, chances, spreads) / UNIT).astype(np.int64)
    table[0] = 0
    return table, spreads / (2 + 2 * spreads) / _ROWS_A_UNIT


def _evidence(square: Floats, chance: Floats | float, spread: Floats | float) -> Floats:
    log_ratio = square * spread / (2 + 2 * spread) - np.log1p(spread) / 2
    with np.errstate(divide="ignore"):
        return np.asarray(np.logaddexp(np.log1p(-chance), np.log(chance) + log_ratio))


def _spread(size: int, chance: float) -> float:
    """The v at which a change of this extent is about to be noticed: its mean evidence is `_DIVERGENCE`."""
    spreads, z = np.geomspace(1e-4, 1e3, 141)[:, None], np.linspace(-8, 8, 321)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    changed, unchanged = (_evidence(z**2 * scale, chance, spreads) @ weights for scale in (1 + spreads, 1))
    mean = size * (chance * changed + (1 - chance) * unchanged)
    return float(spreads[np.argmax(mean >= _DIVERGENCE), 0])


@compiled
def _take_in(
    value: Floats, absent: Mask, missing: Mask, total: Floats, quiet: Floats, away: Floats, held: Floats,
    step: float, largest: Floats, settled: float, curve: Floats, leak: Floats,
) -> tuple[Singles, Singles]:  # fmt: skip
    """What one slot adds to each sensor's move, and to its variance."""
    move, variance = np.zeros(value.shape, np.float32), np.zeros(value.shape, np.float32)
    for copy in range(len(value)):
        for m in range(value.shape[1]):
            at = copy, m
            if not np.isnan(value[at]):
                reach = min(step + largest[m] * (quiet[at] + away[at] + 1) + 1, _ORIGIN / 2)
                moved = value[at] - total[at]
                if abs(moved) > reach:
                    moved = value[at] - _ORIGIN * np.rint(value[at] / _ORIGIN)
                if abs(moved) <= reach:
                    move[at], variance[at] = moved, held[at] + away[at] + 1
                total[at], quiet[at], away[at], held[at] = value[at], 0, 0, 0
            elif absent[at]:
                away[at] += not missing[at]
            else:
                quiet[at] += 1
                place = min(quiet[at] * (32 / settled), 255.999)
                row = int(place)
                own = curve[row] + (place - row) * (curve[row + 1] - curve[row])
                now = own + leak[m] * (quiet[at] - own)
                variance[at], held[at] = 1 + held[at] - now, now
    return move, variance


@compiled
def _open_window(slots: Ints, lengths: Ints, moves: Singles, variances: Singles, levels: int) -> None:
    for copy in range(len(slots)):
        turn, level = slots[copy], 0
        while level < levels and turn % 2 == 0:
            turn, level = turn // 2, level + 1
        place = level * _PER_OCTAVE + (turn if level == levels else turn // 2) % _PER_OCTAVE
        for window in range(lengths.shape[1]):
            lengths[copy, window] += lengths[copy, window] > 0
        lengths[copy, place] = 1
        moves[copy, place] = 0
        variances[copy, place] = 0
        slots[copy] += 1


@compiled
def _weigh(
    move: Singles, variance: Singles, lengths: Ints, moves: Singles, variances: Singles,
    pad: Singles, table: Ints, slopes: Floats,
) -> Floats:  # fmt: skip
    copies, windows, size = moves.shape
    evidence, rows = np.full((copies, windows, 4), -np.inf), np.empty(size, np.uint32)
    for copy in range(copies):
        new_move, new_variance = move[copy], variance[copy]
        for window in range(windows):
            if not lengths[copy, window]:
                continue
            d, n, above, below = moves[copy, window], variances[copy, window], pad[0], pad[1]
            for m in range(size):
                d[m] += new_move[m]
                n[m] += new_variance[m]
                row = min((d[m] * d[m] + above) / (n[m] + below) * np.float32(_ROWS_A_UNIT), np.float32(1e9))
                rows[m] = np.int32(row) + np.int32(1) if n[m] > 0 else np.int32(0)
            a = b = c = e = beyond = 0
            for m in range(size):
                at = rows[m]
                if at > _LAST_ROW:
                    beyond, at = beyond + at - _LAST_ROW, np.uint32(_LAST_ROW)
                a, b, c, e = a + table[at, 0], b + table[at, 1], c + table[at, 2], e + table[at, 3]
            for pair, units in enumerate((a, b, c, e)):
                evidence[copy, window, pair] = units * UNIT + beyond * slopes[pair]
    return evidence


@compiled
def _combine(evidence: Floats, lengths: Ints, weights: Floats, tilt: float) -> tuple[Floats, Ints]:
    copies, windows, pairs = evidence.shape
    statistic, best = np.empty(copies), np.zeros(copies, np.int64)
    for copy in range(copies):
        top = -np.inf
        for window in range(windows):
            for pair in range(pairs):
                if evidence[copy, window, pair] > top:
                    top, best[copy] = evidence[copy, window, pair], window
        top = max(top, 0.0)
        total = np.exp(-top)
        for window in range(windows):
            for pair in range(pairs):
                total += weights[pair] * np.exp(evidence[copy, window, pair] - top) / 4
        statistic[copy] = top + np.log(total)
    return statistic, best


@compiled
def _explain(
    best: Ints, lengths: Ints, moves: Singles, variances: Singles, pad: Singles, rising: Ints
) -> tuple[Ints, Floats, Ints]:
    copies, _, size = moves.shape
    age, shares, directions = (
        np.empty(copies, np.int64),
        np.empty((copies, size)),
        np.empty((copies, size), np.int64),
    )
    for copy in range(copies):
        age[copy] = lengths[copy, best[copy]]
        d, n, squares = moves[copy, best[copy]], variances[copy, best[copy]], shares[copy]
        for m in range(size):
            squares[m] = d[m] * d[m] / (n[m] + pad[1])
            directions[copy, m] = rising[m] * ((d[m] > 0) - (d[m] < 0))
        bar = min(squares.max() / 2, 2 * log(10 * size))
        for m in range(size):
            squares[m] *= squares[m] >= bar
    return age, shares, directions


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
        [85]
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
        self.scores = Scores.of(sensors.laws)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return SendTotal(self.scores.take(sensors.ids), self.step)

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return WindowRule(self.scores, sensors.loss, self.step, self.window)

    def score_table(self, sensors: Sensors) -> ScoreTable:
        position, reading, score = self.scores.take(sensors.ids).points()
        return ScoreTable(self.step, sensors.ids[position], reading, score)

    def full_rate_twin(self, sensors: Sensors) -> Scheme:
        return RunningSums(sensors, 0, self.window)

    @classmethod
    def search_space(cls, sensors: Sensors, arlfa: float) -> SearchSpace:
        return SearchSpace(start=2.6, low=0.05, high=300)
