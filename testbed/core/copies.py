"""Both ends of a network in one process, for one copy of it or for thousands."""

from testbed.core.arrays import Floats, Ints
from testbed.core.fusion_center import FusionCenter, Outcome
from testbed.core.network import Network
from testbed.core.radio.uplink import Passage
from testbed.core.sensors import ONE_RUN, SensorBank, Transmission


class Copies:
    """Independent copies of a network, one for each trial's number."""

    def __init__(self, network: Network, trials: Ints = ONE_RUN) -> None:
        self.bank, self.center = SensorBank(network, trials=trials), FusionCenter(network, trials)

    def step(self, slot: int, readings: Floats | None = None) -> tuple[Transmission, Passage, Outcome]:
        """One slot: sensors decide, the fusion center concludes, sensors hear. None simulates readings."""
        sent = self.bank.sense(slot, readings)
        passage, outcome = self.center.close(slot, sent)
        self.bank.hear(slot, outcome.feedback)
        return sent, passage, outcome

    @property
    def bytes(self) -> int:
        """Of all their state."""
        return sum(array.nbytes for end in (self.bank, self.center) for array in end.snapshot().values())

    def clone(self, parents: Ints, copies: Ints, numbers: Ints) -> None:
        """As `Stateful.clone`, at both ends."""
        self.bank.clone(parents, copies, numbers)
        self.center.clone(parents, copies, numbers)
