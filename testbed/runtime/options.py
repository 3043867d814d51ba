"""How a network is to be run. None of it changes the alarms or the counts."""

import os
from dataclasses import dataclass
from typing import Literal, get_args

from testbed.errors import InputError, suggest
from testbed.network.episodes import EPISODE_GAP, check_gap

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
        if self.runtime not in get_args(Runtime):
            raise InputError(f"Unknown runtime {self.runtime!r}. {suggest(self.runtime, get_args(Runtime))}")
        if self.fidelity not in get_args(Fidelity):
            raise InputError(
                f"Unknown fidelity {self.fidelity!r}. {suggest(self.fidelity, get_args(Fidelity))}"
            )
        if self.relays < 0 or (self.relays and self.runtime == "local"):
            raise InputError(
                f"--relays {self.relays}: give a number of Ray actors from 0, with --runtime ray."
            )
        if self.actors is not None and self.relays > self.actors:
            raise InputError(
                f"Each of {self.relays} relays needs a sensor actor. Raise --actors, or lower --relays."
            )
        if self.actors is not None and self.actors < 1:
            raise InputError(f"--actors must be at least 1, not {self.actors}.")
        if self.address is not None and self.runtime == "local":
            raise InputError("--address joins a Ray cluster. Drop it, or drop --runtime local.")
        check_gap(self.episode_gap)
