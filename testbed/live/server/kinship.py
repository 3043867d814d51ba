"""What a reloaded network has in common with the one before it, and carrying state from one to the other."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.core.arrays import Ints, Mask
from testbed.core.fusion_center import FusionCenter
from testbed.core.scheme import Memory
from testbed.core.sensors import SensorBank


@dataclass(frozen=True)
class Kinship:
    numbers: Ints
    """For each old sensor, its new number, or -1 if it has been removed."""
    unchanged: Mask
    """For each old sensor, whether it is still there with the same laws and settings."""
    same_scheme: bool
    same_rules: bool
    """The scheme has the same keys too, but for the threshold."""
    identical: bool
    """And every sensor is unchanged and in its place, with none added."""

    def carry_counts(self, old: Memory, new: Memory) -> None:
        """Totals, and counts for each sensor, which hold whatever else has changed."""
        kept = self.numbers >= 0
        for name in old.keys() & new.keys():
            if old[name].ndim:
                new[name][self.numbers[kept]] = old[name][kept]
            else:
                new[name] = old[name]

    def carry_rule(self, old: FusionCenter | SensorBank, new: FusionCenter | SensorBank) -> None:
        """All of a rule's memory if the rule is the same. With other keys, only what it has learnt."""
        if self.same_scheme:
            names = new.memories["rule"] if self.same_rules else getattr(new.rule, "lasting", ())
            size, is_center = new.sensors.ids.size, isinstance(new, FusionCenter)
            self._carry(old.memories["rule"], new.memories["rule"], names, size, is_center)

    def carry_filter(self, old: SensorBank, new: SensorBank) -> None:
        memory = new.memories["filter"]
        self._carry(old.memories["filter"], memory, memory, new.sensors.ids.size, any_axis=False)

    def _carry(self, old: Memory, new: Memory, names: Iterable[str], size: int, any_axis: bool) -> None:
        """Copy the unchanged sensors' entries.

        The sensors' own memories have them along axis 1. A fusion rule may have them along any axis, or none.
        If two axes could be the one, that array starts afresh.
        """
        sources, targets = np.flatnonzero(self.unchanged), self.numbers[self.unchanged]
        for name in [name for name in names if name in old and old[name].ndim == new[name].ndim]:
            before, after = old[name], new[name]
            lengths = enumerate(zip(before.shape, after.shape, strict=True))
            axes = [k for k, pair in lengths if k and pair == (self.numbers.size, size)] if any_axis else [1]
            if len(axes) != 1:
                new[name] = before if not axes and before.shape == after.shape else after
                continue
            (axis,) = axes
            before, after = np.moveaxis(before, axis, 0), np.moveaxis(after, axis, 0)
            # A filter's past is as long as the longest in the network, and has the latest reading first.
            common: list[Any] = [
                slice(min(pair)) for pair in zip(before.shape[1:], after.shape[1:], strict=True)
            ]
            if before.shape[1:] == after.shape[1:] or self.same_rules:
                after[targets, *common] = before[sources, *common]
