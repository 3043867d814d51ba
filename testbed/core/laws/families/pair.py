"""f0 and f1 for n sensors of one family: the general case, which works through scipy.stats."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.laws.censoring.cells import LARGEST_LLR, Cut
from testbed.core.laws.marginal import Marginal, far_tails
from testbed.core.laws.spec import is_discrete
from testbed.core.streams import uniform


@dataclass(frozen=True)
class Pair:
    """A reading is `loc + scale · z`, where z follows `before` or `after`.

    `loc` and `scale` are f0's. What is left is the pair's shape, which alone decides how to censor.
    Subclasses replace parts of this with closed forms and compiled code.
    """

    loc: Floats
    scale: Floats
    before: Marginal
    after: Marginal

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def size(self) -> int:
        return len(self.loc)

    @property
    def discrete(self) -> bool:
        return is_discrete(self.before.dist)

    @property
    def shape_columns(self) -> list[Floats]:
        return [*self.before.parameters.values(), *self.after.parameters.values()]

    def take(self, rows: Ints | Mask | slice) -> Self:
        return type(self)(self.loc[rows], self.scale[rows], self.before.take(rows), self.after.take(rows))

    def standard(self) -> Self:
        """The same shapes, with z for the reading."""
        return replace(self, loc=np.zeros(self.size), scale=np.ones(self.size))

    def draw(self, keys: Keys, sensors: Ints, changed: Mask) -> Floats:
        """`changed` has two axes, each of full length or of length 1."""
        chances = uniform(keys, sensors)
        z = np.empty_like(chances)
        columns = np.broadcast_to(np.arange(self.size), z.shape)
        with far_tails():
            for law, wanted in ((self.before, ~changed), (self.after, changed)):
                if wanted.all():
                    z = law.ppf(chances)
                elif wanted.any():
                    where = np.broadcast_to(wanted, z.shape)
                    z[where] = law.take(columns[where]).ppf(chances[where])
        return self.loc + self.scale * z

    def llr(self, readings: Floats) -> Floats:
        """`readings` is shaped (rows, n)."""
        with far_tails():
            z = np.where(np.isfinite(readings), (readings - self.loc) / self.scale, np.nan)
            before, after = self.before.log_density(z), self.after.log_density(z)
            ratio = after - before
            suspect = ~np.isfinite(ratio) & ((before > -np.inf) | (after > -np.inf))
            if suspect.any() and not self.discrete:
                ratio[suspect] = self.take(np.nonzero(suspect)[1])._ratio_inside(z[suspect])
            return np.clip(ratio, -LARGEST_LLR, LARGEST_LLR)

    def _ratio_inside(self, z: Floats) -> Floats:
        """A density may be infinite or zero at the very end of the support, where rounding puts readings."""
        z = np.clip(z, *self.interior())
        return self.after.log_density(z) - self.before.log_density(z)

    def interior(self) -> tuple[Floats, Floats]:
        """The first and last z that are inside both supports by more than rounding."""
        low, high = self.before.support(self.size)
        other_low, other_high = self.after.support(self.size)
        low, high = np.maximum(low, other_low), np.minimum(high, other_high)
        return np.nextafter(low, np.inf) + 1e-300, np.nextafter(high, -np.inf) - 1e-300

    def divergences(self) -> tuple[Floats, Floats] | None:
        """KL(f1||f0) and KL(f0||f1), if they have a closed form."""
        return None

    def bulk(self) -> tuple[Floats, Floats] | None:
        """For a discrete family, the first and last z that matter, if a formula gives them."""
        return None

    def has_shortcut(self) -> Mask:
        """The sensors for which `cut` and `coarse` work. They need no table of their own."""
        return np.zeros(self.size, bool)

    def cut(self, chance: Floats) -> Cut:
        """The quantile of the ratio under f0."""
        raise NotImplementedError

    def coarse(self) -> "Pair":
        """Nearby shapes, of which there are few. The optimum is so flat that their windows will do."""
        raise NotImplementedError
