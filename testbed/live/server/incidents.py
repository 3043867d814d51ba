"""Grouping alarms into incidents as they come, by the rule of a replay's episodes."""

import logging
import time
from collections.abc import Callable, Iterable

from testbed.live.limits import NOTE_LENGTH, Refusal
from testbed.live.reports import incident_in_words, incident_report
from testbed.live.server.notifier import INCIDENTS, Notifier
from testbed.live.server.store import Store
from testbed.results.episodes import MOST_DRIVERS
from testbed.v1.fusion_pb2 import Alarm, Incident

log = logging.getLogger(__name__)

PAGE = 500
"""So many fit one message, even with the longest notes."""
_MOST_ACCEPTED = 20


class Incidents:
    def __init__(self, store: Store, notifier: Notifier, gap: int, last_slot: int) -> None:
        self._store, self._notifier, self._gap = store, notifier, gap
        latest = next(iter(store.latest_incidents(1)), Incident())
        self.count = latest.number
        self.open = latest if self.count and not latest.closed_at_ns else None
        self.news: list[tuple[int, str]] = []
        """Lines for the log, with their levels. The caller writes them once their slots are stored."""
        if not self.count:
            self._group_older_alarms(last_slot)

    def see(self, slot: int, alarm: Alarm | None) -> None:
        """Take in the next slot, and store its alarm."""
        for event, incident in self._follow(slot, alarm, time.time_ns()):
            report = incident_report(incident)
            words = f"Incident {incident.number} {event}: {incident_in_words(report)}."
            self.news.append((logging.WARNING if event == "opened" else logging.INFO, words))
            self._notifier.post(INCIDENTS, event, words, {"incident": report.pop("number"), **report})

    def acknowledge(
        self, number: int, note: str, accept: Callable[[list[str]], None] | None
    ) -> list[Incident]:
        """Give the incidents meant; 0 is all. If the open one is meant, `accept` gets its drivers."""
        if len(note) > NOTE_LENGTH or not note.isprintable():
            raise Refusal("INVALID_ARGUMENT", f"Keep the note to {NOTE_LENGTH:,} printable characters.")
        if number > self.count:
            known = f"They are numbered 1 to {self.count}." if self.count else "There have been none."
            raise Refusal("NOT_FOUND", f"There is no incident {number}. {known}")
        store, now_ns = self._store, time.time_ns()
        found = (
            store.incidents(number - 1, 1) if number else store.latest_incidents(PAGE, unacknowledged=True)
        )
        meant = {incident.number: incident for incident in found}
        if self.open and (self.open.number in meant or (accept and not number)):
            meant[self.open.number] = self.open
            if accept:
                accept(self._accept(self.open))
        for incident in meant.values():
            if not incident.acknowledged_at_ns:
                incident.acknowledged_at_ns, incident.note = now_ns, note
                log.info("Incident %d acknowledged%s", incident.number, f": {note!r}" if note else ".")
            store.put(incident)
        if not number:
            store.acknowledge_all(now_ns, note)
        return list(meant.values())

    def _accept(self, incident: Incident) -> list[str]:
        """An incident names only its first few drivers, so its latest alarms are asked for more."""
        alarms = self._store.alarms(max(incident.first - 1, incident.last - PAGE), PAGE)
        names = list(
            dict.fromkeys([*incident.drivers, *(name for alarm in alarms for name in alarm.drivers)])
        )
        _note_accepted(names, incident)
        return names

    def _follow(self, slot: int, alarm: Alarm | None, now_ns: int) -> list[tuple[str, Incident]]:
        """What happens to incidents in this slot, each with the incident as it then stood."""
        events = self._close_before(slot, now_ns)  # Slot numbers can jump.
        if alarm:
            if not self.open:
                self.count += 1
                self.open = Incident(
                    number=self.count, first=slot, began=alarm.began, opened_at_ns=alarm.raised_at_ns
                )
                if alarm.HasField("time_ns"):
                    self.open.time_ns = alarm.time_ns
            _add(alarm, self.open)
            self._store.put(alarm)
            self._store.put(self.open)
            if self.open.alarms == 1:
                events.append(("opened", Incident.FromString(self.open.SerializeToString())))
        return events + self._close_before(slot + 1, now_ns)

    def _close_before(self, slot: int, now_ns: int) -> list[tuple[str, Incident]]:
        """Close the open incident if an alarm in this slot would no longer belong to it."""
        if not (incident := self.open) or slot - incident.last < self._gap:
            return []
        incident.closed_at_ns, self.open = now_ns, None
        self._store.put(incident)
        return [("closed", incident)]

    def _group_older_alarms(self, last_slot: int) -> None:
        """A state from before there were incidents has alarms without any. Nobody is notified of those."""
        latest = Alarm()
        while alarms := self._store.alarms(latest.slot, PAGE):
            for alarm in alarms:
                self._follow(alarm.slot, alarm, latest.raised_at_ns or alarm.raised_at_ns)
                latest = alarm
        self._close_before(last_slot + 1, latest.raised_at_ns)


def _add(alarm: Alarm, incident: Incident) -> None:
    alarm.incident, incident.last = incident.number, alarm.slot
    incident.alarms += 1
    for place, name in enumerate(alarm.drivers):
        if name not in incident.drivers and len(incident.drivers) < MOST_DRIVERS:
            incident.drivers.append(name)
            incident.directions.append(alarm.directions[place] if alarm.directions else 0)
    _note_accepted(alarm.accepted, incident)


def _note_accepted(names: Iterable[str], incident: Incident) -> None:
    incident.accepted[:] = list(dict.fromkeys([*incident.accepted, *names]))[:_MOST_ACCEPTED]
