"""The built-in schemes, one a file."""

from testbed.core.scheme import Scheme
from testbed.core.schemes.censored import Censored
from testbed.core.schemes.cusum import Cusum
from testbed.core.schemes.cusum_ac import CusumAC
from testbed.core.schemes.random import Random

BUILT_IN: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (CusumAC, Cusum, Random, Censored)}
