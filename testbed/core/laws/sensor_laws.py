"""f0 and f1 of every sensor of a network."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask, compact
from testbed.core.laws.censoring.cells import Cells, QuietReadings, joined
from testbed.core.laws.censoring.shapes import Shapes
from testbed.core.laws.censoring.strategy import Strategy
from testbed.core.laws.checks import Checks
from testbed.core.laws.families.grouping import Family, Group, families
from testbed.core.laws.families.pair import Pair
from testbed.core.laws.marginal import far_tails


@dataclass(frozen=True, eq=False)
class _Block:
    """The sensors of one family."""

    positions: Ints
    pair: Pair

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.pair)

    def __getstate__(self) -> dict[str, Any]:
        return {"positions": self.positions, "pair": self.pair}


@dataclass(frozen=True, eq=False)
class Laws:
    """Every value for a sensor depends on that sensor alone, so a part of a network agrees with the whole."""

    size: int
    _blocks: tuple[_Block, ...]

    @classmethod
    def build(cls, groups: Sequence[Group]) -> Self:
        """From each group's name, count, f0 and f1. A `ScenarioError` names a sensor that cannot be used."""
        blocks = []
        with far_tails():
            for family in families(groups):
                checks = Checks(groups, family.positions)
                checks.parameters(family)
                checks.supports(family)
                blocks.append(_Block(family.positions, family.pair()))
                checks.divergences(blocks[-1].shapes)
        return cls(sum(count for _, count, _, _ in groups), tuple(blocks))

    def families(self) -> list[Family]:
        """The sensors by distribution, with their parameters. An exponential law is given as a gamma law."""
        return [Family.of(block.positions, block.pair) for block in self._blocks]

    @classmethod
    def from_families(cls, members: Sequence[Family]) -> Self:
        """The inverse of `families`, for laws derived from checked ones. It makes no checks itself."""
        blocks = tuple(_Block(family.positions, family.pair()) for family in members)
        return cls(sum(len(family.positions) for family in members), blocks)

    @property
    def only_family(self) -> Pair | None:
        """The sensors' laws as one array, if they are all of one family."""
        return self._blocks[0].pair if len(self._blocks) == 1 else None

    def take(self, sensors: Ints | slice) -> Self:
        """The laws of the sensors at these positions, which may repeat."""
        wanted = np.arange(*sensors.indices(self.size)) if isinstance(sensors, slice) else sensors
        blocks = []
        for block in self._blocks:
            rows = np.minimum(np.searchsorted(block.positions, wanted), len(block.positions) - 1)
            if len(found := np.flatnonzero(block.positions[rows] == wanted)):
                blocks.append(_Block(found, block.pair.take(rows[found])))
        return type(self)(len(wanted), tuple(blocks))

    def draw(self, keys: Keys, sensors: Ints, changed: Mask | bool) -> Floats:
        """A row of readings for each key. `sensors` are the network-wide numbers, which address the draws.

        `changed` broadcasts against the result, and says which readings follow f1.
        """
        flags = np.array(changed, bool, ndmin=2, order="C")
        if (
            len(sensors) != self.size
            or len(flags) not in (1, len(keys))
            or flags.shape[1] not in (1, self.size)
        ):
            raise ValueError(f"Cannot draw {len(keys)} rows for {self.size} sensors from these arguments.")
        if len(self._blocks) == 1:
            return self._blocks[0].pair.draw(keys, sensors, flags)
        readings = np.empty((len(keys), self.size))
        for block in self._blocks:
            own = flags if flags.shape[1] == 1 else flags.take(block.positions, axis=1)
            readings[:, block.positions] = block.pair.draw(keys, sensors[block.positions], own)
        return readings

    def llr(self, readings: Floats) -> Floats:
        """ln f1/f0 of readings shaped (..., size). NaN for one that is missing, or fits neither law."""
        if readings.shape[-1] != self.size:
            raise ValueError(f"Expected readings of {self.size} sensors, not of {readings.shape[-1]}.")
        rows = np.asarray(readings, float).reshape(-1, max(self.size, 1))
        if len(self._blocks) == 1:
            return self._blocks[0].pair.llr(rows).reshape(readings.shape)
        ratios = np.empty(rows.shape)
        for block in self._blocks:
            ratios[:, block.positions] = block.pair.llr(rows.take(block.positions, axis=1))
        return ratios.reshape(readings.shape)

    def divergences(self) -> tuple[Floats, Floats]:
        """KL(f1||f0) and KL(f0||f1) of each sensor."""
        result = np.empty((2, self.size))
        with far_tails():
            for block in self._blocks:
                result[:, block.positions] = block.shapes.divergences[:, block.shapes.kind]
        return result[0], result[1]

    def kinds(self) -> Ints:
        """A number for each sensor, shared by those whose log-likelihood ratios follow the same laws."""
        result, start = np.empty(self.size, np.int64), 0
        for block in self._blocks:
            result[block.positions] = start + block.shapes.kind
            start += block.shapes.pair.size
        return result

    def censor(self, rates: Floats) -> Strategy:
        """ψ* for each sensor: of the rules that send at its rate under f0, the most informative."""
        rows = [np.empty(self.size) for _ in fields(Strategy)]
        with far_tails():
            for block in self._blocks:
                for row, values in zip(rows, block.shapes.censor(rates[block.positions]), strict=True):
                    row[block.positions] = values
        return Strategy(*map(compact, rows))

    def sent(self, strategy: Strategy, detail: int = 1) -> Cells:
        """The law of the ratios that `strategy` sends. Continuous laws get about 160 · `detail` cells."""
        parts = []
        with far_tails():
            for block in self._blocks:
                cells = block.shapes.sent(strategy.take(block.positions), detail)
                parts.append(cells._replace(sensor=block.positions[cells.sensor]))
        return joined(parts)

    def quiet_readings(self, strategy: Strategy) -> QuietReadings:
        """`strategy` for a sensor that cannot compute ratios. Sorted by sensor, then by reading."""
        parts = []
        with far_tails():
            for block in self._blocks:
                row, low, high, chance = block.shapes.quiet_readings(strategy.take(block.positions))
                loc, scale = block.pair.loc[row], block.pair.scale[row]
                parts.append(
                    QuietReadings(block.positions[row], loc + scale * low, loc + scale * high, chance)
                )
        quiet = joined(parts)
        order = np.lexsort([quiet.high, quiet.low, quiet.sensor])
        return QuietReadings(*(values[order] for values in quiet))  # type: ignore[arg-type]
