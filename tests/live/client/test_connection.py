"""What a client makes of a server that it cannot talk to."""

import signal

import pytest
import trustme

import testbed
from testbed.live.client import connection
from tests.live.harness import server_process
from tests.live.test_security import identity


def test_a_missing_or_foreign_client_certificate_is_named(serve, tmp_path):
    (authority := trustme.CA()).cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    address = serve(security=testbed.Security(**identity(tmp_path, "server", authority), tls_ca=ca)).address
    for own, words in (
        ({}, "want a client certificate"),
        (identity(tmp_path, "stranger", trustme.CA()), "refuse this client certificate"),
    ):
        with pytest.raises(testbed.RunError, match=words):
            testbed.SensorClient(address, security=testbed.Security(tls_ca=ca, **own), retry_seconds=0)


def test_a_frozen_server_is_noticed_by_our_ping_timeout(monkeypatch):
    """Left to gRPC's own timeout of a minute, the stream would outlast the wait here."""
    monkeypatch.setattr(connection, "PING_SECONDS", 1)
    monkeypatch.setattr(connection, "PING_ANSWER_SECONDS", 2)
    with (
        server_process("paper", "--slot-ms", 100) as server,
        testbed.SensorClient(server.address, retry_seconds=0) as client,
    ):
        stream = client._session._stream
        server.send_signal(signal.SIGSTOP)
        stream._reader.join(45)
        server.kill()
        assert "ping timeout" in stream.error.details()
