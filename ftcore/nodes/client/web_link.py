"""The link behind `ftcore.connect("http://...")`: a WebSocket to `/api/link`."""

import asyncio
import contextlib
import dataclasses
import json
import logging
from urllib.parse import quote, urlsplit, urlunsplit

import numpy as np
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from ftcore.base.errors import InputError, LinkError
from ftcore.base.forks import keep_from_children
from ftcore.base.secrecy import without_password
from ftcore.nodes.heartbeat import BEATS_PER_LEASE, Silence
from ftcore.nodes.messages import Reply, Request
from ftcore.nodes.words import Words
from ftcore.settings.server import ServerSettings

_MAX_MESSAGE_BYTES = 64 * 2**20
_OPEN_TIMEOUT_S = 10.0
_CLOSE_TIMEOUT_S = 1.0
_TEMPORARY = (429, 502, 503, 504)
_LOG = logging.getLogger("ftcore.websocket")
_LOG.setLevel(logging.INFO)  # At DEBUG, the library logs the header with the token.


class WebLink:
    def __init__(self, url: str, name: str, settings: ServerSettings) -> None:
        self._url = without_password(url)
        try:
            parts = urlsplit(url)
            if not parts.hostname or parts.port == 0:
                raise ValueError("it names no host and port")
        except ValueError as error:
            raise InputError(f"{self._url!r:.80} is not a usable URL: {error}") from None
        scheme = "wss" if parts.scheme == "https" else "ws"
        path, query = parts.path.rstrip("/") + "/api/link", f"name={quote(name, errors='replace')}"
        self._address = urlunsplit((scheme, parts.netloc, path, query, ""))
        token = settings.token and settings.token.get_secret_value()
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._socket: ClientConnection | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._silence = Silence(_OPEN_TIMEOUT_S)
        self._fate = ""

    async def open(self) -> Words:
        try:
            self._socket = await connect(
                self._address,
                additional_headers=self._headers,
                proxy=None,  # A proxy meant for the internet must not get the token.
                logger=_LOG,
                compression=None,
                max_size=_MAX_MESSAGE_BYTES,
                open_timeout=_OPEN_TIMEOUT_S,
                close_timeout=_CLOSE_TIMEOUT_S,
                ping_interval=None,
            )
        except InvalidStatus as error:
            raise self._refusal(error) from None
        except (OSError, WebSocketException) as error:
            cause = getattr(error, "strerror", None) or str(error) or "no answer"
            raise LinkError(f"cannot reach the tracker at {self._url}: {cause}") from None
        keep_from_children(self._socket.transport.get_extra_info("socket")._sock)
        self._tasks = [asyncio.create_task(self._hang_up_on_silence())]
        greeting = json.loads(await self._next())
        if "refusal" in greeting:
            raise InputError(greeting["refusal"])
        description = await self.receive()
        self._tasks[0].cancel()
        self._silence = Silence(greeting["lease_s"])
        jobs = (self._beat(greeting["lease_s"] / BEATS_PER_LEASE), self._hang_up_on_silence())
        self._tasks += map(asyncio.create_task, jobs)
        assert not isinstance(description, Reply), "nothing has been asked yet"
        return description

    async def send(self, request: Request) -> None:
        await self._say(json.dumps({"request": dataclasses.asdict(request)}))

    async def receive(self) -> Reply | Words:
        while True:
            await asyncio.sleep(0)  # A backlog must not starve the heartbeat.
            if isinstance(message := await self._next(), bytes):
                return np.frombuffer(message, np.uint32)
            if reply := json.loads(message).get("reply"):
                return Reply(reply["ticket"], reply["serial"], reply["refusal"])

    async def close(self, error: str | None) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._socket is None:
            return
        try:
            await self._say(json.dumps({"farewell": {"error": error}}))
            with contextlib.suppress(ConnectionClosed, TimeoutError):
                async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                    while True:  # The server hangs up once the loop has let go of this client.
                        await self._socket.recv()
        finally:
            self._socket.transport.abort()
        await self._socket.wait_closed()

    async def _say(self, text: str) -> None:
        assert self._socket is not None, "the link is open"
        with contextlib.suppress(ConnectionClosed):  # `receive` tells of it.
            await self._socket.send(text)

    async def _next(self) -> str | bytes:
        assert self._socket is not None, "the link is open"
        try:
            message = await self._socket.recv()
        except ConnectionClosed as closed:
            fate = self._fate or (closed.rcvd and closed.rcvd.reason) or "the connection broke"
            raise LinkError(f"lost the tracker at {self._url}: {fate}") from None
        self._silence.heard()
        return message

    async def _beat(self, period_s: float) -> None:
        while True:
            await self._say("{}")
            await asyncio.sleep(period_s)

    async def _hang_up_on_silence(self) -> None:
        await self._silence.wait()
        self._fate = "it has fallen silent"
        if self._socket is not None:
            self._socket.transport.abort()

    def _refusal(self, error: InvalidStatus) -> Exception:
        status = error.response.status_code
        try:
            cause = json.loads(error.response.body)["error"]
        except (ValueError, KeyError, TypeError):
            cause = "is that the address that `ftcore serve` printed?"
        kind = LinkError if status in _TEMPORARY else InputError
        return kind(f"{self._url} refused the link with HTTP {status}: {cause}")
