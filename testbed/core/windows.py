"""Evidence for a shift of unknown start, size, sign and extent, from each sensor's sums over a few windows.

A window ends now. For each sensor it holds a sum that has mean 0 if nothing has changed, and that sum's
variance. The sum squared over its variance is z².

If a sensor's shift has a normal prior that adds a variance v to z, its likelihood ratio is
L = exp(z² v / (2 + 2v)) / √(1 + v). If each sensor is affected with chance p, the network's is the product of
1 - p + pL. Four pairs (p, v) range from one sensor that moves far to all that move a little. The statistic
is ln(1 + a weighted sum of these products), over the windows and the pairs.

A window opens in every slot, and takes the place of an older one. Those that open in a slot divisible by 2^j
stay 2^j times as long, so there are two lengths to an octave, and time and memory go as M ln(longest).
"""

from collections.abc import Mapping
from functools import lru_cache
from math import ceil, log2, sqrt
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.arrays import Floats, Ints
from testbed.core.compiled import compiled
from testbed.core.scheme import Memory

Singles = NDArray[np.float32]

_PER_OCTAVE = 2
_NOTICED = 7.0
"""About the evidence at which an alarm is raised, for the ARLFAs in common use."""
_SHORT = 32
"""A window of this length has half the weight of a long one. Short windows are renewed so often that with
equal weights they would raise most of the false alarms, and a change that they see is soon plain anyway."""
_ROWS_A_UNIT = 64
_LAST_ROW = 64 * _ROWS_A_UNIT
"""The table of evidence has a row for each 1/64 of z², up to 64. Beyond that, evidence is a line in z²."""
_BYSTANDER_CHANCE = 0.02
"""That noise alone has some sensor named beside the strongest."""
_WEAKEST_DRIVER = 1 / 8
"""As a share of the strongest sensor's z²."""


class Windows:
    """Its arrays are in a fusion rule's memory, and `advance` changes them in place."""

    def __init__(self, size: int, longest: int) -> None:
        self.size, self.levels = size, max(ceil(log2(longest / _PER_OCTAVE)), 0)
        self.table, self.slopes = _evidence_table(size)

    def start(self) -> Mapping[str, ArrayLike]:
        count = _PER_OCTAVE * (self.levels + 1)
        sums = np.zeros((count, self.size), np.float32)
        return {"slots": 0, "lengths": np.zeros(count, np.int64), "sums": sums, "variances": sums}

    def advance(
        self, memory: Memory, move: Singles, variance: Singles, least: Singles
    ) -> tuple[Floats, Ints]:
        """Add one slot to every window, leaving none with less than the `least` variance.

        The three are shaped (copies, sensors). Gives each copy's statistic, and its weightiest window.
        """
        windows = memory["lengths"], memory["sums"], memory["variances"]
        _open(memory["slots"], *windows, self.levels)
        evidence = _weigh(move, variance, least, *windows, self.table, self.slopes)
        return _combine(evidence, memory["lengths"])


def standing_out(squares: Floats) -> Floats:
    """Of each row of z², the strongest and those that are too strong to be noise; 0 for the rest."""
    clear = NormalDist().inv_cdf(_BYSTANDER_CHANCE / 2 / squares.shape[1]) ** 2
    strongest = squares.max(axis=1, keepdims=True)
    return np.where(
        squares >= np.clip(_WEAKEST_DRIVER * strongest, clear, None).clip(max=strongest), squares, 0
    )


@lru_cache(maxsize=8)
def _evidence_table(size: int) -> tuple[Floats, Floats]:
    """ln(1 - p + pL) by row of z² and pair, and its slope beyond the last row. Row 0 is for no news."""
    many = min(2 * sqrt(size), size)
    chances = np.array([1, sqrt(many), many, size]) / size
    spreads = np.array([_spread(size, chance) for chance in chances])
    table = _evidence((np.arange(_LAST_ROW + 1)[:, None] - 0.5) / _ROWS_A_UNIT, chances, spreads)
    table[0] = 0
    return table.ravel(), spreads / (2 + 2 * spreads)


def _evidence(square: Floats, chance: Floats | float, spread: Floats | float) -> Floats:
    return mixed(square * spread / (2 + 2 * spread) - np.log1p(spread) / 2, chance)


def mixed(log_ratio: Floats, chance: Floats | float) -> Floats:
    """ln(1 - p + pL): a sensor's evidence if the change reaches it only with chance p."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.logaddexp(np.log1p(-chance), np.log(chance) + log_ratio))


def _spread(size: int, chance: float) -> float:
    """The v at which a change of this extent is about to be noticed: its mean evidence is `_NOTICED`."""
    spreads, z = np.geomspace(1e-4, 1e3, 141)[:, None], np.linspace(-8, 8, 321)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    changed = _evidence(z**2 * (1 + spreads), chance, spreads) @ weights
    unchanged = _evidence(z**2, chance, spreads) @ weights
    mean = size * (chance * changed + (1 - chance) * unchanged)
    return float(spreads[np.argmax(mean >= _NOTICED), 0])


@compiled
def _open(slots: Ints, lengths: Ints, sums: Singles, variances: Singles, levels: int) -> None:
    """A length of 0 marks a place that no window has taken yet."""
    for copy in range(len(slots)):
        turn, level = slots[copy], 0
        while level < levels and turn % 2 == 0:
            turn, level = turn // 2, level + 1
        place = level * _PER_OCTAVE + (turn if level == levels else turn // 2) % _PER_OCTAVE
        for window in range(lengths.shape[1]):
            lengths[copy, window] += lengths[copy, window] > 0
        lengths[copy, place] = 1
        for m in range(sums.shape[2]):
            sums[copy, place, m] = variances[copy, place, m] = 0
        slots[copy] += 1


@compiled
def _weigh(
    move: Singles, variance: Singles, least: Singles, lengths: Ints, sums: Singles, variances: Singles,
    table: Floats, slopes: Floats,
) -> Floats:  # fmt: skip
    """Each window's evidence under each pair. Most of the scheme's time is spent here.

    The first loop over sensors runs on vector instructions, which a look-up in it would prevent. The second
    takes two sensors at a time, or each addition would have to wait for the one before.
    """
    copies, windows, size = sums.shape
    evidence, places = np.full((copies, windows, 4), -np.inf), np.zeros(size + size % 2, np.uint32)
    rows_a_unit, last_row = np.float32(_ROWS_A_UNIT), np.float32(_LAST_ROW)
    for copy in range(copies):
        for window in range(windows):
            if not lengths[copy, window]:
                continue
            off_table = False
            for m in range(size):
                d = sums[copy, window, m] + move[copy, m]
                n = max(variances[copy, window, m] + variance[copy, m], least[copy, m])
                sums[copy, window, m], variances[copy, window, m] = d, n
                row = min(d * d / n * rows_a_unit + np.float32(1), last_row) if n > 0 else np.float32(0)
                places[m] = 4 * np.int32(row)
                off_table |= row == last_row
            one = few = many = every = beyond = 0.0
            for two in range(len(places) // 2):
                a, b = np.int64(places[2 * two]), np.int64(places[2 * two + 1])
                one += table[a] + table[b]
                few += table[a + 1] + table[b + 1]
                many += table[a + 2] + table[b + 2]
                every += table[a + 3] + table[b + 3]
            for m in range(size if off_table else 0):
                if places[m] == 4 * _LAST_ROW:
                    beyond += (
                        sums[copy, window, m] ** 2 / variances[copy, window, m] - _LAST_ROW / _ROWS_A_UNIT
                    )
            for pair, total in enumerate((one, few, many, every)):
                evidence[copy, window, pair] = total + beyond * slopes[pair]
    return evidence


@compiled
def _combine(evidence: Floats, lengths: Ints) -> tuple[Floats, Ints]:
    copies, windows, pairs = evidence.shape
    statistic, best = np.empty(copies), np.zeros(copies, np.int64)
    for copy in range(copies):
        top = 0.0  # taken out of every exponent, so that none overflows
        for window in range(windows):
            for pair in range(pairs):
                top = max(top, evidence[copy, window, pair])
        total, most = np.exp(-top), 0.0
        for window in range(windows):
            length = lengths[copy, window]
            if length:
                ratio = 0.0
                for pair in range(pairs):
                    ratio += np.exp(np.float32(evidence[copy, window, pair] - top))
                ratio *= length / (length + _SHORT) / pairs
                total += ratio
                if ratio > most:
                    most, best[copy] = ratio, window
        statistic[copy] = top + np.log(total)
    return statistic, best
