"""Serves the page on loopback, and accepts WebSocket connections only from that page.

Another site in the same browser can send requests to loopback, or use DNS rebinding. The server therefore checks the
`Host` of every request, and the socket's `Origin` and random token. The token is in the URL's fragment, which
browsers do not send in requests.
"""

import asyncio
import hmac
import os
import secrets
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler
from pydantic_core import to_json

from twin.core.errors import InputError
from twin.serve.session import Session
from twin.workers.pool import Message

LOOPBACK = "127.0.0.1"

_PAGE_DIRECTORY = Path(__file__).with_name("page")
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_MAX_REQUEST_BYTES = 1 << 20
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _create_application(session: Session, token: str) -> web.Application:
    files = {path.name: path for path in _PAGE_DIRECTORY.iterdir() if path.suffix in _CONTENT_TYPES}
    sockets: set[web.WebSocketResponse] = set()

    @web.middleware
    async def validate_host(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Any port is accepted, because a tunnel can forward the page to a different one.
        name, _, port = request.headers.get("Host", "").partition(":")
        if name not in (LOOPBACK, "localhost") or (port and not port.isdigit()):
            raise web.HTTPForbidden(text="Use the address that `twin serve` printed.")
        return await handler(request)

    async def serve_file(request: web.Request) -> web.Response:
        if not (path := files.get(request.match_info["name"] or "index.html")):
            raise web.HTTPNotFound
        content_type = _CONTENT_TYPES[path.suffix]
        return web.Response(text=path.read_text("utf-8"), content_type=content_type, headers=_HEADERS)

    async def handle_websocket(request: web.Request) -> web.WebSocketResponse:
        request_token = request.query.get("token", "").encode(errors="replace")
        is_same_origin = request.headers.get("Origin") == f"http://{request.host}"
        if not (is_same_origin and hmac.compare_digest(request_token, token.encode())):
            raise web.HTTPForbidden(text="Invalid token or origin. Use the complete address that `twin serve` printed.")
        websocket = web.WebSocketResponse(max_msg_size=_MAX_REQUEST_BYTES, compress=False)
        await websocket.prepare(request)
        sockets.add(websocket)
        try:
            await _relay_messages(websocket, session)
        finally:
            sockets.discard(websocket)
        return websocket

    async def close_sockets(_: web.Application) -> None:
        await asyncio.gather(*(websocket.close() for websocket in sockets))

    application = web.Application(middlewares=[validate_host])
    application.add_routes([web.get("/live", handle_websocket), web.get("/{name:[^/]*}", serve_file)])
    application.on_shutdown.append(close_sockets)
    return application


async def _relay_messages(websocket: web.WebSocketResponse, session: Session) -> None:
    """Relay messages between `websocket` and `session`. A slow client receives only the latest message of each type."""
    pending_messages: dict[str, Message] = {}
    has_pending = asyncio.Event()

    def enqueue_message(message: Message) -> None:
        pending_messages.pop(message["type"], None)
        pending_messages[message["type"]] = message
        has_pending.set()

    async def send_messages() -> None:
        with suppress(ConnectionError):
            while await has_pending.wait():
                has_pending.clear()
                while pending_messages:
                    message = pending_messages.pop(next(iter(pending_messages)))
                    await websocket.send_str(to_json(message, inf_nan_mode="null").decode())

    session.add_subscriber(enqueue_message)
    send_task = asyncio.create_task(send_messages())
    try:
        async for request in websocket:
            if request.type is WSMsgType.TEXT:
                enqueue_message(session.handle_request(request.data) or {"type": "accepted"})
    finally:
        session.remove_subscriber(enqueue_message)
        send_task.cancel()


def _bind_socket(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(
            f"--port {port}: cannot listen on this port ({os.strerror(error.errno or 0)}). "
            "Choose another port, or omit --port to use a free one."
        ) from None


@asynccontextmanager
async def open_server(session: Session, port: int = 0) -> AsyncIterator[str]:
    """Serve within the block, and yield the page's address. A `port` of 0 selects a free port."""
    listener, token = _bind_socket(port), secrets.token_urlsafe(24)
    runner = web.AppRunner(_create_application(session, token), access_log=None, shutdown_timeout=1)
    await runner.setup()
    watch_task = asyncio.create_task(session.watch_files())
    try:
        await web.SockSite(runner, listener).start()
        yield f"http://{LOOPBACK}:{listener.getsockname()[1]}/#{token}"
    finally:
        watch_task.cancel()
        await asyncio.gather(watch_task, return_exceptions=True)
        await runner.cleanup()


def serve(session: Session, port: int, on_ready: Callable[[str], None]) -> None:
    """Serve until Ctrl-C. `on_ready` is called with the page's address."""

    async def serve_forever() -> None:
        async with open_server(session, port) as address:
            on_ready(address)
            await asyncio.Event().wait()

    with suppress(KeyboardInterrupt):
        asyncio.run(serve_forever())
