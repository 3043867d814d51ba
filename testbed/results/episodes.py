"""Reading a list of alarms."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

from testbed.core.roster import Roster
from testbed.core.scheme import ACCEPTED
from testbed.errors import as_count
from testbed.results.journal import Journal
from testbed.results.result import Detection, Episode

EPISODE_GAP = 20
MOST_DRIVERS = 5


def as_gap(gap: int) -> int:
    return as_count("--episode-gap", gap, least=1)


def spans(alarms: Sequence[int], gap: int = EPISODE_GAP) -> list[range]:
    """The positions in `alarms` of each episode: a run of alarms fewer than `gap` slots apart."""
    starts = [k for k in range(len(alarms)) if k == 0 or alarms[k] - alarms[k - 1] >= gap]
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(alarms)], strict=False)]


def episodes(journal: Journal, roster: Roster, gap: int) -> list[Episode]:
    alarms = journal.alarms
    return [
        Episode(
            first=alarms[span[0]],
            last=alarms[span[-1]],
            alarms=len(span),
            began=journal.onsets[span[0]],
            drivers=[roster[sensor] for sensor in _drivers(journal, span)],
            directions={roster[sensor]: way for sensor, way in _directions(journal, span).items()},
            accepted={roster[sensor]: slot for sensor, slot in _accepted(journal, span).items()},
        )
        for span in spans(alarms, gap)
    ]


def _drivers(journal: Journal, span: range) -> list[int]:
    """In the order in which they joined, so that a second fault within an episode is named too."""
    named = (sensor for k in span for sensor in journal.drivers.get(journal.alarms[k], ()))
    return list(dict.fromkeys(named))[:MOST_DRIVERS]


def _directions(journal: Journal, span: range) -> dict[int, str]:
    """The way each driver had moved when it joined."""
    signs: dict[int, int] = {}
    for _, sensor, sign in _signs(journal, span):
        signs.setdefault(sensor, sign)
    return {s: "up" if signs[s] > 0 else "down" for s in _drivers(journal, span) if signs.get(s)}


def _accepted(journal: Journal, span: range) -> dict[int, int]:
    return {sensor: alarm for alarm, sensor, sign in _signs(journal, span) if abs(sign) == ACCEPTED}


def _signs(journal: Journal, span: range) -> Iterator[tuple[int, int, int]]:
    """Each alarm's slot, with each of its drivers and that sensor's direction."""
    for alarm in (journal.alarms[k] for k in span):
        for sensor, sign in zip(
            journal.drivers.get(alarm, ()), journal.directions.get(alarm, ()), strict=False
        ):
            yield alarm, sensor, sign


def detection(journal: Journal, change_slot: int, lasts: int | None = None) -> Detection:
    early, last = bisect_left(journal.alarms, change_slot), lasts and change_slot + lasts - 1
    if early == len(journal.alarms) or (last and journal.alarms[early] > last):
        return Detection(change_slot, early, None, None, None, last)
    alarm = journal.alarms[early]
    return Detection(change_slot, early, alarm, alarm - change_slot + 1, journal.onsets[early], last)
