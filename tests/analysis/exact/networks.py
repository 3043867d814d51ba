"""Short ways to write the scenarios of these tests."""

from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario


def law(dist, **parameters):
    return {"dist": dist, **parameters}


def group(f0, f1, count=1, name="s", **keys):
    return {"name": name, "count": count, "f0": f0, "f1": f1, **keys}


def normal(shift, count=1, **keys):
    return group(law("norm"), law("norm", loc=shift), count, **keys)


def cusum(threshold):
    return {"scheme": "cusum", "threshold": threshold}


def adaptive(threshold, *levels, reset=True):
    return {"threshold": threshold, "levels": [{"below": b, "rate": r} for b, r in levels], "reset": reset}


def network(groups, detector, **tables):
    return build_network(Scenario(sensors=groups, detector=detector, **tables))


PAPER = [normal(0.5, 3)]
MIXED = [
    group(law("norm", loc=20, scale=2), law("norm", loc=21, scale=2), 2, "thermo"),
    group(law("poisson", mu=2), law("poisson", mu=3), name="geiger"),
    group(law("laplace"), law("laplace", scale=1.6), name="strain"),
]
