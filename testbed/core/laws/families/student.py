"""Student's t law: quantiles from a table, compiled ratios, and closed forms for many unlike sensors."""

import math
from functools import cache, cached_property

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask, rounded
from testbed.core.compiled import compiled
from testbed.core.laws.censoring.cells import Cut
from testbed.core.laws.censoring.roots import find_roots
from testbed.core.laws.families import ratios
from testbed.core.laws.families.continuous import CompiledPair, Ratio
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import Marginal, far_tails
from testbed.core.streams import uniform

_OCTAVES, _PIECE_BITS = 10, 4
"""The table covers tail chances from 2⁻¹¹ to 1/2, in 16 pieces an octave."""
_BINS, _MOST_BINS = 32, 128
"""And 1/df in bins 1/32 wide, as far as 4."""
_TERMS = 8
_NEARLY_NORMAL = 1e6


@cache
def _bin_table(number: int) -> Floats:
    """For each piece, a polynomial in the places within the piece and the bin, which run from -1 to 1."""
    from scipy.special import stdtrit

    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    octave, piece = np.divmod(np.arange(_OCTAVES << _PIECE_BITS)[:, None, None], 1 << _PIECE_BITS)
    tail = 2.0 ** (octave - _OCTAVES - 1) * (1 + (piece + (nodes[:, None] + 1) / 2) / (1 << _PIECE_BITS))
    values = stdtrit(_BINS / (number + (nodes + 1) / 2), tail)
    middle, powers = values.mean(axis=(1, 2), keepdims=True), np.vander(nodes, increasing=True)
    table = np.array(
        np.linalg.solve(powers, np.linalg.solve(powers, values - middle).mT).mT, float, order="C"
    )
    table[:, :1, :1] += middle
    return table


@compiled
def _look_up(chances: Floats, tables: Floats, table_of: Ints, powers: Floats, out: Floats) -> None:
    """NaN where no table reaches. A float's own bits give its octave and piece."""
    terms = np.empty(_TERMS)
    for row in range(len(chances)):
        for m in range(chances.shape[1]):
            chance = chances[row, m]
            bits = np.float64(min(chance, 1 - chance)).view(np.int64)
            piece = (bits >> (52 - _PIECE_BITS)) - ((1022 - _OCTAVES) << _PIECE_BITS)
            if table_of[m] < 0 or not 0 <= piece < tables.shape[1]:
                out[row, m] = np.nan
                continue
            place = (bits & (2 ** (52 - _PIECE_BITS) - 1)) * 2.0 ** (_PIECE_BITS - 51) - 1
            table, at, value = np.uint64(table_of[m]), np.uint64(piece), 0.0
            for j in range(_TERMS):
                term = 0.0
                for i in range(_TERMS - 1, -1, -1):
                    term = term * place + tables[table, at, i, j]
                terms[j] = term
            for j in range(_TERMS):
                value += terms[j] * powers[m, j]
            out[row, m] = math.copysign(value, chance - 0.5)


class Quantiles:
    """SciPy's quantiles of standard t laws, one for each sensor, to about 13 digits and far sooner."""

    def __init__(self, df: Floats) -> None:
        self._df = df
        number, place = np.divmod(np.minimum(_BINS / df, _MOST_BINS), 1)
        numbers, self._table_of = np.unique(number.astype(np.int64), return_inverse=True)
        self._tables = np.array([_bin_table(min(one, _MOST_BINS - 1)) for one in numbers.tolist()])
        self._table_of[number == _MOST_BINS] = -1
        self._powers = np.vander(2 * place - 1, _TERMS, increasing=True)

    def __call__(self, chances: Floats) -> Floats:
        from scipy.special import stdtrit

        _look_up(chances, self._tables, self._table_of, self._powers, z := np.empty(chances.shape))
        far = np.flatnonzero(np.isnan(z))
        z.flat[far] = stdtrit(self._df[far % self._df.size], chances.flat[far])
        return z


class StudentPair(CompiledPair):
    @cached_property
    def _quantiles(self) -> tuple[Quantiles, Quantiles]:
        before = Quantiles(self.before["df"])
        return before, before if (self.before["df"] == self.after["df"]).all() else Quantiles(
            self.after["df"]
        )

    def draw(self, keys: Keys, sensors: Ints, changed: Mask) -> Floats:
        chances, (before, after) = uniform(keys, sensors), self._quantiles
        z = before(chances)
        if changed.any():
            moved = self.after["loc"] + self.after["scale"] * (z if after is before else after(chances))
            z = np.where(changed, moved, z)
        return self.loc + self.scale * z

    @cached_property
    def ratio(self) -> Ratio:
        from scipy.special import poch

        old, new = np.minimum([self.before["df"], self.after["df"]], 1e100)
        peaks = np.log(poch([old / 2, new / 2], 0.5) / np.sqrt([old, new]))
        constant = peaks[1] - peaks[0] - np.log(self.after["scale"])
        rows = [self.loc, 1 / self.scale, self.after["loc"], 1 / self.after["scale"], old, new, constant]
        return ratios.student, np.array(rows)


class ManyStudentPairs(StudentPair):
    """Too many shapes for a table each. Where df does not change, the quiet window has a closed form."""

    def divergences(self) -> tuple[Floats, Floats] | None:
        if max(self.before["df"].max(), self.after["df"].max()) > _NEARLY_NORMAL:
            return None
        steps, standard = np.linspace(-3.75, 3.75, 61), self.standard()
        means = []
        for law in (self.after, self.before):  # by the trapezoid rule, on a doubly stretched axis
            total, mass, df = np.zeros(self.size), np.zeros(self.size), law["df"]
            for z, width in zip(
                np.sinh(np.sinh(steps)), np.cosh(np.sinh(steps)) * np.cosh(steps), strict=True
            ):
                weight = width * np.exp(-(df + 1) / 2 * np.log1p(z * z / df))
                at = law.parameters.get("loc", np.zeros(self.size)) + law.parameters.get("scale", 1.0) * z
                total, mass = total + weight * standard.llr(at[None])[0], mass + weight
            means.append(total / mass)
        return means[0], -means[1]

    def has_shortcut(self) -> Mask:
        return np.asarray((self.before["df"] == self.after["df"]) & (self.before["df"] <= _NEARLY_NORMAL))

    def coarse(self) -> Pair:
        df, shift, spread = rounded(self.before["df"], 3), self.after["loc"], self.after["scale"]
        bits = 4 - ((shift != 0) & (spread != 1))
        after = {
            "df": df,
            "loc": rounded(np.abs(shift), bits),
            "scale": np.exp(rounded(np.log(spread), bits)),
        }
        return StudentPair(self.loc, self.scale, Marginal("t", {"df": df}), Marginal("t", after))

    def cut(self, chance: Floats) -> Cut:
        """Each level of the ratio is passed at two readings. Search the levels, by an angle from 0 to π."""
        df = self.before["df"]

        def excess(angle: Floats, rows: Ints) -> Floats:
            _, ends, is_between = self.take(rows)._level(angle)
            return _chance(df[rows], ends, is_between) - chance[rows]

        with far_tails():
            small = 1e-11 * np.minimum(chance, 1 - chance) + 2e-16
            angle = find_roots(
                excess, np.zeros(self.size), np.full(self.size, np.pi), -chance, 1 - chance, small
            )
            llr, ends, is_between = self._level(angle)
            after = _chance(df, (ends - self.after["loc"]) / self.after["scale"], is_between)
        return Cut(llr, np.zeros(self.size), np.full(self.size, 0.5), chance, after)

    def _level(self, angle: Floats) -> tuple[Floats, Floats, Mask]:
        """A ratio, the two z that give it, and whether the lower ratios lie between those.

        With 1 + r = (df + z²) / (df + a (z − shift)²), the z for an r are the roots of a quadratic. They are
        real for r within `half` of `middle`.
        """
        df, shift, a = self.before["df"], self.after["loc"], self.after["scale"] ** -2
        middle = (shift**2 / df + (1 - a) / a) / 2
        half = np.sqrt(middle**2 + shift**2 / df)
        r = middle - half * np.cos(angle)
        square, linear = (1 - a) - r * a, (1 + r) * a * shift
        root = -(linear + np.copysign(np.sqrt(df * a) * half * np.sin(angle), linear))
        ends = np.array([root / square, (-df * r - linear * shift) / root])
        return (df + 1) / 2 * np.log1p(r) + np.log(a) / 2, ends, square >= 0


def _chance(df: Floats, ends: Floats, is_between: Mask) -> Floats:
    from scipy.special import stdtr

    between = np.abs(stdtr(df, ends[0]) - stdtr(df, ends[1]))
    return np.where(is_between, between, 1 - between)
