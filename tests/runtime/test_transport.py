import secrets
import socket
import threading
import time

import numpy as np
import pytest

from testbed.results.histogram import Histogram
from testbed.runtime.roles.packets import Inbox
from testbed.runtime.roles.transport import InProcessTransport, Port, SocketTransport, clock_offsets
from testbed.scenario.build import build_sensors
from testbed.v1.messages_pb2 import SampleBatch
from tests.runtime.networks import motes

SECRET = secrets.token_bytes(32)


def port(answer):
    return Port("127.0.0.1", SECRET, answer, lambda: None)


def test_answers_keep_their_order_and_their_line_at_any_size():
    lines = SocketTransport([port(lambda ask, n=n: ask * n).address for n in (0, 1, 3_000_000)], SECRET)
    lines.send(b"a")
    lines.send(b"bc")
    for ask in (b"a", b"bc"):
        assert dict(lines.receive()) == {0: b"", 1: ask, 2: ask * 3_000_000}
    lines.close()


def test_a_port_serves_only_the_one_who_knows_the_secret():
    address = port(bytes.upper).address
    with socket.create_connection(address) as stranger:
        stranger.sendall(bytes(32))
        assert stranger.recv(1) == b""
    lines = SocketTransport([address], SECRET)
    lines.send(b"a")
    assert dict(lines.receive()) == {0: b"A"}
    lines.close()


def test_an_error_in_answering_is_kept_and_ends_the_line():
    failing = port(lambda _: 1 / 0)
    lines = SocketTransport([failing.address], SECRET)
    lines.send(b"a")
    with pytest.raises(ConnectionError):
        list(lines.receive())
    assert isinstance(failing.error, ZeroDivisionError)


def test_hanging_up_wakes_a_blocked_receive():
    lines = SocketTransport([port(bytes.upper).address], SECRET)
    threading.Timer(0.05, lines.close).start()
    with pytest.raises(ConnectionError):
        list(lines.receive())


class Clock:
    """Our clock. Each message takes 1 ms, and the far clock is an hour behind."""

    now, offset = 10**18, -3600 * 10**9

    def far_end(self, request):
        self.now += 10**6
        there = self.now + self.offset
        self.now += 10**6
        if not request:
            return there.to_bytes(8, "little")
        return SampleBatch(slot=1, sensors=[0, 2], values=[0.1, 0.2], sent_at_ns=there).SerializeToString()


def test_latency_allows_for_another_nodes_clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "time_ns", lambda: clock.now)
    lines = InProcessTransport([clock.far_end])
    assert clock_offsets(lines) == {0: clock.offset}
    inbox = Inbox(build_sensors(motes()), senders=1)
    inbox.remote = {0}
    inbox.synchronize(lines)
    lines.send(b"tick")
    inbox.take(lines, np.array([0]))
    assert inbox.latencies.sum() == 2
    assert Histogram(inbox.latencies[0]).quantile(0.5) == pytest.approx(1.0, rel=0.02)
