"""The WebSockets: streams of JSON for anyone, and the link for `ftcore.connect`."""

import asyncio
import contextlib
import json
from collections.abc import Coroutine
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from ftcore.base.errors import FtcoreError, InputError
from ftcore.server.columns import DEFAULT_COLUMNS, chosen_columns, plain_block, values_in_a_row
from ftcore.server.link import LinkSocket
from ftcore.server.service import Served
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.json_values import as_plain

router = APIRouter()

_BATCH_S = 0.1
_VALUES_IN_A_MESSAGE = 5000
_POLICY_VIOLATION, _GOING_AWAY = 1008, 1001
_CLOSING_S = 1.0


@router.websocket("/telemetry")
async def telemetry(socket: WebSocket, service: Served, columns: str = DEFAULT_COLUMNS) -> None:
    session = service.session
    names = chosen_columns(session, columns)
    stride = max(_VALUES_IN_A_MESSAGE // values_in_a_row(session, names), 1)
    blocks = session.watch_telemetry()

    async def send() -> None:
        async for first in blocks:
            batch = Telemetry.join([first, *blocks.drain()])
            for start in range(0, batch.frames, stride):
                rows = plain_block(batch.select(slice(start, start + stride)), names)
                await socket.send_text(json.dumps({"lost": 0 if start else batch.lost} | rows))
                await asyncio.sleep(0)
            await asyncio.sleep(_BATCH_S)
        session.timeline.raise_if_ended()

    async with blocks:
        await socket.accept()
        await _converse(socket, send(), _until_disconnected(socket))


@router.websocket("/events")
async def events(socket: WebSocket, service: Served) -> None:
    session = service.session
    stream = session.watch_events()

    async def send() -> None:
        async for event in stream:
            await socket.send_text(json.dumps(as_plain(event)))
        session.timeline.raise_if_ended()

    async with stream:
        await socket.accept()
        await _converse(socket, send(), _until_disconnected(socket))


@router.websocket("/link")
async def link(socket: WebSocket, service: Served, name: str = "") -> None:
    service.session  # noqa: B018 (it raises if the tracker is not running)
    await socket.accept()
    try:
        client = LinkSocket(socket, service.tracker, name, service.settings.lease_s)
    except InputError as error:
        await _converse(socket, socket.send_text(json.dumps({"refusal": str(error)})))
        return
    await _converse(socket, client.listen(), client.speak(), client.relay(), client.watch())


async def _until_disconnected(socket: WebSocket) -> None:
    if (await socket.receive())["type"] == "websocket.receive":
        raise InputError("this stream takes no messages")


async def _converse(socket: WebSocket, *jobs: Coroutine[Any, Any, None]) -> None:
    """Run the jobs until the first ends, then hang up, saying why."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    code, reason = 1000, ""
    try:
        next(task for task in tasks if task in done).result()
    except WebSocketDisconnect:
        return
    except FtcoreError as error:
        code = _POLICY_VIOLATION if isinstance(error, InputError) else _GOING_AWAY
        reason = str(error).encode(errors="replace")[:120].decode(errors="ignore")
    # The client may have gone, or may never read again.
    with contextlib.suppress(RuntimeError, WebSocketDisconnect, TimeoutError):
        await asyncio.wait_for(socket.close(code, reason), _CLOSING_S)
