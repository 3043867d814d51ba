"""The built-in schemes, one a file."""

from testbed.core.scheme import Scheme
from testbed.core.schemes.any_sensor import AnySensor
from testbed.core.schemes.catch_up import CatchUp
from testbed.core.schemes.censored import Censored
from testbed.core.schemes.cusum import Cusum
from testbed.core.schemes.cusum_ac import CusumAC
from testbed.core.schemes.de_cusum import DECusum
from testbed.core.schemes.level_triggered import LevelTriggered
from testbed.core.schemes.local_cusum import LocalCusum
from testbed.core.schemes.random import Random

_SCHEMES: tuple[type[Scheme], ...] = (
    CusumAC,
    Cusum,
    Random,
    Censored,
    LocalCusum,
    DECusum,
    LevelTriggered,
    CatchUp,
    AnySensor,
)
BUILT_IN = {scheme.name: scheme for scheme in _SCHEMES}
