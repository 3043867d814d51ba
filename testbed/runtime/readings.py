"""The readings of the next few slots, for one bank of sensors."""

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.bank import SensorBank

_DRAWS_AT_ONCE = 4096
_MOST_SLOTS_AHEAD = 256


class Readings:
    """Recorded readings once it has been fed; until then simulated ones, drawn several slots at a time."""

    def __init__(self, bank: SensorBank) -> None:
        self._bank = bank
        self._ahead = min(max(_DRAWS_AT_ONCE // bank.sensors.ids.size, 1), _MOST_SLOTS_AHEAD)
        self._slots = range(0)
        self._rows: Floats = np.empty((0, 0))
        self._recorded = False

    def feed(self, first_slot: int, rows: Floats) -> None:
        self._slots, self._rows, self._recorded = range(first_slot, first_slot + len(rows)), rows, True

    def prepare(self, slot: int) -> None:
        # A bank whitens whatever it is handed, and simulated readings are white already.
        if slot not in self._slots and not self._recorded and not self._bank.whitening:
            self._slots = range(slot, slot + self._ahead)
            self._rows = self._bank.draw(np.arange(slot, self._slots.stop))

    def of(self, slot: int) -> Floats | None:
        """What `SensorBank.sense` takes for `slot`."""
        self.prepare(slot)
        if slot not in self._slots:
            return None
        row = slot - self._slots.start
        return self._rows[row : row + 1]
