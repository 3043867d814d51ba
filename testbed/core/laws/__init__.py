"""The laws of the readings: drawing from them, weighing a reading, and the best way to censor."""

from testbed.core.laws.cells import Cells, QuietReadings
from testbed.core.laws.law import Law
from testbed.core.laws.laws import Laws

__all__ = ["Cells", "Law", "Laws", "QuietReadings"]
