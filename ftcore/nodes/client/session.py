"""A loop in another process, mirrored so that handles and plugins cannot tell the difference."""

import asyncio
import contextlib
import dataclasses
import secrets
import time
from collections import deque
from typing import Any

from numpy.typing import NDArray

from ftcore.base.errors import BusyError, FtcoreError, InputError, TrackerError
from ftcore.control.settings import ControlSettings
from ftcore.events import Commanded, Event, EventsLost
from ftcore.nodes.messages import PROTOCOL_VERSION, Link, Reply, Request
from ftcore.nodes.words import Packing, Words, calibration_from_json, unseal
from ftcore.runtime.arbiter import Source
from ftcore.runtime.commands import (
    MAX_WAITING_COMMANDS,
    Command,
    Outcome,
    RestartPlugin,
    command_text,
)
from ftcore.runtime.session import Receipt, Session, log
from ftcore.telemetry.block import Telemetry, runs_of
from ftcore.telemetry.json_values import event_from_plain, status_from_plain
from ftcore.telemetry.monitor import row_facts
from ftcore.telemetry.status import Sources, Status

_PATHS = {"setpoint", "curvature", "offset", "waveforms"}
_IDLE_STRIDE_FRAMES = 128
_STALE_S = 2.0
_MAX_COMMAND_LETTERS = 100_000  # of all that wait, so that a request fits its block of the ring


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
        self._described = calibration_from_json(head["calibration"])
        super().__init__(self._described, _control(head), poll_hz)
        self._verbs = head.get("commands", [])
        self._commands: dict[str, tuple[str, asyncio.Future[Outcome]]] = {}
        self._outcomes: dict[str, Outcome] = {}
        self._mode: int | None = None
        self._heard_s = time.monotonic()
        self._link = link
        self._lockstep, self._extras = head["lockstep"], head["extras"]
        self._packing = Packing(head["columns"], head["float_bits"])
        self._has_plugins = has_plugins
        self._status: Status | None = None
        self._rows: int | None = None
        self._event_count: int | None = None
        self._wanted_frame = 0
        self._stride: list[tuple[Telemetry, list[Event]]] = []
        self._switches: deque[tuple[bool, Receipt]] = deque()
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
        unheard = not self._lockstep and time.monotonic() - self._heard_s > _STALE_S
        stale = unheard or self.timeline.ended is not None
        if not (failed or stale):
            return self._status
        sources = Sources({**self._status.sources, **failed})
        return dataclasses.replace(self._status, sources=sources, stale=stale)

    @property
    def frame(self) -> int:
        return self.status.frame

    def change(self, source: Source, **changes: Any) -> Receipt:
        if self.arbiter.change(source, **changes) or source not in self._last_receipts:
            self._last_receipts[source] = self._queue(moves=not _PATHS.isdisjoint(changes))
        receipt = self._last_receipts[source]
        return self.post() if receipt.refusal else receipt

    def set_closed(self, closed: bool) -> Receipt:
        """Each goes in a request of its own, so that a start cannot hide the stop before it."""
        self.closed = closed
        self._switches.append((closed, receipt := Receipt()))
        self._to_send.set()
        return receipt

    async def catch_up(self) -> None:
        if not self._lockstep:
            with contextlib.suppress(FtcoreError):  # The next call raises it.
                await self.acknowledgement(self.post())

    def post(self) -> Receipt:
        return self._queue(moves=False)

    async def steer(self, command: Command, source: str) -> int:
        self.refuse_to_spoil(command, source)  # The loop sees this process's sources as one.
        if not (isinstance(command, RestartPlugin) and command.name in self.restarters):
            return await super().steer(command, source)
        words = await self.restart_plugin(command.name)
        frame = await self.acknowledgement(self.post())
        self.publish(Commanded(frame, f"{source} {words}", source, command.verb))
        return frame

    def submit(self, command: Command, source: str) -> asyncio.Future[Outcome]:
        if command.verb not in self._verbs:
            raise TrackerError(f"the loop is of a release that has no {command.verb}")
        key, texts = secrets.token_hex(8), [text for text, _ in self._commands.values()]
        texts.append(command_text(command))
        if len(texts) > MAX_WAITING_COMMANDS or sum(map(len, texts)) > _MAX_COMMAND_LETTERS:
            raise BusyError("this client's commands are over the limit on their number or size")

        def forget(_: object) -> None:
            del self._commands[key]
            self._to_send.set()

        outcome: asyncio.Future[Outcome] = self.event_loop.create_future()
        outcome.add_done_callback(forget)
        self._commands[key] = texts[-1], outcome
        self._to_send.set()
        return outcome

    async def join(self) -> None:
        """Wait until the loop has answered, and told its status."""
        await self._send()
        while self._status is None or not self._answered.is_set():
            self._take(await self._link.receive())
        if (mode := self._status.mode) is not None:  # On the ring, the description is old.
            self._mode = list(self._described.modes).index(mode)
            self._follow(self._described.in_mode(mode), self.control)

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
            most = self.poll_frames if self._has_plugins else _IDLE_STRIDE_FRAMES
            stride = self.timeline.frames_until_due(self.frame, most)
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
        switch = None
        if self._switches:
            switch, receipt = self._switches.popleft()
            self._sent.append(receipt)
        if self._switches:
            self._to_send.set()
        paths = (total.setpoint, total.curvature, total.offset, total.waveforms)
        freezes = (total.mobility, total.exposures, total.holds)
        request = Request(
            self._ticket,
            *paths,
            *freezes,
            switch,
            self._wanted_frame,
            exposed=tuple({j for one in self.exposures for j in one.telescopes}),
            commands=tuple((key, text) for key, (text, _) in self._commands.items()),
        )
        await self._link.send(request)

    def _take(self, message: Reply | Words) -> None:
        self._heard_s = time.monotonic()
        if not isinstance(message, Reply):
            try:
                head, body = unseal(message)
                news = self._read_news(head, body)
                outcomes = {
                    key: Outcome(one["frame"], one["error"], one["kind"])
                    for key, one in head.get("outcomes", {}).items()
                }
            except Exception as error:  # The counts in the next message tell of the loss.
                log.warning("a message from the loop is malformed: %.200r", error)
            else:
                self._outcomes |= outcomes
                self._pass_on(*news)
                if not self._stride:  # An outcome comes after the rows that show it.
                    self._tell_outcomes()
        elif message.ticket == self._ticket and not self._answered.is_set():
            self._take_reply(message)

    def _tell_outcomes(self) -> None:
        outcomes, self._outcomes = self._outcomes, {}
        for key in outcomes.keys() & self._commands.keys():
            if not (future := self._commands[key][1]).done():
                future.set_result(outcomes[key])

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

    def _read_news(self, head: dict[str, Any], body: Words) -> tuple[list[Telemetry], list[Event]]:
        events: list[Event] = []
        if "control" in head:
            self._follow(self.calibration, _control(head))
        if "status" in head:
            self._status, self.closed = status_from_plain(head["status"]), bool(head["closed"])
            events = self._new_events(head)
        if self._status is None or not len(body) or head["rows"] == self._rows:
            return [], events
        rows, blocks = self._packing.unpack(body), []
        lost = 0 if self._rows is None else int(head["rows"]) - self._rows - len(rows)
        self._rows = int(head["rows"])
        for run in runs_of(rows["mode"]) if self._described.modes else [slice(0, None)]:
            blocks.append(
                Telemetry(rows[run], self._period_of(rows[run]), self._extras, max(lost, 0))
            )
            lost = 0
        if rows[-1]["frame"] > self._status.frame or not self._status.telescopes:
            facts = row_facts(rows[-1], blocks[-1].frame_period)
            self._status = dataclasses.replace(self._status, **facts)
        return blocks, events

    def _period_of(self, rows: NDArray[Any]) -> float:
        modes = list(self._described.modes.values())
        return modes[rows["mode"][0]].frame_period if modes else self._described.frame_period

    def _pass_on(self, blocks: list[Telemetry], events: list[Event]) -> None:
        if not blocks:
            for event in events:
                self.publish(event)
            return
        self._stride += [(block, events if block is blocks[-1] else []) for block in blocks]
        # A task woken in the middle of a lockstep stride would find time still moving.
        if blocks[-1]["frame"][-1] >= self._wanted_frame:
            stride, self._stride = self._stride, []
            for block, told in stride:
                self._follow_mode(block)
                self._hand_out(block, told)

    def _follow_mode(self, block: Telemetry) -> None:
        if self._described.modes and block["mode"][0] != self._mode:
            self._mode = int(block["mode"][0])
            name = list(self._described.modes)[self._mode]
            self._follow(self._described.in_mode(name), self.control)

    def _new_events(self, head: dict[str, Any]) -> list[Event]:
        events = [event_from_plain(one) for one in head.get("events", [])]
        before, self._event_count = self._event_count, head["event_count"]
        if before is not None and (lost := head["event_count"] - before - len(events)) > 0:
            events.insert(0, EventsLost(self.frame, f"{lost} events were lost on the way", lost))
        return events


def _control(head: dict[str, Any]) -> ControlSettings:
    known = head["control"].keys() & ControlSettings.model_fields.keys()
    return ControlSettings(**{name: head["control"][name] for name in known})
