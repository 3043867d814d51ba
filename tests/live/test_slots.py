"""The rules for closing a slot, with no socket and no real clock."""

from math import inf, log

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from testbed.live.limits import IDLE_MESSAGES_PER_SECOND, SLOTS_AHEAD, Refusal
from testbed.live.server.clocks import Lockstep, WallClock
from testbed.live.server.detector import Detector
from testbed.live.server.event_clock import EventClock
from testbed.live.server.source import Claim, Kind
from testbed.live.server.timing import Timing
from testbed.scenario.build import build_network
from testbed.v1.fusion_pb2 import AttachRequest, Heartbeat
from tests.live.harness import CATCH_UP, batch, mark, motes, sample

# With no reset and a level out of reach, index 1 stays in force and the statistic is the plain sum.
SUMMING = {
    "threshold": 1000,
    "levels": [{"below": 900, "rate": 0.27}, {"below": 800, "rate": 0.1}],
    "reset": False,
}
NETWORK = build_network(motes(SUMMING))
IN_FORCE = 2
HEARTBEAT = AttachRequest(heartbeat=Heartbeat())


def llr(reading):
    return 0.5 * reading - 0.125


def silence(index):
    """From the table's ends and SciPy's normal law, not from the fusion center's own figure."""
    low, high = (
        (ends[0] + 0.125) / 0.5
        for ends in (NETWORK.scheme.table[index].low, NETWORK.scheme.table[index].high)
    )
    return log((norm.cdf(high - 0.5) - norm.cdf(low - 0.5)) / (norm.cdf(high) - norm.cdf(low)))


class Desk:
    def __init__(self, network=NETWORK, **timing):
        clock = EventClock if "grid" in timing else WallClock if "slot_ms" in timing else Lockstep
        self.open, self.detector, self.now = clock(network, Timing(**timing), 1), Detector(network), 0.0
        self.open.start_clock(0.0)

    def attach(self, *ids, kind=Kind.TABLE, **claim):
        return self.open.attach(Claim(f"holder of {ids}", np.array(ids), **claim), self.now, kind)

    def send(self, source, *requests):
        for request in requests:
            self.open.receive(source, AttachRequest.FromString(request.SerializeToString()), self.now)

    def at(self, now):
        """Close what is due by `now`, and return each slot's step of the statistic."""
        self.now, steps = now, []
        while self.open.due(now) <= now:
            before = self.detector.last
            self.detector.close(self.open.close(before.strategy, now))
            steps.append(self.detector.last.statistic - before.statistic)
        return steps


def test_lockstep_waits_for_every_sensor_and_every_watermark():
    desk = Desk()
    first = desk.attach(0, 1)
    desk.send(first, sample(0, 1, 9.0, IN_FORCE), mark(2))
    assert desk.at(1e6) == []
    assert "'mote-2'" in desk.open.waiting_for(desk.now)
    second = desk.attach(2)
    assert desk.at(2e6) == []
    assert "watermark of 'holder of (2,)'" in desk.open.waiting_for(desk.now)
    desk.send(second, mark(5))
    assert desk.at(2e6) == pytest.approx([llr(9) + 2 * silence(2), 3 * silence(2)])


def test_an_absent_sensor_and_a_missing_reading_add_nothing():
    desk = Desk(quorum=2)
    desk.send(desk.attach(0, 1), batch(1, slot=1, strategy=IN_FORCE, sensors=[0], values=[9.0], missing=[1]))
    assert desk.at(0) == pytest.approx([llr(9)])
    assert desk.detector.counts["absent"].tolist() == [0, 0, 1]
    assert desk.detector.journal().totals["missing"] == 1


def test_the_first_of_two_samples_counts():
    desk = Desk()
    source = desk.attach(0, 1, 2)
    again = batch(1, slot=1, strategy=IN_FORCE, sensors=[1, 0], values=[5.0, -50.0])
    desk.send(
        source, sample(0, 1, 9.0, IN_FORCE), sample(0, 1, 70.0, IN_FORCE), batch(slot=1, missing=[0]), again
    )
    assert desk.at(0) == pytest.approx([llr(9) + llr(5) + silence(2)])
    assert desk.open.counts["repeated"] == 3
    assert desk.detector.journal().totals["sent"] == 2


def test_a_repeat_is_taken_out_of_a_batch_with_its_backlog():
    desk = Desk(build_network(motes(CATCH_UP)))
    both = {"sensors": [0, 1], "values": [1, 2], "earlier_counts": [2, 1], "earlier_readings": [3, 4, 5]}
    desk.send(desk.attach(0, 1, 2), sample(0, 1, 9.0), batch(1, slot=1, **both))
    kept = desk.open.close(1, 0).batches[1]
    assert (kept.sensors, kept.values, kept.earlier_counts, kept.earlier_readings) == ([1], [2], [1], [5])


def test_a_sample_is_late_behind_its_watermark_or_a_closed_slot():
    desk = Desk()
    first, second = desk.attach(0), desk.attach(1, 2)
    desk.send(first, sample(0, 1, 9.0, IN_FORCE), mark(2), sample(0, 2, 50.0, IN_FORCE))
    desk.send(second, mark(1))
    desk.at(0)
    desk.send(second, sample(1, 1, 50.0, IN_FORCE), mark(2))
    assert desk.at(0) == pytest.approx([3 * silence(2)])
    assert desk.open.counts["late"] == 2


@settings(max_examples=25)
@given(st.permutations([(sensor, slot) for sensor in range(3) for slot in (1, 2, 3)]))
def test_order_does_not_matter(order):
    desk = Desk()
    source = desk.attach(0, 1, 2)
    desk.send(
        source, *(sample(sensor, slot, sensor + 3.0 * slot, IN_FORCE) for sensor, slot in order), mark(3)
    )
    assert desk.at(0) == pytest.approx([sum(llr(m + 3.0 * slot) for m in range(3)) for slot in (1, 2, 3)])


def test_a_stale_sample_counts_in_full_and_a_stale_silence_under_its_own_index():
    desk = Desk()
    stale, fresh = desk.attach(0, 1), desk.attach(2)
    desk.send(stale, sample(0, 1, 9.0, strategy=1), batch(slot=2, strategy=0), mark(3))
    desk.send(fresh, mark(3))
    assert silence(1) != pytest.approx(silence(2))
    assert desk.at(0) == pytest.approx([llr(9) + silence(1) + silence(2), silence(2), 3 * silence(2)])
    assert (desk.detector.counts["stale_samples"], desk.detector.counts["stale_silences"]) == (1, 3)


def test_lockstep_waits_out_its_patience_for_a_dropped_source():
    desk = Desk(patience=10)
    steady, shaky = desk.attach(0, 1), desk.attach(2)
    desk.send(steady, sample(0, 1, 9.0, IN_FORCE, watermark=1))
    desk.open.drop(shaky, 5)
    assert desk.at(14.9) == []
    assert desk.at(15) == pytest.approx([llr(9) + silence(2)])
    assert desk.open.absent(15).tolist() == [2]


def test_a_source_that_comes_back_sends_the_open_slot_again():
    desk = Desk()
    old = desk.attach(0, 1, 2, key="k")
    desk.send(old, sample(0, 1, 9.0, IN_FORCE))
    desk.send(desk.attach(0, 1, 2, key="k"), sample(0, 1, 9.0, IN_FORCE, watermark=1))
    assert desk.at(0) == pytest.approx([llr(9) + 2 * silence(2)])
    assert desk.open.gone == [old]
    assert not desk.open.counts["repeated"]


def test_only_the_holder_may_take_over():
    desk = Desk(patience=10)
    holder = desk.attach(0, 1, key="k", principal="alice")
    for claim in (
        {"principal": "alice"},
        {"principal": "alice", "key": "x"},
        {"principal": "bob", "key": "k"},
    ):
        with pytest.raises(Refusal, match="'mote-1' is held by"):
            desk.attach(1, 2, **claim)
    assert desk.open.ownership.free().tolist() == [2]
    desk.open.drop(holder, 0)
    with pytest.raises(Refusal):
        desk.attach(0, principal="bob")
    desk.now = 10
    desk.attach(0, principal="bob")


def test_a_source_that_finishes_leaves_after_its_last_slot():
    desk = Desk()
    short, long = desk.attach(0), desk.attach(1, 2)
    desk.send(short, sample(0, 2, 9.0, IN_FORCE))
    desk.open.finish(short)
    desk.send(long, sample(1, 1, 9.0, IN_FORCE, watermark=3))
    assert desk.at(0) == pytest.approx([llr(9) + 2 * silence(2)] * 2 + [2 * silence(2)])


def test_the_next_sources_wait_for_a_quorum_again():
    desk = Desk()
    first = desk.attach(0, 1, 2)
    desk.send(first, mark(1))
    desk.at(0)
    desk.open.finish(first)
    desk.send(desk.attach(0), mark(2))
    assert desk.open.due(0) == inf


def test_simulated_sensors_do_not_move_time_on_alone():
    desk = Desk(quorum=1)
    desk.send(desk.attach(0, 1, kind=Kind.SIMULATED), mark(1))
    assert desk.open.due(0) == inf


def test_on_the_wall_clock_silence_counts_only_from_a_live_source():
    desk = Desk(slot_ms=1000, heartbeat=1)
    loud, quiet = desk.attach(0), desk.attach(1)
    steps = []
    for second in range(1, 8):
        desk.send(loud, sample(0, 0, 9.0, IN_FORCE))
        if second == 6:
            desk.send(quiet, HEARTBEAT)
        assert desk.at(second - 0.01) == []
        steps += desk.at(second)
    joined, alive, dead = 0, silence(2), 0
    assert np.subtract(steps, llr(9)) == pytest.approx(
        [joined, alive, alive, dead, dead, alive, alive], abs=1e-6
    )
    assert desk.open.counts["heartbeats"] == 1
    assert desk.detector.counts["absent"].tolist() == [0, 3, 7]


def test_on_the_wall_clock_a_sample_after_the_deadline_is_late_and_a_stall_makes_up_no_slots():
    desk = Desk(slot_ms=100)
    source = desk.attach(0, 1, 2)
    assert len(desk.at(5.0)) == 1
    desk.send(source, sample(0, 1, 50.0, IN_FORCE), sample(1, 2, 9.0, IN_FORCE))
    assert desk.at(5.1) == pytest.approx([llr(9) + 2 * silence(2)])
    assert desk.open.counts["late"] == 1


def test_a_steady_trickle_of_heartbeats_is_no_flood_but_a_rush_is():
    desk = Desk()
    source = desk.attach(0)
    for _ in range(5 * IDLE_MESSAGES_PER_SECOND):
        desk.now += 1.01 / IDLE_MESSAGES_PER_SECOND
        desk.send(source, HEARTBEAT)
    desk.send(source, *[HEARTBEAT] * (2 * IDLE_MESSAGES_PER_SECOND - 5))
    with pytest.raises(Refusal, match="nothing new"):
        desk.send(source, *[HEARTBEAT] * 10)


def test_what_waits_for_open_slots_is_bounded():
    desk = Desk()
    source = desk.attach(0, 1, 2)
    with pytest.raises(Refusal, match="waiting for their slots"):
        desk.send(source, *(sample(m, slot, 1.0) for slot in range(1, SLOTS_AHEAD) for m in range(3)))
