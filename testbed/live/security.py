"""Addresses, certificates and tokens, for both ends. Secrets come from files or the environment."""

import hashlib
import hmac
import ipaddress
import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import grpc

from testbed.errors import InputError

TOKEN_VARIABLE = "TESTBED_TOKEN"

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str) -> "Address":
        host, _, port = text.rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        host = host[1:-1] if bracketed else host
        is_host = host and all(c.isalnum() or c in "._-" + ":%" * bracketed for c in host)
        if not (is_host and text.isascii() and port.isdecimal() and len(port) < 6 and int(port) < 2**16):
            raise InputError(f"{flag} {text!r:.80} is not HOST:PORT. Write it like 127.0.0.1:50051.")
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Judged by its spelling alone: any other name may lead anywhere."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.casefold() == "localhost"


@dataclass(frozen=True, kw_only=True)
class Security:
    """How one end of a connection proves who it is, and whom it trusts. Files are PEM.

    A token is read from `token_file`, or else from the environment variable TESTBED_TOKEN.
    """

    tls_cert: File | None = None
    """This end's certificate chain. It turns TLS on."""
    tls_key: File | None = None
    tls_ca: File | None = None
    """Who signs the other end's certificate. A server given this demands one of every client."""
    tls: bool = False
    """For a client: use TLS even with no file given, and trust the public authorities."""
    token_file: File | None = None
    """A server accepts the token on any line; a client sends that on the first."""
    operator_token_file: File | None = None
    """For a server: the tokens, one a line, that may also acknowledge incidents and reload."""
    insecure: bool = False
    """Allow, beyond loopback, an unprotected server, or a token sent without TLS."""

    def __post_init__(self) -> None:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise InputError("--tls-cert and --tls-key go together. Give both.")

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.tls_cert or self.tls_ca)


def read_tokens(security: Security) -> list[str]:
    """An empty file or variable is an error, because it would turn the check off unnoticed."""
    if security.token_file:
        return _tokens_in_file("--token-file", security.token_file)
    return _tokens_in(TOKEN_VARIABLE, os.environ[TOKEN_VARIABLE]) if TOKEN_VARIABLE in os.environ else []


def _tokens_in_file(flag: str, path: File) -> list[str]:
    return _tokens_in(f"{flag} {path}", _read(flag, path).decode("utf-8-sig", "replace"))


def _tokens_in(origin: str, text: str) -> list[str]:
    tokens = [line.strip() for line in text.splitlines() if line.strip()]
    if not tokens or not all(
        token.isascii() and token.isprintable() and len(token) <= 4096 for token in tokens
    ):
        raise InputError(f"{origin}: a token must be one line of printable ASCII. Put one there.")
    return tokens


def digest(secret: str | bytes) -> str:
    return hashlib.sha256(secret.encode() if isinstance(secret, str) else secret).hexdigest()


class Tokens:
    """The tokens that a server accepts. With none for sensors, it lets everyone in."""

    def __init__(self, tokens: Sequence[str], operators: Sequence[str] = ()) -> None:
        self._digests = [digest(token) for token in (*tokens, *operators)] if tokens else []
        self.operators = Tokens(operators) if operators else None

    @classmethod
    def of_server(cls, security: Security) -> "Tokens":
        tokens, file = read_tokens(security), security.operator_token_file
        operators = _tokens_in_file("--operator-token-file", file) if file else []
        if set(tokens) & set(operators):
            raise InputError(
                f"--operator-token-file {file} has a token that sensors use too, from --token-file or "
                f"{TOKEN_VARIABLE}. Give operators their own."
            )
        return cls(tokens, operators)

    def __bool__(self) -> bool:
        return bool(self._digests)

    def identify(self, authorization: str) -> str | None:
        """A digest of the header's token if it is accepted, and otherwise None."""
        if not self._digests:
            return ""
        kind, _, token = authorization.partition(" ")
        given = digest(token.strip())
        matches = [hmac.compare_digest(given, known) for known in self._digests]
        return given if kind.casefold() == "bearer" and any(matches) else None


def server_credentials(security: Security) -> grpc.ServerCredentials | None:
    if not security.uses_tls:
        return None
    authority, key, chain = _pem_files(security)
    if not key or not chain:
        raise InputError("A server needs a certificate of its own for TLS. Give --tls-cert and --tls-key.")
    return grpc.ssl_server_credentials([(key, chain)], authority, require_client_auth=bool(authority))


def client_credentials(security: Security) -> grpc.ChannelCredentials | None:
    return grpc.ssl_channel_credentials(*_pem_files(security)) if security.uses_tls else None


def check_exposure(address: Address, security: Security, tokens: Tokens) -> None:
    """Beyond loopback a server must both encrypt and know its clients, unless told not to."""
    is_protected = security.tls_cert and (tokens or security.tls_ca)
    if not (address.is_loopback or is_protected or security.insecure):
        raise InputError(
            f"--listen {address} would let anyone on the network read and raise alarms. Give --tls-cert and "
            f"--tls-key, with --token-file, {TOKEN_VARIABLE} or --tls-ca; or else --insecure."
        )


def _pem_files(security: Security) -> tuple[bytes | None, bytes | None, bytes | None]:
    """The authority, key and chain. gRPC would take bad ones, and fail later without saying why."""
    flags = {"--tls-ca": security.tls_ca, "--tls-key": security.tls_key, "--tls-cert": security.tls_cert}
    authority, key, chain = (_read(flag, path) if path else None for flag, path in flags.items())
    trial = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if security.tls_ca:
            trial.load_verify_locations(security.tls_ca)
    except OSError:
        raise InputError(f"--tls-ca {security.tls_ca}: it holds no certificate. Give a PEM file.") from None
    try:
        if security.tls_cert:
            trial.load_cert_chain(security.tls_cert, security.tls_key, password="")
    except OSError:
        raise InputError(
            f"--tls-cert {security.tls_cert} and --tls-key {security.tls_key} are not a certificate and its "
            "key. Give a matching pair of PEM files, without a passphrase."
        ) from None
    return authority, key, chain


def _read(flag: str, path: File) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(2**22)
    except OSError as error:
        raise InputError(f"{flag} {path}: cannot read it ({error.strerror}). Check the path.") from None
