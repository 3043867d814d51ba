"""The core's fusion center and meters, fed by intakes. Equal intakes give equal states, with no I/O."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Mask
from testbed.core.fusion_center import FusionCenter
from testbed.core.network import Network
from testbed.core.scheme import ACCEPTED, Memory, Packets, Reception
from testbed.core.sensors import SensorBank, Transmission
from testbed.live.joining import accept, brief
from testbed.live.server.blanks import Blanks
from testbed.live.server.kinship import Kinship
from testbed.live.server.shortcut import Shortcut
from testbed.live.server.slots import ABSENT, NO_READING, UNCENSORED, Intake
from testbed.results.journal import Journal
from testbed.results.meters import Meters
from testbed.runtime.roles.role import nest, unnest
from testbed.v1.fusion_pb2 import Alarm, SlotClosed
from testbed.v1.messages_pb2 import StrategyUpdate
from testbed.wire.codec import gather, to_update, warm_codec

_MOST_UNJOURNALED_SLOTS = 1024


class Detector:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.center, self.meters = FusionCenter(network), Meters(network)
        self.last = SlotClosed(strategy=self.center.first_strategy)
        """The last slot closed; at the start, slot 0."""
        self.counts: Memory = {
            "absent": np.zeros(network.size, np.int64),
            **{name: np.zeros((), np.int64) for name in ("stale_samples", "stale_silences", "alarms")},
        }
        self.last_restart: StrategyUpdate | None = None
        self.blanks = Blanks(network.size)
        self._accepted: list[int] = []
        """The sensors to name in the next SlotClosed."""
        self._journal = Journal(network.scheme.strategies)
        self._shortcut = Shortcut.of(network)
        self._bank: SensorBank | None = None
        """Judges for sources that send every reading. It is made when the first one does."""

    @classmethod
    def warm(cls, network: Network) -> "Detector":
        """A fresh one, after a throwaway has loaded the compiled code, so that no client waits for that."""
        warm_codec()
        cls(network)._close_in_core(Intake(1, [], np.full(network.size, UNCENSORED, np.uint8)))
        return cls(network)

    def close(self, intake: Intake) -> Alarm | None:
        """Weigh the next slot, and leave the outcome in `last`."""
        closed = self._shortcut.close(intake, self.last) if self._shortcut and not self._bank else None
        if closed and self.blanks.any:
            self.blanks.see(intake.slot, None)
        self.last = closed or self._close_in_core(intake)
        if self._accepted:
            self.last.accepted.extend(self._accepted)
            self._accepted = []
        if not intake.slot % _MOST_UNJOURNALED_SLOTS:
            self.journal()
        return self._alarm() if self.last.alarm else None

    @property
    def learns(self) -> bool:
        """Whether its scheme can be told to take a new level as normal."""
        sensor_rule = self.network.scheme.sensor_rule(self.network.sensors.take(slice(1)))
        return hasattr(sensor_rule, "accept") or hasattr(self.center.rule, "accept")

    def accept(self, names: list[str]) -> None:
        """Take these sensors' present level as normal. Sources hear of it at the end of the open slot."""
        roster = self.network.roster
        sensors = [found[0] for name in names if len(found := roster.find(name)) == 1]
        accept(self.center, sensors)
        if self._bank:
            accept(self._bank, sensors)
        self._accepted = sorted({*self._accepted, *sensors})

    def take_over(self, old: "Detector", kinship: Kinship) -> None:
        """Go on from where a detector of another scenario stands. This one must be fresh."""
        if kinship.identical:
            self.restore(old.snapshot())
            self.blanks = old.blanks
            return
        self._journal, strategies = old.journal(), self.network.scheme.strategies
        by_index = self._journal.strategy_slots
        self._journal.strategy_slots = np.pad(by_index, (0, max(strategies - by_index.size, 0)))
        self.meters.memories["times"] = old.meters.memories["times"]
        kinship.carry_counts(old.meters.memories["sensors"], self.meters.memories["sensors"])
        kinship.carry_counts(old.counts, self.counts)
        kinship.carry_rule(old.center, self.center)
        if kinship.same_rules:
            self.last, self.last_restart = old.last, old.last_restart
            self.center.memories["own"]["strategy"] = old.center.strategy
        else:
            self.last.slot = self._journal.last_at_rest = old.last.slot
        if old._bank:
            self._bank = brief(SensorBank(self.network), self.last)
            kinship.carry_rule(old._bank, self._bank)
            kinship.carry_filter(old._bank, self._bank)

    def journal(self) -> Journal:
        """The totals up to the last slot. Alarms are not kept there, so it does not grow."""
        self._settle()
        self._journal.add(self.meters.drain())
        return self._journal

    def meter_counts(self) -> Memory:
        """`Meters.counts` up to the last slot, and how long each sensor was absent."""
        self._settle()
        return self.meters.counts() | {"absent": self.counts["absent"]}

    def snapshot(self) -> Memory:
        self._settle()
        parts = {"center": self.center.snapshot(), "meters": self.meters.snapshot(), "counts": self.counts}
        parts["journal"] = self.journal().snapshot()
        parts["bank"] = self._bank.snapshot() if self._bank else {}
        parts["slot"] = {"accepted": np.array(self._accepted, np.int64)}
        for name, message in (("last", self.last), ("restart", self.last_restart)):
            if message:
                parts["slot"][name] = np.frombuffer(message.SerializeToString(), np.uint8)
        return nest(parts)

    def restore(self, snapshot: Memory) -> None:
        parts = unnest(snapshot)
        self.center.restore(parts["center"])
        self.meters.restore(parts["meters"])
        self._journal.restore(parts["journal"])
        self.counts, self.last = parts["counts"], SlotClosed.FromString(parts["slot"]["last"].tobytes())
        self._accepted = parts["slot"].get("accepted", np.empty(0)).tolist()
        if "restart" in parts["slot"]:
            self.last_restart = StrategyUpdate.FromString(parts["slot"]["restart"].tobytes())
        if "bank" in parts:
            self._bank = SensorBank(self.network)
            self._bank.restore(parts["bank"])

    def _close_in_core(self, intake: Intake) -> SlotClosed:
        self._settle()
        slot, center = intake.slot, self.center
        sent = gather(intake.batches, self.network.size, center.strategy)
        if intake.standing is not None and (unread := intake.standing[None] == NO_READING).any():
            sent.missing = _or_false(sent.missing) | (unread & ~sent.packets.send)
        if intake.standing is not None or self._bank:
            sent = self._censored(intake, sent)
        passage, received = center.receive(slot, sent)
        if received.strategy.size > 1 or received.strategy.item() != self.last.strategy:
            self.counts["stale_samples"] += np.count_nonzero(received.strategy != self.last.strategy)
        if intake.standing is not None:
            received = self._with_standing(received, intake.standing[None], sent.packets.send)
        outcome = center.conclude(slot, center.rule.step(center.memories["rule"], received))
        self.meters.record(slot, sent, passage, outcome)
        if received.absent is not None or self.blanks.any:
            self.blanks.see(slot, None if received.absent is None else received.absent[0])
        if self._bank:
            self._bank.hear(slot, outcome.feedback)
        if (update := to_update(slot, outcome.feedback)) and update.restart:
            self.last_restart = update
        return SlotClosed(
            slot=slot,
            strategy=center.strategy.item(),
            statistic=outcome.statistic.item(),
            alarm=outcome.alarm.item(),
            update=update,
        )

    def _settle(self) -> None:
        if self._shortcut and (trace := self._shortcut.settle(self.center, self.meters, self.last)):
            self._journal.add(self.meters.drain())
            self._journal.add(trace)

    def _censored(self, intake: Intake, sent: Transmission) -> Transmission:
        """`sent`, with the raw readings in it replaced by what their sensors would have sent."""
        raw = np.zeros((1, 1), bool) if intake.standing is None else intake.standing[None] == UNCENSORED
        if not self._bank:
            if not raw.any():
                return sent
            self._bank = brief(SensorBank(self.network), self.last)
        if self._bank.whitening and (passed_over := intake.slot - self.last.slot - 1):
            self._bank.whitening.skip(self._bank.memories["filter"], passed_over)
        judged = self._bank.sense(intake.slot, np.where(raw, sent.packets.value, np.nan))
        return _merged(judged, sent, raw)

    def _with_standing(self, received: Reception, standing: NDArray[np.uint8], sending: Mask) -> Reception:
        """Take the absent out, and weigh each silence under the index that its source stated."""
        absent = (standing == ABSENT) & ~sending
        self.counts["absent"] += absent[0]
        stale = received.silent & (standing < NO_READING) & (standing != self.last.strategy)
        strategy = received.strategy
        if stale.any():
            self.counts["stale_silences"] += np.count_nonzero(stale)
            strategy = np.where(stale, standing, strategy)
        if received.absent is not None:
            absent |= received.absent
        return replace(received, strategy=strategy, absent=absent)

    def _alarm(self) -> Alarm:
        journal, slot = self.journal(), self.last.slot
        self.counts["alarms"] += 1
        drivers = [self.network.roster[sensor] for sensor in journal.drivers.pop(slot, ())]
        signs = journal.directions.pop(slot, [])
        return Alarm(
            number=int(self.counts["alarms"]),
            slot=journal.alarms.pop(),
            statistic=self.last.statistic,
            began=journal.onsets.pop(),
            drivers=drivers,
            directions=[(sign > 0) - (sign < 0) for sign in signs],
            accepted=[name for name, sign in zip(drivers, signs, strict=False) if abs(sign) == ACCEPTED],
        )


def _merged(chosen: Transmission, other: Transmission, where: Mask) -> Transmission:
    """`chosen` for the sensors in `where`, and `other` for the rest."""
    ours, theirs = chosen.packets, other.packets
    packets = Packets(np.where(where, ours.send, theirs.send), np.where(where, ours.value, theirs.value))
    if width := max((p.earlier.shape[2] for p in (ours, theirs) if p.earlier is not None), default=0):
        packets.earlier = np.full((*packets.send.shape, width), np.nan)
        packets.earlier_count = np.zeros(packets.send.shape, np.int64)
        for side, own in ((ours, where & ours.send), (theirs, ~where & theirs.send)):
            if side.earlier is not None and side.earlier_count is not None:
                packets.earlier[own, width - side.earlier.shape[2] :] = side.earlier[own]
                packets.earlier_count[own] = side.earlier_count[own]
    missing = np.where(where, _or_false(chosen.missing), _or_false(other.missing))
    return Transmission(
        packets,
        np.where(where, chosen.strategy, other.strategy),
        np.broadcast_to(missing, packets.send.shape),
    )


def _or_false(mask: Mask | None) -> Mask | bool:
    return False if mask is None else mask
