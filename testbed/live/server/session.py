"""One Attach stream, from Hello to its end."""

import asyncio
import logging
import time
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from testbed.live import limits
from testbed.live.limits import Refusal
from testbed.live.ranges import claimed, named
from testbed.live.security import digest
from testbed.live.server.hub import Hub
from testbed.live.server.reloading import Reloader
from testbed.live.server.source import Claim, Kind, Traffic
from testbed.live.server.streams import Session
from testbed.v1 import fusion_pb2 as wire

log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]
Request = TypeVar("Request", bound=Message)

_KINDS = {
    wire.CENSORING_UNSPECIFIED: Kind.TABLE,
    wire.CENSORING_TABLE: Kind.TABLE,
    wire.CENSORING_SERVER: Kind.UNCENSORED,
    wire.CENSORING_OWN_RULE: Kind.OWN_RULE,
}

_CANCELLATION_SECONDS = 0.05
"""grpc.aio shows a broken stream as an orderly end, and cancels the handler only a moment later."""


def parse(kind: type[Request], data: bytes) -> Request:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise Refusal("INVALID_ARGUMENT", f"That is no {kind.__name__}. Check your .proto files.") from None


class ServerSession:
    """Messages pass as bytes, so that one encoding of a slot serves every stream."""

    def __init__(self, hub: Hub, reloader: Reloader, context: Context) -> None:
        self._hub, self._reloader, self._context = hub, reloader, context
        self.name = ""
        """What Hello calls the source."""
        self.attached = False
        self._traffic = Traffic()
        """The source's own count, once there is a source."""

    async def run(self, principal: str) -> None:
        """Serve the stream. It ends with OK unless this raises Refusal."""
        session = await self._greet(await self._hello(), principal)
        reader = asyncio.create_task(self._read(session))
        writer = asyncio.create_task(self._write(session))
        try:
            refusal = await asyncio.shield(session.ended)
            if refusal:
                # What was announced before the error should still reach a client that is reading.
                await asyncio.wait([writer], timeout=1.0)
                raise refusal
            await writer
        finally:
            self._hub.drop(session)
            reader.cancel()
            writer.cancel()

    async def _hello(self) -> wire.Hello:
        try:
            async with asyncio.timeout(limits.HELLO_SECONDS):
                request = await self._next()
        except TimeoutError:
            raise Refusal(
                "DEADLINE_EXCEEDED", "No Hello came. Send it as soon as the stream opens."
            ) from None
        if request is None or not request.HasField("hello"):
            raise Refusal("FAILED_PRECONDITION", "A stream starts with Hello. Send that first.")
        hello = request.hello
        if request.watermark or hello.censoring not in _KINDS:
            raise Refusal("INVALID_ARGUMENT", "Hello takes no watermark, and a `censoring` from the enum.")
        if len(hello.name) > limits.NAME_LENGTH or not hello.name.isprintable():
            raise Refusal("INVALID_ARGUMENT", f"Keep `name` to {limits.NAME_LENGTH} printable characters.")
        if hello.resume_key and not limits.SHORTEST_KEY <= len(hello.resume_key) <= limits.NAME_LENGTH:
            lengths = f"{limits.SHORTEST_KEY} to {limits.NAME_LENGTH}"
            raise Refusal("INVALID_ARGUMENT", f"Make `resume_key` {lengths} random characters.")
        return hello

    async def _greet(self, hello: wire.Hello, principal: str) -> Session:
        hub, kind, served, self.name = self._hub, _KINDS[hello.censoring], self._hub.served, hello.name
        roster, scheme, key = (
            served.network.roster,
            served.network.scheme,
            hello.resume_key and digest(hello.resume_key),
        )
        self._reloader.check_hello(hello, key)
        ranges = [
            *named(roster, hello.sensors[: limits.CLAIM_ENTRIES + 1]),
            *hello.ranges[: limits.CLAIM_ENTRIES + 1],
        ]
        ids = claimed(roster, ranges)
        if kind is Kind.TABLE and not served.tables.exist:
            raise Refusal(
                "FAILED_PRECONDITION",
                f"Scheme {scheme.name!r}, or this scenario's filter, cannot be put in a censoring table. "
                "Send every reading, with CENSORING_SERVER, or use the Python client.",
            )
        first = roster[int(ids[0])]
        claim = Claim(hello.name or f"source of {first}"[: limits.NAME_LENGTH], ids, principal, key)
        hub.open.ownership.in_the_way(claim, time.monotonic())  # refuses before a large table is made
        parts = await asyncio.to_thread(served.tables.parts, ids) if kind is Kind.TABLE else []
        if hub.served is not served:
            raise Refusal("UNAVAILABLE", "The scenario has just been reloaded. Attach again.")
        last, timing = hub.detector.last, hub.open.timing
        welcome = wire.Welcome(  # as things stand before attaching, which may close slots
            sensors=ranges,
            next_slot=last.slot + 1,
            strategy=last.strategy,
            strategies=scheme.strategies,
            scheme=scheme.name,
            slot_ms=timing.slot_ms or 0,
            heartbeat_ms=hub.open.heartbeat * 1000 if timing.slot_ms or timing.grid else 0,
            table=parts[0] if parts else None,
            more_tables=len(parts[1:]),
            last_closed=last if last.slot else None,
            run_id=hub.store.run_id,
            event_clock=hub.event_clock,
            saved=hub.store.saved(first) if hello.restore else b"",
            last_restart=hub.detector.last_restart,
        )
        session = hub.attach(claim, kind, hello.quiet)
        welcome.limits.CopyFrom(session.source.limits)
        greeting, self._traffic, self.attached = self._traffic, session.source.record.traffic, True
        self._traffic.messages_up += greeting.messages_up
        self._traffic.bytes_up += greeting.bytes_up
        opening = [wire.AttachResponse(welcome=welcome), *(wire.AttachResponse(table=t) for t in parts[1:])]
        session.outbox.extendleft(message.SerializeToString() for message in reversed(opening))
        return session

    async def _next(self) -> wire.AttachRequest | None:
        data = await self._context.read()
        if data is grpc.aio.EOF:
            return None
        size = len(data)
        for traffic in (self._traffic, self._hub.streams.traffic):
            traffic.messages_up += 1
            traffic.bytes_up += size
        if size > limits.MESSAGE_BYTES:
            cure = f"Split it into batches of at most {limits.MESSAGE_BYTES:,} bytes."
            raise Refusal("RESOURCE_EXHAUSTED", f"A message has {size:,} bytes. {cure}")
        return parse(wire.AttachRequest, data)

    async def _read(self, session: Session) -> None:
        try:
            while (request := await self._next()) is not None:
                self._hub.receive(session, request)
                if session.outbox:
                    await asyncio.sleep(0)  # The answer should leave before the next read is set up.
                if session.unpaused:
                    await session.unpaused.wait()
                    session.unpaused = None
            await asyncio.sleep(_CANCELLATION_SECONDS)
            self._hub.finish(session)
        except Refusal as refusal:
            self._hub.refuse(session, refusal)
        except grpc.aio.BaseError:
            self._hub.drop(session)
        except Exception:  # Left alone, the stream would hang, and lockstep with it.
            log.exception("A message from %r could not be handled.", session.source.claim.name)
            self._hub.refuse(session, Refusal("INTERNAL", "The server failed on a message. See its log."))

    async def _write(self, session: Session) -> None:
        try:
            while session.outbox or not session.ended.done():
                if session.outbox:
                    message = session.outbox.popleft()
                    for traffic in (self._traffic, self._hub.streams.traffic):
                        traffic.messages_down += 1
                        traffic.bytes_down += len(message)
                    await self._context.write(message)
                else:
                    session.stirred.clear()
                    await session.stirred.wait()
        except grpc.aio.BaseError:
            self._hub.drop(session)
