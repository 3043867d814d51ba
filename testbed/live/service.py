"""The RPCs of FusionService, and the check of tokens in front of them."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Any, NoReturn

import grpc

from testbed.live.attachment import Attachment, Context
from testbed.live.description import Description
from testbed.live.hub import Hub, stopping
from testbed.live.refusal import Refusal
from testbed.live.security import Tokens, digest
from testbed.live.status import meters, status
from testbed.live.tables import Tables
from testbed.v1 import fusion_pb2 as wire

SERVICE = wire.DESCRIPTOR.services_by_name["FusionService"].full_name

_ALARMS_A_QUERY = 256
_LAST_SLOT = 2**63 - 1


class FusionService:
    def __init__(self, hub: Hub, description: Description, tokens: Tokens) -> None:
        self._hub, self._description, self._tokens = hub, description, tokens
        self._tables = Tables(hub.network)

    def handler(self) -> grpc.GenericRpcHandler:
        """Made by hand, because the generated one would not let Attach handle its own bytes."""
        unary, streaming = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler

        def encode(response: Any) -> bytes:
            return bytes(response.SerializeToString())

        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Attach": grpc.stream_stream_rpc_method_handler(self.attach),
            "Describe": streaming(self.describe, wire.DescribeRequest.FromString, encode),
            "GetStatus": unary(self.get_status, wire.GetStatusRequest.FromString, encode),
            "GetMeters": unary(self.get_meters, wire.GetMetersRequest.FromString, encode),
            "WatchAlarms": streaming(self.watch_alarms, wire.WatchAlarmsRequest.FromString, encode),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def attach(self, _: object, context: Context) -> None:
        try:
            await Attachment(self._hub, self._tables, context).run(self._principal(context))
        except Refusal as refusal:
            self._hub.open.counts["refused"] += refusal.code not in ("UNAVAILABLE", "ABORTED")
            await _abort(context, refusal)

    async def describe(
        self, request: wire.DescribeRequest, _: Context
    ) -> AsyncIterator[wire.DescribeResponse]:
        for message in self._description.messages(request.with_scenario):
            yield message

    async def get_status(self, _: wire.GetStatusRequest, context: Context) -> wire.GetStatusResponse:
        await self._check_serving(context)
        return status(self._hub)

    async def get_meters(self, request: wire.GetMetersRequest, context: Context) -> wire.GetMetersResponse:
        await self._check_serving(context)
        try:
            return meters(self._hub, request.first_sensor)
        except Refusal as refusal:
            await _abort(context, refusal)

    async def watch_alarms(
        self, request: wire.WatchAlarmsRequest, context: Context
    ) -> AsyncIterator[wire.WatchAlarmsResponse]:
        """A watcher is only a place in the store, so a slow one holds nothing up and takes no memory."""
        await context.send_initial_metadata(())
        seen = min(request.after_slot, _LAST_SLOT)
        until = self._hub.detector.last.slot if request.past_only else _LAST_SLOT
        while True:
            await self._check_serving(context)
            alarms = [alarm for alarm in self._hub.store.alarms(seen, _ALARMS_A_QUERY) if alarm.slot <= until]
            if not alarms:
                if request.past_only:
                    return
                await self._hub.alarmed.wait()
            for alarm in alarms:
                yield wire.WatchAlarmsResponse(alarm=alarm)
                seen = alarm.slot

    async def _check_serving(self, context: Context) -> None:
        if self._hub.stopped.is_set():
            await _abort(context, stopping())

    def _principal(self, context: Context) -> str:
        """Stands for the caller's token and certificate. Callers with neither are all one."""
        token = self._tokens.identify(_authorization(context.invocation_metadata()))
        certificate = b"".join(context.auth_context().get("x509_pem_cert", ()))
        return digest(f"{token}".encode() + certificate)


class TokenCheck(grpc.aio.ServerInterceptor):
    """Turns away every call without a good token, but for health checks."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        is_open = details.method.startswith("/grpc.health.v1.Health/")
        if is_open or self._tokens.identify(_authorization(details.invocation_metadata)) is not None:
            return await continuation(details)
        return grpc.stream_stream_rpc_method_handler(_turn_away)


async def _turn_away(_: object, context: Context) -> None:
    cure = "The token is missing or wrong. Send the server's as `authorization: Bearer TOKEN`."
    await _abort(context, Refusal("UNAUTHENTICATED", cure))


def _authorization(metadata: Iterable[Any] | None) -> str:
    return next((str(value) for key, value in metadata or () if key == "authorization"), "")


async def _abort(context: Context, refusal: Refusal) -> NoReturn:
    await context.abort(grpc.StatusCode[refusal.code], str(refusal))
