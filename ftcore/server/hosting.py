"""Run the app on uvicorn, on the tracker's event loop, leaving signals and logging alone."""

import asyncio
import contextlib
import errno
import socket
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from ftcore.base.errors import InputError
from ftcore.base.forks import keep_from_children
from ftcore.server.link import MAX_MESSAGE_BYTES
from ftcore.settings.server import ServerSettings, is_loopback

_MAX_HTTP_CONNECTIONS = 256


class _Listener(socket.socket):
    def accept(self) -> tuple[socket.socket, Any]:
        connection, address = super().accept()
        keep_from_children(connection)
        return connection, address


def listen(settings: ServerSettings) -> socket.socket:
    """Take the port now, so that a refusal comes before anything moves."""
    host, port = settings.host.strip("[]"), settings.port
    if not is_loopback(host) and settings.token is None:
        raise InputError(
            f"server.host = {host!r:.80} lets other machines move the mirrors, so it needs a "
            "token. Set FTCORE_SERVER__TOKEN."
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = _Listener(fileno=socket.create_server((host, port), family=family).detach())
        keep_from_children(listener)
        # asyncio leaves Nagle's 40 ms delay on, for a socket that it did not make.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
    except (OSError, TypeError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use, perhaps by another tracker. Choose another with --port."
            ) from None
        raise InputError(f"cannot listen on {host!r:.80}, port {port}: {error}") from None


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Connection(H11Protocol):
    """At the limit the oldest goes, not the newest, so that idle ones cannot keep a stop out."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.opened_s = time.monotonic()
        others = [one for one in self.connections if isinstance(one, _Connection)]
        for old in sorted(others, key=lambda one: one.opened_s)[:-_MAX_HTTP_CONNECTIONS]:
            old.transport.abort()


class _WebSocket(WebSocketsSansIOProtocol):
    def connection_made(self, transport: Any) -> None:
        self.conn.debug = False  # Or a log at DEBUG would get the header with the token.
        super().connection_made(transport)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@contextlib.asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        workers=1,  # Or it would read WEB_CONCURRENCY.
        proxy_headers=False,  # Or any local page could claim another address.
        server_header=False,
        http=_Connection,
        ws=_WebSocket,
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]), name="ftcore server")
    try:
        yield
    finally:
        server.should_exit = True
        await asyncio.wait([task], timeout=0.5)
        # A client that never reads would hold its connection, and so the program, open.
        for connection in list(server.server_state.connections):
            connection.transport.abort()
        await task
