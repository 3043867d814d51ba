"""A client's copy of what the server serves."""

from dataclasses import dataclass, replace
from functools import cached_property

from testbed.core.network import Network
from testbed.live.client.connection import Connection
from testbed.live.description import Description
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario, ScenarioLike


@dataclass
class Served:
    description: Description
    scenario: Scenario | None
    """Only a client that censors, or reports a result, needs it."""

    @classmethod
    def fetch(
        cls, connection: Connection, with_scenario: bool, own_copy: ScenarioLike | None = None
    ) -> "Served":
        description = connection.describe(with_scenario and own_copy is None)
        return cls(description, description.scenario(own_copy) if with_scenario else None)

    def updated(self, connection: Connection) -> "Served":
        """Itself, unless the server has another scenario by now."""
        if connection.describe(with_scenario=False).fingerprint == self.description.fingerprint:
            return self
        return self.fetch(connection, self.scenario is not None)

    @cached_property
    def network(self) -> Network:
        assert self.scenario
        # [change] tells a simulation when to change. It says nothing about real readings.
        return replace(build_network(self.scenario), change_slot=None)
