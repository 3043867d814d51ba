"""The shared checks, for a user's own scheme."""

from typing import Any

from testbed.analysis.conformance import check_network
from testbed.core.scheme import Scheme
from testbed.plugins.registry import register_scheme
from testbed.scenario.build import build_network
from testbed.scenario.detector import MAX_THRESHOLD
from testbed.scenario.model import Scenario

_SENSORS = [
    {"name": "shift", "count": 3, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": [0.6, 1.0, -0.8]}},
    {"name": "counts", "f0": {"dist": "poisson", "mu": 2.0}, "f1": {"dist": "poisson", "mu": 3.5}},
]
_HARSH_LINK = {
    "loss": 0.1,
    "burst": {"enter": 0.02, "leave": 0.3},
    "capacity": 3,
    "mean_life": 1000,
    "feedback": {"loss": 0.2, "delay_ms": 50, "jitter_ms": 200},
    "rebroadcast": 20,
}


def check_scheme(scheme: type[Scheme], /, **keys: Any) -> None:
    """Register a scheme, and put it through the checks that the built-in ones pass.

    It is run on four unlike sensors with missing readings, over an ideal link and a harsh one. `InputError`
    tells the first fault and its cure.

    Args:
        scheme: Your subclass of `Scheme`.
        keys: Its `[detector]` keys.

    Example:
        >>> import testbed
        >>> import numpy as np
        >>> class Halves(testbed.Ladder):
        ...     name = "halves"
        ...     def __init__(self, sensors, share=0.5):
        ...         super().__init__([sensors.laws.censor(np.full(sensors.network_size, share))])
        >>> testbed.check_scheme(Halves, share=0.25)
    """
    detector = keys | {"scheme": register_scheme(scheme).name, "threshold": MAX_THRESHOLD}
    for link in ({}, _HARSH_LINK):
        check_network(build_network(Scenario(sensors=_SENSORS, detector=detector, link=link)))
