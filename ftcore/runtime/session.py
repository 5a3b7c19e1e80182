"""The async side of a running loop: orders go down, and telemetry and events come up."""

import logging
import weakref
from typing import TYPE_CHECKING, Any

import anyio
import numpy as np

from ftcore.events import Event
from ftcore.runtime.arbiter import Arbiter, Source
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.streams import EventStream, TelemetryStream
from ftcore.runtime.timeline import Timeline
from ftcore.settings import Settings
from ftcore.status import Status
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.monitor import Monitor

if TYPE_CHECKING:
    from ftcore.realtime.engine import Engine

log = logging.getLogger("ftcore")

# With no plugin to poll, a lockstep run takes longer strides: about 2 ms of work each.
_STRIDE_BASELINE_FRAMES = 768


class Session:
    def __init__(self, engine: "Engine", settings: Settings, has_plugins: bool) -> None:
        self.engine = engine
        self.calibration = calibration = engine.backend.calibration
        self.timeline = Timeline()
        self.arbiter = Arbiter(calibration.telescopes, settings.control)
        self.closed = False
        self.poll_frames = max(round(1 / settings.hooks.poll_hz / calibration.frame_period), 1)
        self.exposures: list[Exposure] = []
        self.telemetry_streams: weakref.WeakSet[TelemetryStream] = weakref.WeakSet()
        self.event_streams: weakref.WeakSet[EventStream] = weakref.WeakSet()
        self._stride_frames = self.poll_frames
        if engine.backend.lockstep and not has_plugins:
            stride = _STRIDE_BASELINE_FRAMES // max(len(calibration.baselines), 6)
            self._stride_frames = max(self.poll_frames, stride)
        self._limit_um = settings.control.setpoint_limit_um
        self._longest_slew_frames = int(2 * self._limit_um / settings.control.setpoint_slew_um) + 2
        self._orders = engine.blank_orders()
        self._monitor = Monitor(calibration)
        self._rows_read = 0
        self._newest: tuple[int, Any] = (-1, None)

    @property
    def status(self) -> Status:
        return self._monitor.status(
            self._newest_row(), self.arbiter.statuses, self.engine.scheduling
        )

    @property
    def frame(self) -> int:
        return int(self._newest_row()["frame"])

    @property
    def fallen_back(self) -> bool:
        return bool(self._newest_row()["fallen_back"])

    def change(self, source: Source, **changes: Any) -> int:
        """Pass a source's checked changes to the loop, and return the serial that will echo."""
        if self.arbiter.change(source, **changes):
            self.post()
        return self._orders.serial

    def set_closed(self, closed: bool) -> int:
        self._orders.acquisition += closed and not self.closed
        self.closed = closed
        return self.post()

    def post(self) -> int:
        orders, total = self._orders, self.arbiter.total
        orders.serial += 1
        orders.closed = self.closed
        orders.mobility = not total.frozen
        orders.hold = total.holds > 0
        # A source that withdraws may have been what kept the others' sum within the limit.
        orders.setpoint_um = np.add(total.setpoint, total.offset).clip(
            -self._limit_um, self._limit_um
        )
        orders.curvature_rad = np.array(total.curvature)
        orders.waveform_samples[1:] = 0
        for slot, (samples, *timing) in enumerate(total.waveforms, start=1):
            orders.set_waveform(slot, np.array(samples), *timing)
        self.engine.post_orders(orders)
        return orders.serial

    async def acknowledgement(self, serial: int, slews: bool = False) -> int:
        """Wait for the loop to echo a serial, and return the first frame that does."""
        # Another source may keep the sum slewing for ever, long after this change is through.
        slewed_frame = self.frame + self._longest_slew_frames if slews else 0

        def echoed(block: Telemetry) -> int | None:
            slewed = (block["settled_serial"] >= serial) | (block["frame"] >= slewed_frame)
            rows = np.flatnonzero((block["orders_serial"] >= serial) & slewed)
            return int(block["frame"][rows[0]]) if len(rows) else None

        return await self.timeline.wait(echoed, due_frame=0)

    def publish(self, event: Event, cause: BaseException | None = None) -> None:
        level = logging.WARNING if event.is_warning else logging.INFO
        log.log(level, "%s", event.message, exc_info=cause)
        for stream in self.event_streams:
            stream._put(event)

    async def pump(self) -> None:
        """Carry telemetry up until cancelled, or until the backend fails."""
        while self.engine.failure is None:
            if self.engine.backend.lockstep:
                await self.timeline.settle()
                self.engine.advance(self._frames_to_next_look())
            else:
                await self._rest()
            self.collect()
        await self.timeline.let_woken_tasks_run()
        raise self.engine.failure

    def collect(self) -> None:
        """Hand out the rows that the loop has written since the last look."""
        ring = self.engine.telemetry
        written = ring.count()
        if written == self._rows_read:
            return
        rows = ring.read(self._rows_read, written)
        if not len(rows):
            return
        lost = written - self._rows_read - len(rows)
        self._rows_read = written
        self._newest = (written, rows[-1])
        block = Telemetry(rows, self.calibration.frame_period, self.engine.backend.extras, lost)
        for exposure in self.exposures:
            exposure._add(block)
        for stream in self.telemetry_streams:
            stream._put(block)
        for event in self._monitor.watch(block):
            self.publish(event)
        self.timeline.advance(block)

    def _frames_to_next_look(self) -> int:
        due = self.timeline.next_due_frame()
        remaining = self._stride_frames if due is None else due - self.frame
        return min(max(remaining, 1), self._stride_frames)

    async def _rest(self) -> None:
        period_s = self.calibration.frame_period
        frames = self._frames_to_next_look()
        await self.timeline.wait_for_news((frames - 1) * period_s, self.frame)
        await anyio.sleep(min(period_s, 0.001))

    def _newest_row(self) -> Any:
        ring = self.engine.telemetry
        written = ring.count()
        if written != self._newest[0]:
            rows = ring.latest(1)
            self._newest = (written, rows[0] if len(rows) else _row_before_the_first(rows.dtype))
        return self._newest[1]


def _row_before_the_first(dtype: np.dtype[Any]) -> Any:
    row = np.zeros(1, dtype)[0]
    row["mobility"] = True
    row["dispersion_um"] = np.nan
    return row
