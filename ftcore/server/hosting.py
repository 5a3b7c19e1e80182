"""Run the app on uvicorn, on the tracker's event loop, leaving signals and logging alone."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import AsyncIterator, Iterator

import uvicorn
from starlette.types import ASGIApp

from ftcore.errors import InputError
from ftcore.server.link import MAX_MESSAGE_BYTES
from ftcore.server_settings import ServerSettings, is_loopback

_SPARE_CONNECTIONS = 256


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
        return socket.create_server((host, port), family=family)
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


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@contextlib.asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket, max_clients: int) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        proxy_headers=False,  # Or any local page could claim another address.
        server_header=False,
        ws="websockets-sansio",
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,
        limit_concurrency=max_clients + _SPARE_CONNECTIONS,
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
