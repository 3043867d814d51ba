"""A scenario as the server holds it. A reload replaces it whole."""

from dataclasses import dataclass
from typing import Self

from testbed.core.arrays import Ints
from testbed.core.network import Network
from testbed.live.description import Description
from testbed.live.server.censoring_table import Tables
from testbed.live.server.store import Store
from testbed.runtime.capacity import check_scenario_fits
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario
from testbed.scenario.origin import Origin


@dataclass(frozen=True)
class Served:
    scenario: Scenario
    network: Network
    description: Description
    origin: Origin
    tables: Tables

    @classmethod
    def of(cls, scenario: Scenario, simulated: Ints) -> Self:
        check_scenario_fits(scenario, beside_actors=bool(simulated.size))
        network = build_network(scenario)
        return cls(
            scenario, network, Description.of(scenario, simulated), Origin.of(scenario), Tables(network)
        )

    def store_in(self, store: Store) -> None:
        store.set_scenario(self.description.fingerprint, self.origin, self.description.scenario_json)
