"""From a scenario to a network that is ready to run. Whatever is wrong is found here, before any run."""

import numpy as np

from testbed.core.laws import Laws
from testbed.core.network import Network
from testbed.core.radio.link import Link
from testbed.core.scheme import Sensors
from testbed.errors import ScenarioError
from testbed.scenario.filters import build_history, build_whitening
from testbed.scenario.model import Scenario, blaming, roster_of, source_of
from testbed.scenario.radio import build_link
from testbed.scenario.world import build_world


def build_sensors(scenario: Scenario) -> Sensors:
    """The part of a network that does not depend on its detector."""
    with blaming(source_of(scenario)):
        laws = Laws.build(
            [
                (g.name, g.count, g.f0.build(g.count, f"{g.where}.f0"), g.f1.build(g.count, f"{g.where}.f1"))
                for g in scenario.sensors
            ]
        )
        link = _link(scenario)
        history = build_history([(g.history, g.whiten, g.count) for g in scenario.sensors])
    loss = link.up.miss_chance(link.slot_ms) if link else np.broadcast_to(0.0, laws.size)
    return Sensors(np.arange(laws.size), laws.size, laws, loss, history)


def build_network(scenario: Scenario, sensors: Sensors | None = None) -> Network:
    """A search over detectors passes `sensors`, to check and prepare the laws only once."""
    sensors = sensors or build_sensors(scenario)
    groups = scenario.sensors
    with blaming(source_of(scenario)):
        if scenario.detector is None:
            raise ScenarioError("there is no [detector] table. Add one, or let `testbed design` choose it.")
        return Network(
            roster=roster_of(scenario),
            sensors=sensors,
            affected=np.repeat([group.affected for group in groups], [group.count for group in groups]),
            scheme=scenario.detector.build(sensors, groups),
            threshold=scenario.detector.threshold,
            change_slot=scenario.change.slot if scenario.change else None,
            seed=scenario.seed,
            link=_link(scenario),
            whitening=build_whitening([(group.whiten, group.count) for group in groups]),
            radio=scenario.energy.build(scenario.link.slot_ms),
            world=build_world(groups, scenario.change, scenario.noise),
        )


def _link(scenario: Scenario) -> Link | None:
    return build_link(scenario.link, [(group.link, group.count) for group in scenario.sensors])
