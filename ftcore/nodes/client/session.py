"""A loop in another process, mirrored so that handles and plugins cannot tell the difference."""

import asyncio
import dataclasses
from typing import Any

from ftcore.base.errors import InputError
from ftcore.control.settings import ControlSettings
from ftcore.events import Event, EventsLost
from ftcore.nodes.messages import PROTOCOL_VERSION, Link, Reply, Request
from ftcore.nodes.words import Packing, Words, calibration_from_json, unseal
from ftcore.runtime.arbiter import Source
from ftcore.runtime.session import Receipt, Session, log
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.json_values import event_from_plain, status_from_plain
from ftcore.telemetry.monitor import row_facts
from ftcore.telemetry.status import Status

_PATHS = {"setpoint", "curvature", "offset", "waveforms"}
_IDLE_STRIDE_FRAMES = 128


class RemoteSession(Session):
    """Its own sources are summed here, and the loop sees the sum as one.

    One request is in flight at a time. Changes made meanwhile go together in the next.
    """

    def __init__(self, link: Link, description: Words, poll_hz: float, has_plugins: bool) -> None:
        head, _ = unseal(description)
        if head.get("version") != PROTOCOL_VERSION:
            raise InputError(
                f"the loop speaks version {head.get('version')!r:.20} of the link's protocol, "
                f"and this release speaks version {PROTOCOL_VERSION}"
            )
        known = head["control"].keys() & ControlSettings.model_fields.keys()
        control = ControlSettings(**{name: head["control"][name] for name in known})
        super().__init__(calibration_from_json(head["calibration"]), control, poll_hz)
        self._link = link
        self._lockstep, self._extras = head["lockstep"], head["extras"]
        self._packing = Packing(head["columns"], head["float_bits"])
        self._stride_frames = self.poll_frames if has_plugins else _IDLE_STRIDE_FRAMES
        self._status: Status | None = None
        self._rows: int | None = None
        self._event_count: int | None = None
        self._wanted_frame = 0
        self._stride: list[tuple[Telemetry, list[Event]]] = []
        self._switch: bool | None = None
        self._accepted = self._in_flight = self.arbiter.snapshot()
        self._unsent: list[Receipt] = []
        self._sent: list[Receipt] = []
        self._last_receipts: dict[Source, Receipt] = {}
        self._ticket = 0
        self._to_send, self._answered = asyncio.Event(), asyncio.Event()

    @property
    def status(self) -> Status:
        assert self._status is not None, "`join` waits for it"
        failed = {name: one for name, one in self.arbiter.statuses.items() if one.error}
        if not failed:
            return self._status
        return dataclasses.replace(self._status, sources={**self._status.sources, **failed})

    @property
    def frame(self) -> int:
        return self.status.frame

    def change(self, source: Source, **changes: Any) -> Receipt:
        if self.arbiter.change(source, **changes) or source not in self._last_receipts:
            self._last_receipts[source] = self._queue(moves=not _PATHS.isdisjoint(changes))
        receipt = self._last_receipts[source]
        return self.post() if receipt.refusal else receipt

    def set_closed(self, closed: bool) -> Receipt:
        self.closed = self._switch = closed
        return self.post()

    def post(self) -> Receipt:
        return self._queue(moves=False)

    async def join(self) -> None:
        """Wait until the loop has answered, and told its status."""
        await self._send()
        while self._status is None or not self._answered.is_set():
            self._take(await self._link.receive())

    async def pump(self) -> None:
        while True:
            self._take(await self._link.receive())

    async def speak(self) -> None:
        while True:
            await self._to_send.wait()
            await self._send()
            await self._answered.wait()

    async def drive_time(self) -> None:
        """In lockstep, ask for time to pass while some task here is waiting for it."""
        while self._lockstep:
            await self.timeline.settle()
            stride = self.timeline.frames_until_due(self.frame, self._stride_frames)
            self._wanted_frame = self.frame + stride
            self._to_send.set()
            await self.timeline.wait_for_frame(self._wanted_frame, drives_time=False)

    def _queue(self, moves: bool) -> Receipt:
        self._unsent.append(Receipt(moves=moves))
        self._to_send.set()
        return self._unsent[-1]

    async def _send(self) -> None:
        self._to_send.clear()
        self._answered.clear()
        self._ticket = self._ticket % (2**32 - 1) + 1
        self._sent, self._unsent = self._unsent, []
        self._in_flight, total = self.arbiter.snapshot(), self.arbiter.total
        switch, self._switch = self._switch, None
        paths = (total.setpoint, total.curvature, total.offset, total.waveforms)
        freezes = (total.mobility, total.exposures, total.holds)
        await self._link.send(Request(self._ticket, *paths, *freezes, switch, self._wanted_frame))

    def _take(self, message: Reply | Words) -> None:
        if not isinstance(message, Reply):
            try:
                news = self._read_news(*unseal(message))
            except Exception as error:  # The counts in the next message tell of the loss.
                log.warning("a message from the loop is malformed: %.200r", error)
            else:
                self._pass_on(*news)
        elif message.ticket == self._ticket and not self._answered.is_set():
            self._take_reply(message)

    def _take_reply(self, reply: Reply) -> None:
        for receipt in self._sent:
            receipt.serial = reply.serial
        if reply.refusal is None:
            self._accepted = self._in_flight
        else:  # Changes not yet sent were built on the refused ones, so they go too.
            self.arbiter.restore_paths(self._accepted)
            for receipt in self._sent + self._unsent:
                receipt.refusal = reply.refusal if receipt.moves else None
        self._answered.set()

    def _read_news(self, head: dict[str, Any], body: Words) -> tuple[Telemetry | None, list[Event]]:
        events: list[Event] = []
        if "status" in head:
            self._status, self.closed = status_from_plain(head["status"]), bool(head["closed"])
            events = self._new_events(head)
        if self._status is None or not len(body) or head["rows"] == self._rows:
            return None, events
        rows, period_s = self._packing.unpack(body), self.calibration.frame_period
        if rows[-1]["frame"] > self._status.frame:
            self._status = dataclasses.replace(self._status, **row_facts(rows[-1], period_s))
        lost = 0 if self._rows is None else int(head["rows"]) - self._rows - len(rows)
        self._rows = int(head["rows"])
        return Telemetry(rows, period_s, self._extras, max(lost, 0)), events

    def _pass_on(self, block: Telemetry | None, events: list[Event]) -> None:
        if block is None:
            for event in events:
                self.publish(event)
            return
        self._stride.append((block, events))
        # A task woken in the middle of a lockstep stride would find time still moving.
        if block["frame"][-1] >= self._wanted_frame:
            stride, self._stride = self._stride, []
            for news in stride:
                self._hand_out(*news)

    def _new_events(self, head: dict[str, Any]) -> list[Event]:
        events = [event_from_plain(one) for one in head.get("events", [])]
        before, self._event_count = self._event_count, head["event_count"]
        if before is not None and (lost := head["event_count"] - before - len(events)) > 0:
            events.insert(0, EventsLost(self.frame, f"{lost} events were lost on the way", lost))
        return events
