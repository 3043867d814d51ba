"""Who may call what: tokens, operators, the limits on open calls, and a log of those turned away."""

import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import unquote

import grpc
from grpc_health.v1 import health

from testbed.live import limits
from testbed.live.limits import Refusal
from testbed.live.security import Tokens, digest
from testbed.live.server.session import Context

log = logging.getLogger(__name__)

LINES_A_MINUTE = 60
"""Of refusals. Anyone who can reach the port can cause one, and must not be able to fill the disk."""


class Gate(grpc.aio.ServerInterceptor):
    """As an interceptor, it turns away every call without a good token, but for health checks."""

    def __init__(self, tokens: Tokens, asks_for_certificates: bool, counts: Counter[str]) -> None:
        self._tokens, self._counts = tokens, counts
        self._asks = bool(tokens or tokens.operators or asks_for_certificates)
        self._streams = 0
        self._minute, self._lines = 0, 0

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        is_open = details.method.startswith("/grpc.health.v1.Health/")
        if is_open or self._tokens.identify(_authorization(details.invocation_metadata)) is not None:
            return await continuation(details)
        return grpc.stream_stream_rpc_method_handler(self._turn_away)

    def principal(self, context: Context) -> str:
        """Stands for the caller's token and certificate. Callers with neither are all one."""
        token = self._tokens.identify(_authorization(context.invocation_metadata()))
        certificate = b"".join(context.auth_context().get("x509_pem_cert", ()))
        return digest(f"{token}".encode() + certificate)

    def check_operator(self, context: Context) -> None:
        operators = self._tokens.operators
        if self._asks and not (
            operators and operators.identify(_authorization(context.invocation_metadata()))
        ):
            cure = "Give one from the server's" if operators else "The server has none: start it with an"
            refusal = Refusal(
                "PERMISSION_DENIED", f"That needs an operator's token. {cure} --operator-token-file."
            )
            self._counts["unauthorized"] += 1
            self.note(context, refusal)
            raise refusal

    @asynccontextmanager
    async def stream(self, context: Context) -> AsyncIterator[None]:
        """Only calls that last are limited, so that a full server can still be checked and operated."""
        if self._streams >= limits.OPEN_CALLS:
            refusal = Refusal("RESOURCE_EXHAUSTED", f"{limits.OPEN_CALLS:,} streams are open. Use gateways.")
            self.note(context, refusal)
            raise refusal
        self._streams += 1
        try:
            yield
        finally:
            self._streams -= 1

    def note(self, context: Context, refusal: Refusal, name: str = "") -> None:
        if (minute := int(time.monotonic() // 60)) != self._minute:
            self._minute, self._lines = minute, 0
        self._lines += 1
        if self._lines <= LINES_A_MINUTE:
            who, peer = repr(name) if name else "A call", unquote(context.peer()).partition(":")[2]
            more = " Further refusals in this minute are only counted." * (self._lines == LINES_A_MINUTE)
            log.warning("%s from %s refused, %s: %s%s", who, peer, refusal.code, refusal, more)

    async def _turn_away(self, _: object, context: Context) -> None:
        cure = "Send the server's as `authorization: Bearer TOKEN`."
        refusal = Refusal("UNAUTHENTICATED", f"The token is missing or wrong. {cure}")
        self._counts["unauthorized"] += 1
        self.note(context, refusal)
        await context.abort(grpc.StatusCode.UNAUTHENTICATED, str(refusal))


class HealthChecks(health.aio.HealthServicer):  # type: ignore[misc]
    """Its watchers need no token, so they have a limit of their own and cannot crowd the sensors out."""

    _watchers = 0

    async def Watch(self, request: Any, context: Context) -> None:
        if self._watchers >= limits.HEALTH_WATCHERS:
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "Too many are watching. Call Check.")
        self._watchers += 1
        try:
            await super().Watch(request, context)
        finally:
            self._watchers -= 1


def _authorization(metadata: Iterable[Any] | None) -> str:
    return next((str(value) for key, value in metadata or () if key == "authorization"), "")
