"""What a sensor's radio and sampling cost."""

from dataclasses import dataclass

from testbed.core.arrays import Floats


@dataclass(frozen=True)
class Activity:
    """What each sensor did while it was alive: counts over a run, or means a slot."""

    slots: Floats
    readings: Floats
    packets: Floats
    bytes_sent: Floats
    broadcasts: Floats
    bytes_heard: Floats


@dataclass(frozen=True)
class Radio:
    send_mw: float
    listen_mw: float
    idle_mw: float
    wake_ms: float
    """The radio wakes, at listening power, for every packet and every listening window."""
    kbit_per_s: float
    framing_bytes: float
    listen_ms: float
    """How long a listening window stays open when nothing comes."""
    sample_uj: float
    battery_j: float
    slot_ms: float

    def joules(self, did: Activity, listens_every_slot: bool) -> dict[str, Floats]:
        """Energy by use. A sensor whose index can change in any slot has to listen in every slot."""
        windows = did.slots if listens_every_slot else did.broadcasts
        waking_ms = did.packets * self.wake_ms
        sending_ms = self._airtime_ms(did.packets, did.bytes_sent)
        listening_ms = windows * (self.wake_ms + self.listen_ms)
        listening_ms = listening_ms + self._airtime_ms(did.broadcasts, did.bytes_heard)
        idle_ms = (did.slots * self.slot_ms - waking_ms - sending_ms - listening_ms).clip(min=0)
        microjoules = {
            "sending": sending_ms * self.send_mw + waking_ms * self.listen_mw,
            "listening": listening_ms * self.listen_mw,
            "sampling": did.readings * self.sample_uj,
            "idle": idle_ms * self.idle_mw,
        }
        return {use: amount * 1e-6 for use, amount in microjoules.items()}

    def battery_days(self, joules_per_slot: Floats) -> Floats:
        return self.battery_j / joules_per_slot * self.slot_ms / 86_400_000

    def _airtime_ms(self, packets: Floats, payload_bytes: Floats) -> Floats:
        return (payload_bytes + packets * self.framing_bytes) * 8 / self.kbit_per_s
