"""The whole network in this process."""

from testbed.core.bank import SensorBank
from testbed.core.center import FusionCenter
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.network.meters import Meters
from testbed.network.result import ActorInfo
from testbed.network.trace import Trace
from testbed.runtime.carrier import Carrier, Leg


class LocalCarrier(Carrier):
    def __init__(self, network: Network) -> None:
        self.bank, self.center, self.meters = SensorBank(network), FusionCenter(network), Meters(network)

    def advance(self, leg: Leg) -> Trace:
        for row, slot in enumerate(leg.slots):
            sent = self.bank.sense(slot, None if leg.readings is None else leg.readings[row : row + 1])
            passage, outcome = self.center.close(slot, sent)
            self.meters.record(slot, sent, passage, outcome)
            self.bank.hear(slot, outcome.feedback)
            if leg.stop_at_alarm and outcome.alarm.item():
                break
        return self.meters.drain()

    def counts(self, slots: int) -> Memory:
        return self.meters.counts() | {name: count[0] for name, count in self.bank.counts(slots).items()}

    def actors(self) -> list[ActorInfo]:
        return []
