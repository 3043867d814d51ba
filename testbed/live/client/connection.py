"""A client's way to the server: channels, retries with back-off, and gRPC's errors as ours."""

import logging
import random
import threading
import time
from collections.abc import Callable
from math import inf
from typing import TypeVar

import grpc

from testbed.errors import InputError, RunError, TestbedError
from testbed.live.client.stream import Stream, Traffic
from testbed.live.description import Description
from testbed.live.security import Address, Security, client_credentials, read_tokens
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.fusion_pb2_grpc import FusionServiceStub

log = logging.getLogger(__name__)

Value = TypeVar("Value")
Code = grpc.StatusCode

FIRST_CONTACT_SECONDS = 15.0
RETRY_SECONDS = 120.0
CALL_SECONDS = 30.0
PING_SECONDS, PING_ANSWER_SECONDS = 20, 30
"""A frozen server is noticed within their sum."""
_REMINDER_SECONDS = 60.0
_FIRST_PAUSE, LONGEST_PAUSE = 0.05, 2.0

_ATTACH = "/testbed.v1.FusionService/Attach"
_PASSING = (Code.UNAVAILABLE, Code.CANCELLED, Code.UNKNOWN, Code.INTERNAL, Code.DEADLINE_EXCEEDED)
_CALLERS_FAULT = (
    Code.NOT_FOUND,
    Code.ALREADY_EXISTS,
    Code.INVALID_ARGUMENT,
    Code.FAILED_PRECONDITION,
    Code.PERMISSION_DENIED,
)
_HANGING_UP = ("socket closed", "connection reset", "broken pipe")


class Connection:
    """`retry_seconds` is how long to keep trying. None is a short time at first, and longer once in touch."""

    def __init__(self, to: str, security: Security | None = None, retry_seconds: float | None = None) -> None:
        if retry_seconds is not None and not retry_seconds >= 0:
            raise InputError(f"--retry-seconds must be 0 or more, not {retry_seconds}.")
        security = security or Security()
        self.address = Address.parse(to, "--to")
        self.metadata = tuple(("authorization", f"Bearer {token}") for token in read_tokens(security)[:1])
        if self.metadata and not (security.uses_tls or self.address.is_loopback or security.insecure):
            raise InputError(
                f"The token would travel to {to} unencrypted. Give --tls or --tls-ca, or --insecure."
            )
        self.closing = threading.Event()
        self.traffic = Traffic()
        self._security, self._credentials = security, client_credentials(security)
        self._retry_seconds, self._in_touch = retry_seconds, False
        self._open_channel()

    def close(self) -> None:
        self.closing.set()
        self._channel.close()

    def never_give_up(self) -> None:
        """Unless the caller has set a limit."""
        if self._retry_seconds is None:
            self._retry_seconds = inf

    def give_up_soon(self) -> None:
        self._retry_seconds = 0

    def persist(self, attempt: Callable[[], Value]) -> Value:
        """Make a call until it works, pausing longer each time, and at random so that clients spread out."""
        patience = self._retry_seconds
        if patience is None:
            patience = RETRY_SECONDS if self._in_touch else FIRST_CONTACT_SECONDS
        give_up_at, pause, warn_at = time.monotonic() + patience, _FIRST_PAUSE, -inf
        while not self.closing.is_set():
            try:
                value = attempt()
            except grpc.RpcError as error:
                if not self.will_pass(error) or (left := give_up_at - time.monotonic()) <= 0:
                    raise self.explain(error) from None
                if time.monotonic() > warn_at:
                    warn_at = time.monotonic() + _REMINDER_SECONDS
                    limit = f" for up to {left:.0f} s" if left < inf else ""
                    log.warning("%s Trying again%s.", self.explain(error), limit)
            else:
                self._in_touch = True
                return value
            if not self.closing.wait(min(left, pause * random.uniform(0.5, 1))):
                self._open_channel()  # The old one is only let go: another thread may have a call on it.
            pause = min(2 * pause, LONGEST_PAUSE)
        raise RunError("The client is closed. Make a new one.")

    def will_pass(self, error: grpc.RpcError) -> bool:
        return error.code() in _PASSING and (self._in_touch or not _is_about_tls(error))

    def explain(self, error: grpc.RpcError) -> TestbedError:
        code, details = error.code(), f"{error.details() or '':.600}"
        if code is Code.UNAUTHENTICATED:
            return InputError(
                f"{self.address} wants another token. Give its with --token-file or TESTBED_TOKEN."
            )
        if code in _CALLERS_FAULT:
            return InputError(f"{self.address}: {details}")
        if code not in _PASSING:
            return RunError(f"{self.address} ended the call with {code.name}: {details}")
        cause = details.rpartition("last error: ")[2]
        return RunError(f"Cannot reach {self.address} ({cause}). {self._cure(error)}")

    def describe(self, with_scenario: bool) -> Description:
        request = wire.DescribeRequest(with_scenario=with_scenario)
        return self.persist(
            lambda: Description.from_messages(self.stub.Describe(request, CALL_SECONDS, self.metadata))
        )

    def compare_clocks(self) -> tuple[int, float]:
        """How many nanoseconds the server's clock is ahead of ours, and a round trip in seconds.

        The first is 0 unless the round trip proves that the clocks differ.
        """
        self.status(brief=True)  # The first call also pays for connecting, which would blur the measure.
        before, theirs, after = self.persist(lambda: (time.time_ns(), self._status().now_ns, time.time_ns()))
        return 0 if before <= theirs <= after else theirs - (before + after) // 2, (after - before) / 1e9

    def status(self, brief: bool = False) -> wire.GetStatusResponse:
        return self.persist(lambda: self._status(brief))

    def meters(self, first_sensor: int) -> wire.GetMetersResponse:
        request = wire.GetMetersRequest(first_sensor=first_sensor, brief=True)
        return self.persist(lambda: self.stub.GetMeters(request, CALL_SECONDS, self.metadata))

    def past_alarms(self, after_slot: int) -> list[wire.Alarm]:
        request = wire.WatchAlarmsRequest(after_slot=after_slot, past_only=True)
        return self.persist(lambda: [r.alarm for r in self.stub.WatchAlarms(request, metadata=self.metadata)])

    def attach(
        self, hello: Callable[[], wire.Hello], stirred: threading.Event
    ) -> tuple[Stream, wire.Welcome]:
        """`hello` is asked anew for each attempt, because a reload may have come between."""

        def attempt() -> tuple[Stream, wire.Welcome]:
            request = wire.AttachRequest(hello=hello())
            call: grpc.StreamStreamMultiCallable[bytes, wire.AttachResponse]
            call = self._channel.stream_stream(_ATTACH, response_deserializer=wire.AttachResponse.FromString)
            stream = Stream(lambda requests: call(requests, metadata=self.metadata), self.traffic, stirred)
            stream.send(request.SerializeToString())
            if response := stream.receive(CALL_SECONDS):
                return stream, response.welcome
            stream.cancel()
            raise stream.error or RunError(
                f"{self.address} sent no Welcome. Check that it is `testbed serve`."
            )

        return self.persist(attempt)

    def _status(self, brief: bool = True) -> wire.GetStatusResponse:
        return self.stub.GetStatus(wire.GetStatusRequest(brief=brief), CALL_SECONDS, self.metadata)

    def _cure(self, error: grpc.RpcError) -> str:
        if self._in_touch:
            return "Check that `testbed serve` still runs there."
        # A server that turns a client's certificate down says nothing: it hangs up after the handshake.
        if self._credentials and _mentions(error, *_HANGING_UP, "certificate_required", "unknown_ca"):
            if self._security.tls_cert:
                return (
                    "It seems to refuse this client certificate. Give a --tls-cert that its authority signed."
                )
            return "It seems to want a client certificate. Give --tls-cert and --tls-key."
        if _is_about_tls(error):
            return (
                "Check that the server uses TLS, and that --tls-ca signed its certificate for this host name."
            )
        return "Check that `testbed serve` runs there, and that both ends use TLS or neither."

    def _open_channel(self) -> None:
        options = [
            ("grpc.keepalive_time_ms", PING_SECONDS * 1000),
            ("grpc.keepalive_timeout_ms", PING_ANSWER_SECONDS * 1000),
            # gRPC times a ping out by this one, a minute by default, whatever the line above says.
            ("grpc.http2.ping_timeout_ms", PING_ANSWER_SECONDS * 1000),
            ("grpc.http2.max_pings_without_data", 0),
            # Probing the bandwidth costs a ping and its answer for nearly every small message.
            ("grpc.http2.bdp_probe", 0),
            # A shared connection would bring its own back-off to a new channel.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_http_proxy", int(not self.address.is_loopback)),
        ]
        if self._credentials:
            self._channel = grpc.secure_channel(str(self.address), self._credentials, options)
        else:
            self._channel = grpc.insecure_channel(str(self.address), options)
        self.stub = FusionServiceStub(self._channel)


def _is_about_tls(error: grpc.RpcError) -> bool:
    return _mentions(error, "ssl", "tls", "certificate")


def _mentions(error: grpc.RpcError, *words: str) -> bool:
    return any(word in (error.details() or "").casefold() for word in words)
