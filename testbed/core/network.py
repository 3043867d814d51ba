"""A network that is ready to run: everything a scenario says, checked and turned into arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

from testbed.core.arrays import Mask
from testbed.core.radio.energy import Radio
from testbed.core.radio.link import Link
from testbed.core.roster import Roster
from testbed.core.scheme import Scheme, Sensors, forgotten
from testbed.core.schemes.cusum_ac import Ladder
from testbed.core.whitening import Whitening
from testbed.core.world import World


@dataclass(frozen=True)
class Network:
    roster: Roster
    sensors: Sensors
    affected: Mask
    """The sensors that a simulated change can reach."""
    scheme: Scheme
    threshold: float
    change_slot: int | None
    seed: int
    link: Link | None
    """None is an ideal radio."""
    whitening: Whitening | None
    """Applied to readings from outside. Simulated ones are drawn white."""
    radio: Radio
    world: World | None = None
    """None if it is the model: independent draws from f0, and from f1 for ever at every affected sensor."""

    @property
    def size(self) -> int:
        return self.sensors.network_size

    @property
    def change_span(self) -> int | None:
        """Slots from a passing change's first reading to its last, counting both. None if it stays."""
        return self.world.change.span(self.affected) if self.world else None

    @property
    def ladder(self) -> Ladder:
        """The scheme, for code that has checked that it is a plain ladder."""
        assert self.scheme.plain_ladder
        return cast(Ladder, self.scheme)

    @cached_property
    def sensors_remember(self) -> bool:
        """Whether sensors keep a memory, which an alarm must tell them to restart."""
        return bool(forgotten(self.scheme.sensor_rule(self.sensors.take(slice(1)))))
