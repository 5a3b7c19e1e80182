"""The async side of a running loop: orders go down, and telemetry and events come up."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import anyio
import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import telescope_numbers
from ftcore.base.errors import BusyError
from ftcore.events import Event, ExposureEnded
from ftcore.local.assembly import Parts
from ftcore.runtime.arbiter import Source
from ftcore.runtime.commands import MAX_WAITING_COMMANDS, Command, Outcome
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.session import Receipt, Session
from ftcore.settings import Settings
from ftcore.telemetry.block import Telemetry, runs_of
from ftcore.telemetry.monitor import Monitor
from ftcore.telemetry.sensor_watch import SensorWatch
from ftcore.telemetry.status import Status

if TYPE_CHECKING:
    from ftcore.control.fitting.fitter import Fit
    from ftcore.realtime.engine import Engine

# With no plugin to poll, a lockstep run takes longer strides: about 2 ms of work each.
_STRIDE_BASELINE_FRAMES = 768
_RECENT_EVENTS = 200
_SPARE_SERIALS = 100_000  # for the orders that go out while an exposure is deferred


class Errand(NamedTuple):
    command: Command
    source: str
    outcome: asyncio.Future[Outcome]
    stops: int  # as of when it was given


class LocalSession(Session):
    def __init__(self, parts: Parts, settings: Settings, has_plugins: bool) -> None:
        self.engine = engine = parts.engine
        self.setup = engine.setup
        """That of the rows which were handed out last."""
        self.setup_frame = 0
        super().__init__(self.setup.calibration, settings.control, settings.hooks.poll_hz)
        self.settings = settings
        """As they were at the start."""
        self.fitter, self.recorder = parts.fitter, parts.recorder
        self.courier = parts.courier
        self._errands: deque[Errand] = deque()
        self._has_errands = asyncio.Event()
        self.outcomes: dict[str, Outcome] = {}
        """Of guests' commands, by their ids. It is replaced, never changed."""
        self.stops = 0
        self.best_mode: str | None = None
        self.outside_fitter: Callable[[NDArray[Any]], Awaitable[Fit]] | None = None
        self.guests: dict[str, bool] = {}  # Sources in other processes, and whether each is there.
        self.started_s = time.time()
        self.recent_events: deque[tuple[int, float, Event]] = deque(maxlen=_RECENT_EVENTS)
        """Each with its number, from 1, and its Unix time."""
        self._strides = engine.backend.lockstep and not has_plugins
        self._orders = engine.blank_orders()
        self._monitor = Monitor(self.calibration, _sensor_watch(engine))
        self._holds = self._defers = False
        self._deferred_serial = 0
        self._rows_read = 0
        self._newest: tuple[int, Any] = (-1, None)

    @property
    def status(self) -> Status:
        row = self._newest_row()
        setup = self.setup if row["setup"] == self.setup.serial else self.engine.setup
        return self._monitor.status(
            row,
            sources=self.arbiter.statuses,
            scheduling=self.engine.scheduling,
            stale=self.timeline.ended is not None,
            target=setup.target,
            mode=setup.mode,
            best_mode=self.best_mode,
            recording=bool(self.recorder and self.recorder.is_writing and not self.timeline.ended),
        )

    @property
    def frame(self) -> int:
        return int(self._newest_row()["frame"])

    @property
    def fallen_back(self) -> bool:
        return bool(self._newest_row()["fallen_back"])

    def change(self, source: Source, **changes: Any) -> Receipt:
        begins = changes.get("exposures", 0) > self.arbiter.wishes(source).exposures
        if self.arbiter.change(source, **changes):
            self.post()
        if begins and self._defers:
            self._deferred_serial = self._deferred_serial or self._orders.serial + _SPARE_SERIALS
            return Receipt(self._deferred_serial)
        return Receipt(self._orders.serial)

    def set_closed(self, closed: bool) -> Receipt:
        self._orders.acquisition += closed and not self.closed
        self.closed = closed
        if closed:
            return self.post()
        self.stops += 1
        return self.move_delay_lines(np.zeros(self.calibration.telescopes))

    def search_again(self) -> Receipt:
        self._orders.acquisition += 1
        return self.post()

    def move_delay_lines(self, move_um: NDArray[np.float64]) -> Receipt:
        """It replaces what is left of the last move. `moved_serial` echoes it at its end."""
        self._orders.move_serial, self._orders.move_um = self._orders.serial + 1, move_um
        return self.post()

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """A hold of the tracker's own, which is no source's."""
        self._holds = True
        try:
            yield
        finally:
            self._holds = False
            self.post()

    @contextlib.contextmanager
    def deferring_exposures(self) -> Iterator[None]:
        """Those that are asked for meanwhile are entered afterwards.

        Or a change that takes longer to prepare than an instrument's readout could never be made.
        """
        self._defers = True
        try:
            yield
        finally:
            self._defers = False
            if self._deferred_serial:
                self._orders.serial = max(self._orders.serial, self._deferred_serial)
                self._deferred_serial = 0
                self.post()

    def renew_orders(self) -> Receipt:
        """Once the engine has been offered other settings."""
        blank, orders = self.engine.blank_orders(), self._orders
        self.arbiter.set_limit(self.engine.setup.control)
        table_um = blank.waveform_um[0, : blank.waveform_samples[0]]
        orders.set_waveform(0, table_um, blank.waveform_frames_per_sample[0], 0)
        return self.post()

    def submit(self, command: Command, source: str) -> asyncio.Future[Outcome]:
        outcome: asyncio.Future[Outcome] = self.event_loop.create_future()
        self._errands = deque(one for one in self._errands if not one.outcome.cancelled())
        if len(self._errands) < MAX_WAITING_COMMANDS:
            self._errands.append(Errand(command, source, outcome, self.stops))
            self._has_errands.set()
        else:
            full = BusyError(f"{MAX_WAITING_COMMANDS} commands are waiting, which is the limit")
            outcome.set_result(Outcome.of(full))
        return outcome

    async def next_errand(self) -> Errand:
        while not self._errands:
            self._has_errands.clear()
            await self._has_errands.wait()
        return self._errands.popleft()

    def post(self) -> Receipt:
        orders, total = self._orders, self.arbiter.total
        orders.serial += 1
        orders.closed = self.closed
        orders.mobility = not total.frozen
        orders.hold = total.holds > 0 or self._holds
        # A source that withdraws may have been what kept the others' sum within the limit.
        limit_um = self.engine.setup.control.setpoint_limit_um
        orders.setpoint_um = np.add(total.setpoint, total.offset).clip(-limit_um, limit_um)
        orders.curvature_rad = np.array(total.curvature)
        orders.waveform_samples[1:] = 0
        for slot, (samples, *timing) in enumerate(total.waveforms, start=1):
            orders.set_waveform(slot, np.array(samples), *timing)
        self.engine.post_orders(orders)
        return Receipt(orders.serial)

    def end_exposure(self, exposure: Exposure) -> None:
        super().end_exposure(exposure)
        if not exposure.frames:
            return
        source, seconds = exposure._source, exposure.seconds
        message = f"{source} exposed for {seconds:.2f} s, {exposure.locked_share:.1%} of it locked"
        first, residual_nm = exposure.start_frame, tuple(exposure.residual_nm.tolist())
        figures = (exposure.locked_share, exposure.fringe_jumps, residual_nm)
        self.publish(ExposureEnded(first + exposure.frames - 1, message, source, first, *figures))

    def publish(self, event: Event, cause: BaseException | None = None) -> None:
        super().publish(event, cause)
        number = self.recent_events[-1][0] + 1 if self.recent_events else 1
        self.recent_events.append((number, time.time(), event))
        if self.recorder is not None:
            self.recorder.add_event(event)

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
        self.engine.follow_utc()
        for run in runs_of(rows["setup"]):
            if rows["setup"][run.start] != self.setup.serial:
                self._take_up_setup(int(rows["frame"][run.start]))
            extras = self.engine.backend.extras
            block, lost = Telemetry(rows[run], self.calibration.frame_period, extras, lost), 0
            events = self._monitor.watch(block)
            if self.courier is not None:
                events += self.courier.take_events(block)
            if self.recorder is not None:
                self.recorder.add_rows(block, self.setup)
                events += self.recorder.take_events()
            self._hand_out(block, events)

    def _take_up_setup(self, frame: int) -> None:
        old, self.setup, self.setup_frame = self.setup, self.engine.setup, frame
        self._follow(self.setup.calibration, self.setup.control)
        if (old.mode, old.targets) != (self.setup.mode, self.setup.targets):
            self._monitor.start_afresh(self.calibration)
        if old.targets != self.setup.targets:
            self.best_mode = None

    def _frames_to_next_look(self) -> int:
        stride = _STRIDE_BASELINE_FRAMES // max(len(self.calibration.baselines), 6)
        return self.timeline.frames_until_due(
            self.frame, max(self.poll_frames, stride * self._strides)
        )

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
            self._newest = (
                written,
                rows[0] if len(rows) else self._row_before_the_first(rows.dtype),
            )
        return self._newest[1]

    def _row_before_the_first(self, dtype: np.dtype[Any]) -> Any:
        row = np.zeros(1, dtype)[0]
        row["mobility"] = True
        row["dispersion_um"] = np.nan
        in_use = telescope_numbers(self.control.telescopes, self.calibration.telescopes)
        row["in_use"][np.subtract(in_use, 1)] = True
        return row


def _sensor_watch(engine: "Engine") -> SensorWatch | None:
    sources = engine.sources
    if not sources.names:
        return None
    return SensorWatch(sources.telescopes, sources.channel_names, sources.names, sources.why_silent)
