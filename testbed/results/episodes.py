"""Reading a list of alarms."""

from bisect import bisect_left
from collections.abc import Sequence

from testbed.core.roster import Roster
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
    for alarm in (journal.alarms[k] for k in span):
        for sensor, sign in zip(
            journal.drivers.get(alarm, ()), journal.directions.get(alarm, ()), strict=False
        ):
            signs.setdefault(sensor, sign)
    return {s: "up" if signs[s] > 0 else "down" for s in _drivers(journal, span) if signs.get(s)}


def detection(journal: Journal, change_slot: int) -> Detection:
    early = bisect_left(journal.alarms, change_slot)
    if early == len(journal.alarms):
        return Detection(change_slot, early, None, None, None)
    alarm = journal.alarms[early]
    return Detection(change_slot, early, alarm, alarm - change_slot + 1, journal.onsets[early])
