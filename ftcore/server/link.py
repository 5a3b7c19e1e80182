"""One client of `ftcore.connect`, from the server's side. Its connection is its lease."""

import asyncio
import contextlib
import json

from fastapi import WebSocket
from pydantic import BaseModel, ValidationError

from ftcore.base.errors import InputError
from ftcore.control.settings import MAX_WAVEFORM_SAMPLES, MAX_WAVEFORMS
from ftcore.nodes import Gateway, Reply, Request
from ftcore.nodes.heartbeat import BEATS_PER_LEASE, Silence
from ftcore.runtime.tracker import Tracker
from ftcore.server.guard import Allowance

MAX_MESSAGE_BYTES = 2**20

_MESSAGES_PER_S = 2000
_MAX_LISTS = MAX_WAVEFORMS * MAX_WAVEFORM_SAMPLES + 64  # Many short ones are slow to parse.


class _Farewell(BaseModel):
    error: str | None = None


class _Message(BaseModel):
    """With neither, it is a heartbeat."""

    request: Request | None = None
    farewell: _Farewell | None = None


class LinkSocket:
    """Run its four coroutines side by side. When `listen` ends, the client has gone."""

    def __init__(self, socket: WebSocket, tracker: Tracker, name: str, lease_s: float) -> None:
        gateway = Gateway(tracker)
        self._socket, self._lease_s = socket, lease_s
        self._feed = gateway.feed(64)
        self._guest = gateway.admit(name)
        self._silence = Silence(lease_s)
        self._reply: Reply | None = None
        self._news, self._taken = asyncio.Event(), asyncio.Event()
        self._fate: str | None = "its connection broke"

    async def listen(self) -> None:
        allowance = Allowance(_MESSAGES_PER_S)
        try:
            while (received := await self._socket.receive())["type"] == "websocket.receive":
                self._silence.heard()
                message = _parse(received.get("text") or "")
                if message.farewell is not None:
                    self._fate = message.farewell.error
                    return
                if message.request is not None:
                    self._reply = self._guest.apply(message.request)
                    self._news.set()
                await asyncio.sleep(0 if allowance.take() else 1 / _MESSAGES_PER_S)
        except InputError as error:
            self._fate = str(error)
            raise
        finally:
            self._guest.leave(self._fate)

    async def speak(self) -> None:
        socket, greet = self._socket, True
        await socket.send_text(json.dumps({"lease_s": self._lease_s}))
        await socket.send_bytes(self._feed.description.tobytes())
        while True:
            self._news.clear()
            # Taken together, so that no row overtakes the reply that explains it.
            reply, message, self._reply = self._reply, self._feed.take(greet), None
            self._taken.set()
            greet = False
            if reply is not None or message is None:
                await socket.send_text(json.dumps({"reply": reply and vars(reply)}))
            if message is not None:
                await socket.send_bytes(message.tobytes())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._lease_s / BEATS_PER_LEASE):
                    await self._news.wait()

    async def relay(self) -> None:
        while True:
            await self._feed.wait()
            self._taken.clear()
            self._news.set()
            await self._taken.wait()

    async def watch(self) -> None:
        await self._silence.wait()
        self._fate = f"it was silent for its lease of {self._lease_s:g} s"
        raise InputError(f"this client was silent for its lease of {self._lease_s:g} s")


def _parse(text: str) -> _Message:
    if len(text) > MAX_MESSAGE_BYTES or text.count("[") > _MAX_LISTS:
        raise InputError("a message is over the limit on its size")
    try:
        return _Message.model_validate_json(text)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise InputError(f"a message is malformed: {where} {problem['msg']}") from None
