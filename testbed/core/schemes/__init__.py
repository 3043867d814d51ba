"""The built-in schemes, one a file. To add one, write its file and list its class here."""

from importlib import import_module

from testbed.core.scheme import Scheme

_CLASSES = (
    "cusum.Cusum",
    "random.Random",
    "censored.Censored",
    "cusum_ac.CusumAC",
    "local_cusum.LocalCusum",
    "de_cusum.DECusum",
    "level_triggered.LevelTriggered",
    "catch_up.CatchUp",
    "any_sensor.AnySensor",
    "learning.Learning",
    "running_sums.RunningSums",
    "mixture.Mixture",
    "shiryaev_roberts.ShiryaevRoberts",
    "dual_cusum.DualCusum",
)


def _load(path: str) -> type[Scheme]:
    module, name = path.split(".")
    scheme: type[Scheme] = getattr(import_module(f"{__name__}.{module}"), name)
    return scheme


BUILT_IN = {scheme.name: scheme for scheme in map(_load, _CLASSES)}

DEFAULT = "cusum-ac"
FULL_RATE = "cusum"
"""The yardstick: what `design` picks when there is no budget."""
FITTED = "any-sensor"
"""The scheme that `fit` writes."""
LEARNING = "learning"
"""The scheme that `fit --learn` writes."""
