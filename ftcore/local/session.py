"""The async side of a running loop: orders go down, and telemetry and events come up."""

import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import anyio
import numpy as np
from numpy.typing import NDArray

from ftcore.events import Event, ExposureEnded
from ftcore.runtime.arbiter import Source
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.session import Receipt, Session
from ftcore.settings import Settings
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.monitor import Monitor
from ftcore.telemetry.status import Status

if TYPE_CHECKING:
    from ftcore.control.fitting.fitter import Fit
    from ftcore.realtime.engine import Engine
    from ftcore.recording.recorder import Recorder

# With no plugin to poll, a lockstep run takes longer strides: about 2 ms of work each.
_STRIDE_BASELINE_FRAMES = 768
_RECENT_EVENTS = 200


class LocalSession(Session):
    def __init__(
        self, engine: "Engine", settings: Settings, has_plugins: bool, recorder: "Recorder | None"
    ) -> None:
        calibration = engine.backend.calibration
        super().__init__(calibration, settings.control, settings.hooks.poll_hz)
        self.engine = engine
        self.settings = settings
        self.outside_fitter: Callable[[NDArray[Any]], Awaitable[Fit]] | None = None
        self.guests: dict[str, bool] = {}  # Sources in other processes, and whether each is there.
        self.started_s = time.time()
        self.recent_events: deque[tuple[int, float, Event]] = deque(maxlen=_RECENT_EVENTS)
        """Each with its number, from 1, and its Unix time."""
        self._recorder = recorder
        self._stride_frames = self.poll_frames
        if engine.backend.lockstep and not has_plugins:
            stride = _STRIDE_BASELINE_FRAMES // max(len(calibration.baselines), 6)
            self._stride_frames = max(self.poll_frames, stride)
        self._limit_um = settings.control.setpoint_limit_um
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

    def change(self, source: Source, **changes: Any) -> Receipt:
        if self.arbiter.change(source, **changes):
            self.post()
        return Receipt(self._orders.serial)

    def set_closed(self, closed: bool) -> Receipt:
        self._orders.acquisition += closed and not self.closed
        self.closed = closed
        return self.post()

    def post(self) -> Receipt:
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
        return Receipt(orders.serial)

    def end_exposure(self, source: str, exposure: Exposure) -> None:
        super().end_exposure(source, exposure)
        if not exposure.frames:
            return
        seconds = exposure.frames * self.calibration.frame_period
        message = f"{source} exposed for {seconds:.2f} s, {exposure.locked_share:.1%} of it locked"
        first, residual_nm = exposure.start_frame, tuple(exposure.residual_nm.tolist())
        figures = (exposure.locked_share, exposure.fringe_jumps, residual_nm)
        self.publish(ExposureEnded(first + exposure.frames - 1, message, source, first, *figures))

    def publish(self, event: Event, cause: BaseException | None = None) -> None:
        super().publish(event, cause)
        number = self.recent_events[-1][0] + 1 if self.recent_events else 1
        self.recent_events.append((number, time.time(), event))
        if self._recorder is not None:
            self._recorder.add_event(event)

    async def pump(self) -> None:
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
        events = self._monitor.watch(block)
        if self._recorder is not None:
            self._recorder.add_rows(block)
            events += self._recorder.take_events()
        self._hand_out(block, events)

    def _frames_to_next_look(self) -> int:
        return self.timeline.frames_until_due(self.frame, self._stride_frames)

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
