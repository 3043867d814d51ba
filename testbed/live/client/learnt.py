"""What sensors have learnt, in the form that the server keeps for their next client."""

import io
import json
import zipfile
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from testbed.core.arrays import Ints
from testbed.core.roster import Roster
from testbed.core.scheme import Memory
from testbed.live.security import digest
from testbed.scenario.model import Scenario, kind_of

VERSION = 1
_LARGEST_BYTES = 2**30
_MEMORY = "memory."


class Learnt(NamedTuple):
    slot: int
    """The last one that the sensors saw."""
    keys: list[str]
    """For each sensor; see `keys_of`."""
    memory: Memory

    def pack(self) -> bytes:
        arrays = {"version": np.array(VERSION), "slot": np.array(self.slot), "keys": np.array(self.keys)}
        arrays |= {_MEMORY + name: array for name, array in self.memory.items()}
        np.savez_compressed(file := io.BytesIO(), allow_pickle=False, **arrays)
        return file.getvalue()

    @classmethod
    def unpack(cls, data: bytes) -> Self | None:
        """None for anything else: any source may have saved it."""
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_BYTES:
                    return None
            with np.load(io.BytesIO(data)) as arrays:
                if arrays["version"] != VERSION:
                    return None
                memory = {key.removeprefix(_MEMORY): arrays[key] for key in arrays if key.startswith(_MEMORY)}
                return cls(int(arrays["slot"]), list(map(str, arrays["keys"])), memory)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, MemoryError):
            return None

    def copy_to(self, memory: Memory, keys: Sequence[str]) -> None:
        """Give each sensor of `memory` what the one with its key has learnt."""
        place = {key: at for at, key in enumerate(self.keys)}
        to = [at for at, key in enumerate(keys) if key in place]
        origins = [place[keys[at]] for at in to]
        for name in memory.keys() & self.memory.keys():
            old, new = self.memory[name], memory[name]
            if old.shape == (1, len(self.keys), *new.shape[2:]):
                new[:, to] = old[:, origins]
            elif name.startswith("filter.") and old.ndim == 3 and old.shape[:2] == (1, len(self.keys)):
                # A filter is padded to the length of the network's longest, which a reload can change.
                length = min(old.shape[2], new.shape[2])
                new[:, to, :length] = old[:, origins, :length]


def keys_of(scenario: Scenario, roster: Roster, ids: Ints) -> list[str]:
    """What must stay the same for a sensor's memory to hold: its name, its group's settings, the scheme."""
    keys = scenario.to_dict()
    digests = []
    for group in keys["sensors"]:
        settings = [keys["detector"]["scheme"], group | {"count": None}]
        digests.append(digest(json.dumps(settings, sort_keys=True, default=kind_of))[:16])
    groups = np.cumsum([count for _, count in roster.groups]).searchsorted(ids, side="right")
    return [f"{digests[g]} {roster[sensor]}" for g, sensor in zip(groups.tolist(), ids.tolist(), strict=True)]
