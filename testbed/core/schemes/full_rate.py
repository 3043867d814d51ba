"""What the baselines whose sensors send every reading have in common."""

from collections.abc import Iterable

from testbed.core.laws import QuietReadings
from testbed.core.scheme import Scheme, SensorRule, Sensors
from testbed.core.schemes.cusum_ac import Censor, send_everything


class FullRate(Scheme):
    """A subclass adds a name and a fusion rule."""

    most_earlier = 0

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        return Censor([send_everything(sensors)])

    def censoring_table(self, sensors: Sensors) -> Iterable[QuietReadings]:
        return [sensors.laws.quiet_readings(send_everything(sensors))]
