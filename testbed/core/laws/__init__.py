"""The laws of the readings: drawing from them, weighing a reading, and the best way to censor."""

from testbed.core.laws.censoring.cells import Cells, QuietReadings
from testbed.core.laws.sensor_laws import Laws
from testbed.core.laws.spec import Law

__all__ = ["Cells", "Law", "Laws", "QuietReadings"]
