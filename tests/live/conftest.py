from contextlib import ExitStack

import pytest

import testbed
from tests.live.harness import ANY_PORT, Peer, Receiver, motes


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("TESTBED_TOKEN", raising=False)


@pytest.fixture(autouse=True)
def _no_peer_left():
    yield
    while Peer.open:
        Peer.open.pop().break_off()


@pytest.fixture
def serve():
    """Start servers in this process, which stop when the test ends."""
    with ExitStack() as stack:
        yield lambda scenario=None, **options: stack.enter_context(
            testbed.serve(scenario or motes(), **{"listen": ANY_PORT} | options)
        )


@pytest.fixture
def receiver():
    with Receiver() as receiving:
        yield receiving
