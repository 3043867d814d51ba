"""The RPCs of FusionService, and the check of tokens in front of them."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import grpc

from testbed.live.description import Description
from testbed.live.limits import Refusal
from testbed.live.security import Tokens, digest
from testbed.live.server.censoring_table import Tables
from testbed.live.server.hub import Hub, stopping
from testbed.live.server.session import Context, ServerSession, parse
from testbed.live.server.status import meters, status
from testbed.v1 import fusion_pb2 as wire

SERVICE = wire.DESCRIPTOR.services_by_name["FusionService"].full_name

Method = Callable[[Any, Context], Awaitable[bytes | None]]

_ALARMS_A_QUERY = 256
_LAST_SLOT = 2**63 - 1


class FusionService:
    """Its methods take and give bytes, so that garbled ones get a fitting status too."""

    def __init__(self, hub: Hub, description: Description, tokens: Tokens) -> None:
        self._hub, self._description, self._tokens = hub, description, tokens
        self._tables = Tables(hub.network)

    def handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Attach": grpc.stream_stream_rpc_method_handler(_refusing(self.attach)),
            "Describe": grpc.unary_stream_rpc_method_handler(_refusing(self.describe)),
            "GetStatus": grpc.unary_unary_rpc_method_handler(_refusing(self.get_status)),
            "GetMeters": grpc.unary_unary_rpc_method_handler(_refusing(self.get_meters)),
            "WatchAlarms": grpc.unary_stream_rpc_method_handler(_refusing(self.watch_alarms)),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def attach(self, _: object, context: Context) -> None:
        try:
            await ServerSession(self._hub, self._tables, context).run(self._principal(context))
        except Refusal as refusal:
            self._hub.open.counts["refused"] += refusal.code not in ("UNAVAILABLE", "ABORTED", "INTERNAL")
            raise

    async def describe(self, data: bytes, context: Context) -> None:
        for message in self._description.messages(parse(wire.DescribeRequest, data).with_scenario):
            await context.write(message.SerializeToString())

    async def get_status(self, data: bytes, _: Context) -> bytes:
        parse(wire.GetStatusRequest, data)
        self._check_serving()
        return status(self._hub).SerializeToString()

    async def get_meters(self, data: bytes, _: Context) -> bytes:
        self._check_serving()
        return meters(self._hub, parse(wire.GetMetersRequest, data).first_sensor).SerializeToString()

    async def watch_alarms(self, data: bytes, context: Context) -> None:
        """A watcher is only a place in the store, so a slow one holds nothing up and takes no memory."""
        request = parse(wire.WatchAlarmsRequest, data)
        await context.send_initial_metadata(())
        seen = min(request.after_slot, _LAST_SLOT)
        until = self._hub.detector.last.slot if request.past_only else _LAST_SLOT
        while True:
            self._check_serving()
            alarms = [alarm for alarm in self._hub.store.alarms(seen, _ALARMS_A_QUERY) if alarm.slot <= until]
            if not alarms:
                if request.past_only:
                    return
                await self._hub.alarmed.wait()
            for alarm in alarms:
                await context.write(wire.WatchAlarmsResponse(alarm=alarm).SerializeToString())
                seen = alarm.slot

    def _check_serving(self) -> None:
        if self._hub.stopped.is_set():
            raise stopping()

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
        return grpc.stream_stream_rpc_method_handler(_refusing(_turn_away))


async def _turn_away(*_: object) -> None:
    cure = "Send the server's as `authorization: Bearer TOKEN`."
    raise Refusal("UNAUTHENTICATED", f"The token is missing or wrong. {cure}")


def _authorization(metadata: Iterable[Any] | None) -> str:
    return next((str(value) for key, value in metadata or () if key == "authorization"), "")


def _refusing(method: Method) -> Method:
    """End the call with a Refusal's status."""

    async def handle(request: object, context: Context) -> bytes | None:
        try:
            return await method(request, context)
        except Refusal as refusal:
            await context.abort(grpc.StatusCode[refusal.code], str(refusal))

    return handle
