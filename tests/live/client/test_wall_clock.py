"""Keeping up with the wall clock."""

import time

import numpy as np

import testbed
from testbed.live.client import keeping_up
from testbed.live.client.connection import Connection
from testbed.live.client.keeping_up import KeepingUp
from testbed.tables.chunk import Chunk
from tests.live.harness import eventually, status_of


def chunks(count, rows, pause, ended):
    for at in range(count):
        time.sleep(pause)
        yield Chunk(1 + at * rows, np.zeros((rows, 1)), None, None)
    ended.append(True)


def staleness_after_an_outage(count, rows, pause):
    ended, stale = [], []

    def play(chunk, row, is_stale):
        if not stale:
            eventually(lambda: ended)
            time.sleep(0.05)
        stale.append(is_stale)

    KeepingUp(0.02, play).run(chunks(count, rows, pause, ended))
    return stale[1:]


def test_after_an_outage_a_live_pipe_goes_on_from_its_newest_row(monkeypatch):
    monkeypatch.setattr(keeping_up, "STALE_SECONDS", 0)
    assert staleness_after_an_outage(8, 1, 0.02) == [True] * 6 + [False]


def test_a_file_poured_into_a_pipe_loses_no_row(monkeypatch):
    monkeypatch.setattr(keeping_up, "STALE_SECONDS", 0)
    assert staleness_after_an_outage(8, 5000, 0) == [False] * 39_999


def test_a_reading_that_could_not_arrive_in_time_takes_the_next_slot(serve, monkeypatch):
    monkeypatch.setattr(Connection, "compare_clocks", lambda _: (0, 0.3))
    address = serve(slot_ms=500).address
    with testbed.SensorClient(address) as client:
        first = client.send([0, 0, 0]).slot
        time.sleep(0.25)
        assert client.send([30, 30, 30]).slot >= first + 2
        assert status_of(address).totals.missing >= 3
