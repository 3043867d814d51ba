"""The RPCs of FusionService."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from testbed.live.limits import Refusal
from testbed.live.server.gate import Gate
from testbed.live.server.hub import Hub, stopping
from testbed.live.server.incidents import PAGE
from testbed.live.server.reloading import Reloader
from testbed.live.server.session import Context, ServerSession, parse
from testbed.live.server.status import meters, status
from testbed.v1 import fusion_pb2 as wire

SERVICE = wire.DESCRIPTOR.services_by_name["FusionService"].full_name

Method = Callable[[Any, Context], Awaitable[bytes | None]]

_ALARMS_A_QUERY = 256
_LAST_SLOT = 2**63 - 1


class FusionService:
    """Its methods take and give bytes, so that garbled ones get a fitting status too."""

    def __init__(self, hub: Hub, reloader: Reloader, gate: Gate) -> None:
        self._hub, self._reloader, self._gate = hub, reloader, gate

    def handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Attach": grpc.stream_stream_rpc_method_handler(_refusing(self._limited(self.attach))),
            "Describe": grpc.unary_stream_rpc_method_handler(_refusing(self._limited(self.describe))),
            "WatchAlarms": grpc.unary_stream_rpc_method_handler(_refusing(self._limited(self.watch_alarms))),
            "GetStatus": grpc.unary_unary_rpc_method_handler(_refusing(self.get_status)),
            "GetMeters": grpc.unary_unary_rpc_method_handler(_refusing(self.get_meters)),
            "ListIncidents": grpc.unary_unary_rpc_method_handler(_refusing(self.list_incidents)),
            "Acknowledge": grpc.unary_unary_rpc_method_handler(_refusing(self.acknowledge)),
            "Reload": grpc.unary_unary_rpc_method_handler(_refusing(self.reload)),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def attach(self, _: object, context: Context) -> None:
        session = ServerSession(self._hub, self._reloader, context)
        try:
            await session.run(self._gate.principal(context))
        except Refusal as refusal:
            if refusal.code not in ("UNAVAILABLE", "ABORTED", "INTERNAL"):
                self._hub.open.counts["refused"] += 1
                if not session.attached:  # or the hub has logged it
                    self._gate.note(context, refusal, session.name)
            raise

    async def describe(self, data: bytes, context: Context) -> None:
        for message in self._hub.served.description.messages(parse(wire.DescribeRequest, data).with_scenario):
            await context.write(message.SerializeToString())

    async def get_status(self, data: bytes, _: Context) -> bytes:
        brief = parse(wire.GetStatusRequest, data).brief
        self._check_serving()
        return status(self._hub, self._reloader.revision, brief).SerializeToString()

    async def get_meters(self, data: bytes, _: Context) -> bytes:
        self._check_serving()
        request = parse(wire.GetMetersRequest, data)
        return meters(self._hub, request.first_sensor, request.brief).SerializeToString()

    async def watch_alarms(self, data: bytes, context: Context) -> None:
        """A watcher is only a place in the store, so a slow one holds nothing up and takes no memory."""
        request = parse(wire.WatchAlarmsRequest, data)
        run_id = self._hub.store.run_id
        await context.send_initial_metadata((("run-id", run_id),))
        seen = min(request.after_slot, _LAST_SLOT) if request.run_id in ("", run_id) else 0
        until = self._hub.detector.last.slot if request.past_only else _LAST_SLOT
        while True:
            self._check_serving()
            alarms = [alarm for alarm in self._hub.store.alarms(seen, _ALARMS_A_QUERY) if alarm.slot <= until]
            if not alarms:
                if request.past_only:
                    return
                await self._hub.alarmed.wait()
            for alarm in alarms:
                await context.write(wire.WatchAlarmsResponse(alarm=alarm, run_id=run_id).SerializeToString())
                seen = alarm.slot

    async def list_incidents(self, data: bytes, _: Context) -> bytes:
        self._check_serving()
        store, after = self._hub.store, min(parse(wire.ListIncidentsRequest, data).after, _LAST_SLOT)
        page = wire.ListIncidentsResponse(incidents=store.incidents(after, PAGE), run_id=store.run_id)
        return page.SerializeToString()

    async def acknowledge(self, data: bytes, context: Context) -> bytes:
        self._gate.check_operator(context)
        request = parse(wire.AcknowledgeRequest, data)
        async with self._hub.changing():
            accept = self._hub.detector.accept if self._hub.detector.learns else None
            incidents = self._hub.incidents.acknowledge(request.incident, request.note, accept)
        return wire.AcknowledgeResponse(incidents=incidents).SerializeToString()

    async def reload(self, data: bytes, context: Context) -> bytes:
        self._gate.check_operator(context)
        parse(wire.ReloadRequest, data)
        # A caller that gives up must not leave a reload half done.
        return (await asyncio.shield(self._reloader.reload())).SerializeToString()

    def _limited(self, method: Method) -> Method:
        async def handle(request: object, context: Context) -> bytes | None:
            async with self._gate.stream(context):
                return await method(request, context)

        return handle

    def _check_serving(self) -> None:
        if self._hub.stopped.is_set():
            raise stopping()


def _refusing(method: Method) -> Method:
    """End the call with a Refusal's status."""

    async def handle(request: object, context: Context) -> bytes | None:
        try:
            return await method(request, context)
        except Refusal as refusal:
            await context.abort(grpc.StatusCode[refusal.code], str(refusal))

    return handle
