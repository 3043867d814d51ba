import numpy as np

from testbed.recordings.scoring import Event, Scorer


def scored(alarms, leg=7):
    labels = np.zeros(300, bool)
    labels[100:120] = labels[200:210] = labels[290:] = True
    scorer = Scorer(sensors=4)
    for start in range(0, 300, leg):
        part = labels[start : start + leg]
        scorer.add(part, np.where(part, 4, 1))
    return scorer.score(alarms, gap=20)


def test_delays_misses_and_false_alarms():
    score = scored([10, 15, 60, 105, 300])
    assert score.events == [
        Event(101, 120, 105, 5, True),
        Event(201, 210, None, None),
        Event(291, 300, 300, 10, True),
    ]
    assert (score.missed, score.false_alarms, score.false_episodes) == (1, 3, 2)
    assert (score.quiet_send_rate, score.sent) == (0.25, 260 + 4 * 40)


def test_an_alarm_just_before_an_event_is_false_and_its_tail_is_not():
    score = scored([99, 110, 125, 140, 155, 180])
    assert (score.events[0].delay, score.false_alarms, score.false_episodes) == (10, 2, 2)


def test_an_alarm_soon_after_a_short_event_finds_it():
    assert scored([229]).events[1].delay == 29
    assert scored([230]).events[1].delay is None


def test_a_flood_shows_and_the_events_that_it_runs_over_begin_no_episode():
    score = scored(list(range(105, 301, 5)))
    assert [event.own_episode for event in score.events] == [True, False, False]
    # Rows 1-100, 140-200 and 230-290 are quiet, and the flood covers the last two stretches.
    assert (score.missed, score.false_alarms, score.flood) == (0, 0, 122 / 222)
    assert (scored([]).flood, scored([10, 15, 99, 110]).flood) == (0, 8 / 222)
