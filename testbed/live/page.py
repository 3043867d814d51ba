"""The live page of `serve --http`: a few fixed files, and the server's state as JSON.

Nothing can be changed through it. Another site in the same browser cannot read it either: no response allows
another origin, the page cannot be framed, and a request under a strange host name is refused, which is what a
site that points its own name at this machine would send. Tokens travel in a header, and never in a cookie.
"""

import asyncio
import json
import socket
import ssl
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import inf, isfinite
from typing import Any

from aiohttp import web
from google.protobuf.json_format import MessageToDict

from testbed.errors import InputError
from testbed.live.security import Address, Security, Tokens
from testbed.report.live_page import page_files
from testbed.v1.fusion_pb2 import HEALTH_OK, GetStatusResponse, Incident

State = tuple[GetStatusResponse, Sequence[Incident], Sequence[Sequence[float]]]
"""The status, the latest incidents, and recent rows of (slot, statistic, threshold)."""

REFRESH_SECONDS = 1.0
"""However many are watching, the server is asked no more often."""
MOST_SOURCES = 200
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data: blob:; frame-ancestors 'none'; "
    "form-action 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def check_page_exposure(address: Address, security: Security, tokens: Tokens) -> None:
    if not (address.is_loopback or (security.tls_cert and (tokens or security.tls_ca))):
        raise InputError(
            f"--http {address} would show the page to the whole network. Keep it on 127.0.0.1, or give "
            "--tls-cert and --tls-key, with --token-file or --tls-ca."
        )


@contextmanager
def serving_page(
    address: Address, security: Security, tokens: Tokens, read: Callable[[], State]
) -> Iterator[str]:
    """Serve from a thread of its own, and give the page's URL. `read` is called from other threads."""
    check_page_exposure(address, security, tokens)
    tls, loop = _tls(security), asyncio.new_event_loop()
    runner = web.AppRunner(_Page(bool(tls), tokens, read).app(), access_log=None, shutdown_timeout=1)

    def wait(work: Any) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    with ExitStack() as stack:
        stack.callback(loop.close)
        listener = stack.enter_context(_listen(address))
        (thread := threading.Thread(target=loop.run_forever, name="testbed page", daemon=True)).start()
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        wait(runner.setup())
        stack.callback(lambda: wait(runner.cleanup()))
        wait(web.SockSite(runner, listener, ssl_context=tls).start())
        yield f"{'https' if tls else 'http'}://{Address(address.host, listener.getsockname()[1])}/"


class _Page:
    def __init__(self, has_tls: bool, tokens: Tokens, read: Callable[[], State]) -> None:
        self._has_tls, self._tokens, self._read = has_tls, tokens, read
        self._files = page_files()
        self._state, self._read_at, self._turn = b"", -inf, asyncio.Lock()

    def app(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], client_max_size=1024)
        app.add_routes(
            [web.get("/state", self._give_state), *(web.get(p, self._give_file) for p in self._files)]
        )
        return app

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        is_foreign = request.headers.get("Origin", host).split("://")[-1] != host or (
            request.path != "/"
            and request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        )
        # With TLS, the browser has already checked the name against the certificate.
        if is_foreign or not (self._has_tls or _names_this_machine(host)):
            raise web.HTTPForbidden(
                text="Open this page by the address that the server printed.", headers=_HEADERS
            )
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _give_file(self, request: web.Request) -> web.Response:
        body, headers = self._files[request.path]
        return web.Response(body=body, headers=headers)

    async def _give_state(self, request: web.Request) -> web.Response:
        if self._tokens.identify(request.headers.get("Authorization", "")) is None:
            return web.Response(status=401, text="A token is needed.", headers={"WWW-Authenticate": "Bearer"})
        async with self._turn:
            if time.monotonic() - self._read_at >= 0.9 * REFRESH_SECONDS:
                try:
                    self._state = _as_json(*await asyncio.to_thread(self._read))
                except (TimeoutError, RuntimeError):  # its event loop is stuck, or has ended
                    return web.Response(status=503, text="The fusion center does not answer.")
                self._read_at = time.monotonic()
        return web.Response(body=self._state, content_type="application/json")


def _as_json(
    status: GetStatusResponse, incidents: Sequence[Incident], history: Sequence[Sequence[float]]
) -> bytes:
    def plain(message: Any) -> dict[str, Any]:
        return MessageToDict(
            message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
        )

    sources = sorted(status.sources, key=lambda source: source.health == HEALTH_OK)
    state = {
        "sources": [plain(source) for source in sources[:MOST_SOURCES]],
        "more_sources": len(sources[MOST_SOURCES:]),
        "incidents": [plain(incident) for incident in incidents],
        "history": [[round(float(x), 4) if isfinite(x) else None for x in row] for row in history],
    }
    status.ClearField("sources")
    return json.dumps(state | {"status": plain(status)}, separators=(",", ":")).encode()


def _names_this_machine(host: str) -> bool:
    name = host if host.endswith("]") or ":" not in host else host.rpartition(":")[0]
    return Address(name.strip("[]"), 0).is_loopback


def _listen(address: Address) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        raise InputError(
            f"--http {address}: cannot listen there ({error.strerror}). Choose another, or port 0."
        ) from None


def _tls(security: Security) -> ssl.SSLContext | None:
    if not security.tls_cert:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(security.tls_cert, security.tls_key)
    if security.tls_ca:
        context.load_verify_locations(security.tls_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context
