"""TLS, tokens, and where the server agrees to listen. Everything here binds loopback only."""

import socket

import grpc
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

import testbed
from testbed import Security
from testbed.live.security import Address, Tokens, check_exposure
from tests.live.harness import Peer, alarms_of, channel_to, eventually, motes, status_of


def bearer(token):
    return [("authorization", f"Bearer {token}")]


def identity(folder, name, authority):
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
    issued.private_key_pem.write_to_path(folder / f"{name}.key")
    return {"tls_cert": folder / f"{name}.pem", "tls_key": folder / f"{name}.key"}


@pytest.fixture
def pki(tmp_path):
    """The files of a server and a client with one authority, and of a stranger with another."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    files = {name: identity(tmp_path, name, authority) for name in ("server", "client")}
    return files | {"stranger": identity(tmp_path, "stranger", trustme.CA()), "ca": tmp_path / "ca.pem"}


@pytest.fixture
def token_file(tmp_path):
    (path := tmp_path / "tokens").write_text("alice-token\n\nbob-token\n")
    return path


def first_slot(address, **security):
    with testbed.SensorClient(address, security=Security(**security), retry_seconds=0) as client:
        return client.send([0, 0, 0]).slot


def test_tls_with_a_token(serve, pki, token_file):
    address = serve(security=Security(**pki["server"], token_file=token_file)).address
    with pytest.raises(testbed.InputError, match="token"):
        first_slot(address, tls_ca=pki["ca"])
    with pytest.raises(testbed.RunError, match="both ends use TLS"):
        first_slot(address, token_file=token_file)
    with pytest.raises(testbed.RunError, match="`tls_ca` signed"):
        first_slot(address, tls=True, token_file=token_file)
    assert first_slot(address, tls_ca=pki["ca"], token_file=token_file) == 1


def test_mutual_tls_admits_only_its_authoritys_clients(serve, pki):
    address = serve(security=Security(**pki["server"], tls_ca=pki["ca"])).address
    for own in ({}, pki["stranger"]):
        with pytest.raises(testbed.RunError, match="Cannot reach"):
            first_slot(address, tls_ca=pki["ca"], **own)
    assert first_slot(address, tls_ca=pki["ca"], **pki["client"]) == 1


def test_every_call_but_health_needs_the_token(serve, monkeypatch):
    monkeypatch.setenv("TESTBED_TOKEN", "s3cret")
    address = serve().address
    with channel_to(address) as channel:
        assert health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status == 1
        for call in (
            lambda: status_of(address),
            lambda: status_of(address, metadata=bearer("s3cre")),
            lambda: status_of(address, metadata=[("authorization", "s3cret")]),
            lambda: alarms_of(address),
            lambda: Peer(address, "mote").welcomed(),
            ProtoReflectionDescriptorDatabase(channel).get_services,
        ):
            with pytest.raises(grpc.RpcError) as refused:
                call()
            assert refused.value.code().name == "UNAUTHENTICATED"
    assert first_slot(address) == 1


def test_dropped_sensors_are_kept_for_their_own_token_across_a_restart(serve, token_file, tmp_path):
    options = {"security": Security(token_file=token_file), "patience": 100, "state": tmp_path / "state"}
    server = serve(**options)
    Peer(server.address, "mote", metadata=bearer("alice-token")).welcomed().break_off()
    eventually(lambda: status_of(server.address, metadata=bearer("bob-token")).totals.dropped)
    server.stop()
    assert b"alice-token" not in (tmp_path / "state" / "state.sqlite").read_bytes()
    address = serve(**options).address
    assert Peer(address, "mote", metadata=bearer("bob-token")).error().code().name == "ALREADY_EXISTS"
    assert Peer(address, "mote", metadata=bearer("alice-token")).welcomed().welcome.next_slot == 1


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "localhost.example"])
def test_beyond_loopback_takes_tls_and_authentication_or_the_flag(pki, host):
    """Only the check is called, so nothing is bound or looked up."""
    address, token = Address.parse(f"{host}:1", "--listen"), Tokens(["t"])
    for security, tokens in (
        (Security(), Tokens([])),
        (Security(), token),
        (Security(**pki["server"]), Tokens([])),
    ):
        with pytest.raises(testbed.InputError, match="`insecure=True`"):
            check_exposure(address, security, tokens)
    check_exposure(address, Security(**pki["server"]), token)
    check_exposure(address, Security(**pki["server"], tls_ca=pki["ca"]), Tokens([]))
    check_exposure(address, Security(insecure=True), Tokens([]))


def test_the_command_refuses_to_listen_unprotected(cli):
    assert "--insecure" in cli("serve", "paper", "--listen", "0.0.0.0:0", code=2, timeout=120).stderr


def test_a_token_does_not_leave_the_machine_in_the_clear(token_file, monkeypatch):
    monkeypatch.setattr(Address, "is_loopback", False)
    with pytest.raises(testbed.InputError, match="unencrypted"):
        testbed.SensorClient("127.0.0.1:0", security=Security(token_file=token_file))


def test_bad_settings_are_named(serve, pki, tmp_path):
    (tmp_path / "empty").write_text("\n")
    taken = serve().address
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as sharing:
        for options, words in (
            ({"listen": taken}, "in use"),
            ({"listen": f"127.0.0.1:{sharing.getsockname()[1]}"}, "in use"),
            ({"listen": "127.0.0.1:65536"}, "HOST:PORT"),
            ({"metrics": taken}, "`metrics`"),
            ({"metrics": "0.0.0.0:0"}, "plain HTTP"),
            ({"security": Security(token_file=tmp_path / "empty")}, "a token must be"),
            ({"security": Security(token_file=tmp_path / "none")}, "cannot read"),
            ({"security": Security(tls_ca=pki["ca"])}, "`tls_cert`"),
            ({"security": Security(**pki["server"], tls_ca=tmp_path / "empty")}, "no certificate"),
            (
                {"security": Security(**pki["server"] | {"tls_key": pki["client"]["tls_key"]})},
                "matching pair",
            ),
            ({"state": tmp_path / "empty"}, "cannot write"),
            ({"slot_ms": 0}, "`slot_ms`"),
            ({"patience": float("nan")}, "`patience`"),
            ({"quorum": 4}, "`quorum`"),
            ({"simulate": ["pump"]}, "`simulate`"),
            ({"simulate": ["mote"]}, "no real sensor"),
            ({"actors": 2}, "`simulate`"),
        ):
            with pytest.raises(testbed.InputError, match=words):
                serve(motes(), **options)
