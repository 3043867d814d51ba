"""All the state of a running network is named arrays whose first axis is the copy."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Ints, Mask
from testbed.core.scheme import Memory
from testbed.core.streams import branch

_PAST_ALL_SLOTS = 2**62


def allot(start: Mapping[str, ArrayLike], *shape: int) -> Memory:
    """A memory that holds each starting value once for every index of `shape`."""
    return {name: np.broadcast_to(value, shape + np.shape(value)).copy() for name, value in start.items()}


def restart(memory: Memory, start: Mapping[str, ArrayLike], where: Mask) -> None:
    """Put the starting values back. `where` covers the axes that `allot` added."""
    for name, value in start.items():
        # A fresh array, because a rule may have handed the old one out as its result.
        memory[name] = np.where(where.reshape(where.shape + (1,) * np.ndim(value)), value, memory[name])


class Stateful:
    """Something whose whole state is in `memories`."""

    memories: dict[str, Memory]

    def snapshot(self) -> Memory:
        """A copy of the state, as flat names and plain arrays."""
        return {
            f"{part}.{name}": np.array(array)
            for part, memory in self.memories.items()
            for name, array in memory.items()
        }

    def restore(self, snapshot: Memory) -> None:
        for key, array in snapshot.items():
            part, name = key.split(".", 1)
            self.memories[part][name] = np.array(array)

    def keep(self, copies: Mask | Ints) -> None:
        """Go on with only these copies."""
        for memory in self.memories.values():
            for name, array in memory.items():
                memory[name] = array[copies]

    def clone(self, parents: Ints, copies: Ints, numbers: Ints) -> None:
        """Overwrite `copies` with the state of `parents`, and give them random numbers of their own.

        Those follow from the parent's keys and from `numbers`, which must differ among its clones.
        """
        for part, memory in self.memories.items():
            for name, array in memory.items():
                state = array[parents]
                if part != "rule" and name.endswith("keys"):
                    state = branch(state, _PAST_ALL_SLOTS + numbers)
                if not array.flags.writeable:
                    memory[name] = array.copy()
                memory[name][copies] = state
