"""How a network is to be run. None of it changes the alarms or the counts."""

import os
from dataclasses import dataclass
from typing import Literal, get_args

from testbed.errors import InputError, as_count, check_choice, count_or_none
from testbed.results.episodes import EPISODE_GAP, as_gap

Runtime = Literal["ray", "local"]
Fidelity = Literal["packet", "block"]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    runtime: Runtime = "ray"
    actors: int | None = None
    fidelity: Fidelity = "packet"
    relays: int = 0
    checkpoint: str | os.PathLike[str] | None = None
    address: str | None = None
    out: str | os.PathLike[str] | None = None
    episode_gap: int = EPISODE_GAP
    progress: bool = False

    def __post_init__(self) -> None:
        check_choice("runtime", self.runtime, get_args(Runtime))
        check_choice("fidelity", self.fidelity, get_args(Fidelity))
        object.__setattr__(self, "actors", count_or_none("--actors", self.actors, least=1))
        object.__setattr__(self, "relays", as_count("--relays", self.relays, least=0))
        object.__setattr__(self, "episode_gap", as_gap(self.episode_gap))
        if self.actors is not None and self.relays > self.actors:
            raise InputError("Each relay needs a sensor actor. Raise --actors, or lower --relays.")
        if self.relays and self.runtime == "local":
            raise InputError("--relays are Ray actors. Drop it, or drop --runtime local.")
        if self.address is not None and self.runtime == "local":
            raise InputError("--address joins a Ray cluster. Drop it, or drop --runtime local.")
