"""What a tracker's handles share, whether the loop is in this process or another."""

import asyncio
import logging
import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcore.base.errors import BusyError, InputError, suggestion
from ftcore.calibration import Calibration
from ftcore.calibration.limits import is_short
from ftcore.control.settings import ControlSettings
from ftcore.events import Event
from ftcore.runtime.arbiter import Arbiter, Source
from ftcore.runtime.commands import Command, Outcome
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.streams import EventStream, TelemetryStream
from ftcore.runtime.timeline import Condition, Timeline
from ftcore.telemetry.block import Telemetry, times_ns
from ftcore.telemetry.status import Status

log = logging.getLogger("ftcore")

UNREAD_FRAMES, UNREAD_EVENTS = 4096, 256
_TIME_UP, _NEW_MODE = -1, -2
_OFFLOADED_SETPOINT_S = 10.0  # With a short stroke, a setpoint goes as fast as the delay lines.


@dataclass
class Receipt:
    """The serial of the orders that carry a change. From another process, it comes later."""

    serial: int = sys.maxsize
    refusal: str | None = None
    moves: bool = False  # Only a change of path can be refused.


class Session(ABC):
    def __init__(self, calibration: Calibration, control: ControlSettings, poll_hz: float) -> None:
        self.event_loop = asyncio.get_running_loop()
        self.timeline = Timeline()
        self.arbiter = Arbiter(calibration.telescopes, control)
        self.closed = False
        self.newest: Telemetry | None = None
        """The rows that were handed out last."""
        self.restarters: dict[str, Callable[[], Awaitable[None]]] = {}
        """For the plugins in this process."""
        self.exposures: dict[Exposure, Receipt] = {}
        self.telemetry_streams: weakref.WeakSet[TelemetryStream] = weakref.WeakSet()
        self.event_streams: weakref.WeakSet[EventStream] = weakref.WeakSet()
        self._poll_hz = poll_hz
        self._follow(calibration, control)

    @property
    @abstractmethod
    def status(self) -> Status: ...

    @property
    @abstractmethod
    def frame(self) -> int: ...

    @abstractmethod
    def change(self, source: Source, **changes: Any) -> Receipt:
        """Pass a source's checked changes to the loop."""

    @abstractmethod
    def set_closed(self, closed: bool) -> Receipt: ...

    @abstractmethod
    def post(self) -> Receipt:
        """Pass the arbiter's total to the loop."""

    @abstractmethod
    def submit(self, command: Command, source: str) -> asyncio.Future[Outcome]:
        """Queue a command. Cancelling the future withdraws it, if it has not begun."""

    @abstractmethod
    async def pump(self) -> None:
        """Carry telemetry up until cancelled, or until the loop is lost."""

    def watch_telemetry(self) -> TelemetryStream:
        """For an onlooker, whose waiting makes no simulated time pass."""
        stream = TelemetryStream(self.timeline, UNREAD_FRAMES, lambda: None, drives_time=False)
        self.telemetry_streams.add(stream)
        return stream

    def watch_events(self) -> EventStream:
        """Likewise."""
        stream = EventStream(self.timeline, UNREAD_EVENTS, lambda: None, drives_time=False)
        self.event_streams.add(stream)
        return stream

    def begin_exposure(
        self, source: str, receipt: Receipt, telescopes: Sequence[int] | None
    ) -> Exposure:
        """It counts from the first frame that echoes the receipt."""
        exposure, status = Exposure(self.calibration), self.status
        exposure._source, exposure.target, exposure.mode = source, status.target, status.mode
        exposure.telescopes = tuple(telescopes or status.telescopes or exposure.telescopes)
        self.exposures[exposure] = receipt
        return exposure

    def end_exposure(self, exposure: Exposure) -> None:
        del self.exposures[exposure]

    async def catch_up(self) -> None:  # noqa: B027 (a loop in this process is never behind)
        """Return once `frame` is no older than this call."""

    async def steer(self, command: Command, source: str) -> int:
        return (await self.timeline.wait_for_result(self.submit(command, source))).applied_frame()

    def refuse_to_spoil(self, command: Command, source: str, only_freezes: bool = False) -> None:
        """A freeze with no exposure is taken for one on every telescope."""
        status, spoilt = self.status, []
        for name, other in self.arbiter.statuses.items():
            exposed = {j for one in self.exposures if one._source == name for j in one.telescopes}
            exposed = exposed or set(status.telescopes)
            frozen = not (other.mobility or (only_freezes and other.exposures))
            if name != source and frozen and command.spoils(exposed, status):
                spoilt.append(name)
        if spoilt and not getattr(command, "force", False):
            raise BusyError(
                f"{command.verb} would spoil the exposure of {' and '.join(spoilt)}. "
                "Wait for its end, or force it."
            )

    async def restart_plugin(self, name: str) -> str:
        """Return what was done, in words."""
        if name not in self.restarters:
            known = f"{name!r:.60} runs in another process; start it again there."
            unknown = f"there is no plugin {name!r:.60}. {suggestion(name, self.restarters)}"
            raise InputError(known if name in self.status.sources and name != "host" else unknown)
        if not self.arbiter.error(name):
            raise BusyError(
                f"plugin {name} is running, and only one that was set aside can restart"
            )
        await self.restarters[name]()
        return f"started plugin {name} again"

    async def wait_at_most(self, seconds: float, condition: Condition | None = None) -> int | None:
        """Return what the condition first gives, or None after that time on the tracker's clock.

        The time is at least one frame, and holds through a change of the camera's mode.
        """
        end_s = self.status.time_s + seconds
        while True:
            status, period_s = self.status, self.calibration.frame_period
            due_frame = status.frame + max(round((end_s - status.time_s) / period_s), 1)

            def look(
                block: Telemetry, due: int = due_frame, mode: Calibration = self.calibration
            ) -> int | None:
                if condition is not None and (result := condition(block)) is not None:
                    return result
                if self.calibration is not mode:
                    return _TIME_UP if times_ns(block)[-1] / 1e9 >= end_s else _NEW_MODE
                return _TIME_UP if block["frame"][-1] >= due else None

            if (result := await self.timeline.wait(look, due_frame)) != _NEW_MODE:
                return None if result == _TIME_UP else result

    async def acknowledgement(self, receipt: Receipt, slews: bool = False) -> int:
        """Wait for the loop to echo a change, and return the first frame that does."""
        # Another source may keep the sum slewing for ever, long after this change is through.
        slewed_frame = self.frame + self._slew_frames if slews else 0

        def echoed(block: Telemetry) -> int | None:
            if receipt.refusal is not None:
                return -1
            slewed = (block["settled_serial"] >= receipt.serial) | (block["frame"] >= slewed_frame)
            rows = np.flatnonzero((block["orders_serial"] >= receipt.serial) & slewed)
            return int(block["frame"][rows[0]]) if len(rows) else None

        frame = await self.timeline.wait(echoed, due_frame=0)
        if receipt.refusal is not None:
            raise InputError(receipt.refusal)
        return frame

    def publish(self, event: Event, cause: BaseException | None = None) -> None:
        level = logging.WARNING if event.is_warning else logging.INFO
        log.log(level, "%s", event.message, exc_info=cause)
        for stream in self.event_streams:
            stream._put(event)

    def _follow(self, calibration: Calibration, control: ControlSettings) -> None:
        self.calibration, self.control = calibration, control
        self.poll_frames = max(round(1 / self._poll_hz / calibration.frame_period), 1)
        self._slew_frames = int(2 * control.setpoint_limit_um / control.setpoint_slew_um) + 2
        if is_short(calibration.stroke):
            self._slew_frames += round(_OFFLOADED_SETPOINT_S / calibration.frame_period)
        self.arbiter.set_limit(control)

    def _hand_out(self, block: Telemetry, events: Iterable[Event]) -> None:
        self.newest = block
        for exposure, receipt in self.exposures.items():
            exposure._add(block, receipt.serial)
        for stream in self.telemetry_streams:
            stream._put(block)
        for event in events:
            self.publish(event)
        self.timeline.advance(block)
