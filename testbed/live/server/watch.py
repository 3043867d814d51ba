"""Never blind in silence: finding the sources whose silence is no sign of calm, and saying so by name."""

import logging
from dataclasses import dataclass
from math import inf

from testbed.core.arrays import Ints
from testbed.live.limits import MISSED_HEARTBEATS
from testbed.live.ranges import in_words
from testbed.live.reports import health_name
from testbed.live.server.blanks import Blanks
from testbed.live.server.notifier import HEALTH, Notifier
from testbed.live.server.slots import OpenSlot, Trouble
from testbed.live.server.source import Source
from testbed.live.server.store import Store
from testbed.v1 import fusion_pb2 as wire

log = logging.getLogger(__name__)

SETTLING_SECONDS = 3.0
"""A trouble is over once it has been gone this long, so that one that comes and goes is told once."""
_BLANK_SLOTS, _BLANK_LONG_SLOTS, _LONG_SLOT_SECONDS = 10, 3, 60
_SENSORS_NAMED = 20
_NO_SOURCE = ""

_SKIPPED = {
    "late": (wire.HEALTH_LATE, "came too late, and were dropped"),
    "early": (wire.HEALTH_EARLY, "were dated in the future, and were dropped"),
    "overflowed": (wire.HEALTH_LAGGING, "did not fit its buffer, and were dropped"),
}


@dataclass
class _Told:
    """A trouble that has been logged."""

    sensor: str
    """One of those that it is about."""
    health: int = wire.HEALTH_OK
    notified: bool = False
    seen_at: float = inf


class Watch:
    def __init__(self, slots: OpenSlot, store: Store, notifier: Notifier, now: float) -> None:
        self._slots, self._store, self._notifier = slots, store, notifier
        timing = slots.timing
        period = timing.grid.period if timing.grid else (timing.slot_ms or 0) / 1000
        self._blank_slots = _BLANK_LONG_SLOTS if period >= _LONG_SLOT_SECONDS else _BLANK_SLOTS
        self._memory = MISSED_HEARTBEATS * max(slots.heartbeat, period)
        """For how long a dropped reading is held against its source."""
        self._all_held_at = now
        self._told = {name: _Told(sensor, notified=True) for name, sensor in store.fact("blind", {}).items()}

    def troubles(self, blanks: Blanks, now: float) -> dict[Source, Trouble]:
        slots, found = self._slots, {}
        unread = slots.ownership.by_holder(blanks.overdue(slots.slot - 1, self._blank_slots))
        for source in slots.ownership:
            trouble = slots.trouble(source, now)
            if not (trouble and trouble.urgent):
                trouble = self._dropping(source, now) or trouble
            has_had_time = source.dropped_at is None and slots.slot - source.first_slot >= self._blank_slots
            if not (trouble and trouble.urgent) and source in unread and has_had_time:
                ids = unread[source]
                words = f"no reading of {self._names(ids)} since slot {blanks.since(ids) - 1}"
                trouble = Trouble(wire.HEALTH_NOT_READING, words)
            if trouble:
                found[source] = trouble
        return found

    def warnings(self, troubles: dict[Source, Trouble], most: int) -> list[str]:
        free = self._slots.ownership.free()
        worst = sorted(troubles.items(), key=lambda item: not item[1].urgent)[:most]
        return [*[self._unheld(free)] * bool(free.size), *(_in_words(*item) for item in worst)][:most]

    def check(self, blanks: Blanks, now: float) -> None:
        """Log and notify what has changed since the last call."""
        for source, trouble in self.troubles(blanks, now).items():
            if (
                trouble.urgent or trouble.health != wire.HEALTH_DISCONNECTED
            ):  # The break is in the log already.
                self._tell(source.claim.name, source.claim.ids, trouble, _in_words(source, trouble), now)
        ownership = self._slots.ownership
        for source in ownership if self._slots.counts["garbled"] else ():
            # They cost no more than a missing reading, so they are told ever more rarely.
            if (garbled := source.record.skipped["garbled"]) > 2 * source.record.garbled_logged:
                source.record.garbled_logged = garbled
                log.warning("%r has skipped %d garbled row(s) so far.", source.claim.name, garbled)
        if not (free := ownership.free()).size:
            self._all_held_at = now
        elif now > self._all_held_at + self._slots.timing.patience:
            self._tell(_NO_SOURCE, free, Trouble(wire.HEALTH_DISCONNECTED, ""), self._unheld(free), now)
        for name, told in list(self._told.items()):
            sensor = ownership.roster.find(told.sensor)
            if told.seen_at == inf or (sensor and not ownership.is_attached(sensor[0])):
                told.seen_at = now  # Its source has gone, which is no recovery.
            elif now > told.seen_at + SETTLING_SECONDS:
                self._recovered(name)

    def _dropping(self, source: Source, now: float) -> Trouble | None:
        record = source.record
        for why, at in record.skipped_at.items():
            if why in _SKIPPED and now < at + self._memory:
                health, fate = _SKIPPED[why]
                return Trouble(health, f"{record.skipped[why]:,} reading(s) {fate}")
        return None

    def _tell(self, name: str, ids: Ints, trouble: Trouble, words: str, now: float) -> None:
        roster = self._slots.ownership.roster
        told = self._told.setdefault(name, _Told(roster[int(ids[0])]))
        notifying = trouble.urgent and not told.notified
        if notifying or (told.health != trouble.health and told.seen_at != now):
            log.warning("%s", words)
            told.health = trouble.health
        told.seen_at = now
        if notifying:
            told.notified = True
            sensors = [roster[sensor] for sensor in ids[:_SENSORS_NAMED].tolist()]
            self._notify("blind", words, name, trouble.health, sensors)

    def _recovered(self, name: str) -> None:
        words = f"{name!r} is well again." if name else "Every sensor has a source again."
        log.info("%s", words)
        if self._told.pop(name).notified:
            self._notify("recovered", words, name, wire.HEALTH_OK, [])

    def _notify(
        self, event: str, words: str, name: str, health: "wire.Health.ValueType", sensors: list[str]
    ) -> None:
        facts = {"source": name or None, "health": health_name(health), "sensors": sensors}
        if self._notifier.post(HEALTH, event, words, facts):
            self._store.set_fact("blind", {n: told.sensor for n, told in self._told.items() if told.notified})

    def _unheld(self, free: Ints) -> str:
        return f"There is no source for {self._names(free)}, so a change there would go unseen."

    def _names(self, ids: Ints) -> str:
        return in_words(self._slots.ownership.roster, ids)


def _in_words(source: Source, trouble: Trouble) -> str:
    return f"{source.claim.name!r} is {health_name(trouble.health).replace('-', ' ')}: {trouble.words}."
