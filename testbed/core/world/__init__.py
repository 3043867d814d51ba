"""What really happens to the sensors, where that is not what the detector assumes."""

from testbed.core.world.change import Change
from testbed.core.world.noise import Noise
from testbed.core.world.readings import World, WorldReadings
from testbed.core.world.true_laws import TrueLaws

__all__ = ["Change", "Noise", "TrueLaws", "World", "WorldReadings"]
