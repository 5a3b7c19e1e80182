"""What a tracker's handles share, whether the loop is in this process or another."""

import asyncio
import logging
import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration import Calibration
from ftcore.control.settings import ControlSettings
from ftcore.events import Event
from ftcore.runtime.arbiter import Arbiter, Source
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.streams import EventStream, TelemetryStream
from ftcore.runtime.timeline import Timeline
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.status import Status

log = logging.getLogger("ftcore")

UNREAD_FRAMES, UNREAD_EVENTS = 4096, 256


@dataclass
class Receipt:
    """The serial of the orders that carry a change. From another process, it comes later."""

    serial: int = sys.maxsize
    refusal: str | None = None
    moves: bool = False  # Only a change of path can be refused.


class Session(ABC):
    def __init__(self, calibration: Calibration, control: ControlSettings, poll_hz: float) -> None:
        self.calibration = calibration
        self.event_loop = asyncio.get_running_loop()
        self.timeline = Timeline()
        self.arbiter = Arbiter(calibration.telescopes, control)
        self.closed = False
        self.poll_frames = max(round(1 / poll_hz / calibration.frame_period), 1)
        self.exposures: dict[Exposure, Receipt] = {}
        self.telemetry_streams: weakref.WeakSet[TelemetryStream] = weakref.WeakSet()
        self.event_streams: weakref.WeakSet[EventStream] = weakref.WeakSet()
        self._slew_frames = int(2 * control.setpoint_limit_um / control.setpoint_slew_um) + 2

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

    def end_exposure(self, source: str, exposure: Exposure) -> None:
        del self.exposures[exposure]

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

    def _hand_out(self, block: Telemetry, events: Iterable[Event]) -> None:
        for exposure, receipt in self.exposures.items():
            exposure._add(block, receipt.serial)
        for stream in self.telemetry_streams:
            stream._put(block)
        for event in events:
            self.publish(event)
        self.timeline.advance(block)
