"""Setting a detector's alarms against a recording's own labels."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Ints, Mask
from testbed.results.episodes import spans


@dataclass(frozen=True)
class Event:
    """A run of labelled rows."""

    first: int
    last: int
    alarm_slot: int | None
    """The first alarm that counts for it, or None for a miss."""
    delay: int | None
    """alarm_slot - first + 1."""
    own_episode: bool = False
    """An episode began in it. If not, any alarm that counts for it only ran on from before."""


@dataclass(frozen=True)
class Score:
    events: list[Event]
    missed: int
    false_alarms: int
    false_episodes: int
    quiet_send_rate: float | None
    """Over the rows before the first labelled one; None if there are none."""
    sent: int
    flood: float | None = None
    """The share of quiet rows inside an episode, wherever that began; None if there are no quiet rows."""


class Scorer:
    """Follows one run's labels and packets, leg by leg."""

    def __init__(self, sensors: int) -> None:
        self._sensors = sensors
        self._edges: list[int] = []
        """The slots at which the label flips: an event's first, the one after its last, and so on."""
        self._slots = self._sent = self._quiet_slots = self._quiet_sent = 0

    def add(self, labels: Mask, sent: Ints) -> None:
        flips = np.flatnonzero(np.diff(labels, prepend=len(self._edges) % 2 == 1))
        if not self._edges:
            quiet = int(flips[0]) if flips.size else len(labels)
            self._quiet_slots += quiet
            self._quiet_sent += int(sent[:quiet].sum())
        self._edges += (self._slots + 1 + flips).tolist()
        self._slots += len(labels)
        self._sent += int(sent.sum())

    def score(self, alarms: Sequence[int], gap: int) -> Score:
        """An alarm counts for an event if it comes during it, or fewer than `gap` slots after it.

        Any other alarm is false, unless it only continues an episode that has already met an event.
        """
        edges = [*self._edges, self._slots + 1]
        events = []
        episodes = spans(alarms, gap)
        begins = np.zeros(len(alarms), bool)
        begins[[span[0] for span in episodes]] = True
        firsts, lasts = np.array([(alarms[s[0]], alarms[s[-1]]) for s in episodes], int).reshape(-1, 2).T
        quiet, flooded = self._slots, int((lasts - firsts + 1).sum())
        earned = np.zeros(len(alarms), bool)
        for at in range(0, len(self._edges), 2):
            first, last = edges[at], edges[at + 1] - 1
            until = last + gap - 1 if at + 2 >= len(self._edges) else min(last + gap, edges[at + 2]) - 1
            start, stop = bisect_left(alarms, first), bisect_right(alarms, until)
            earned[start:stop] = True
            alarm = alarms[start] if start < stop else None
            delay = None if alarm is None else alarm - first + 1
            events.append(Event(first, last, alarm, delay, bool(begins[start:stop].any())))
            quiet -= min(until, self._slots) - first + 1
            met = slice(lasts.searchsorted(first), firsts.searchsorted(until, "right"))
            flooded -= int((lasts[met].clip(max=until) - firsts[met].clip(min=first) + 1).sum())
        false = [int((~np.logical_or.accumulate(earned[span])).sum()) for span in episodes]
        return Score(
            events=events,
            missed=sum(event.alarm_slot is None for event in events),
            false_alarms=sum(false),
            false_episodes=sum(map(bool, false)),
            quiet_send_rate=self._quiet_sent / (self._quiet_slots * self._sensors)
            if self._quiet_slots
            else None,
            sent=self._sent,
            flood=flooded / quiet if quiet else None,
        )
