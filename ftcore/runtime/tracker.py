"""The interface through which a host or a plugin drives the loop."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftcore.base.checks import flag, number_between
from ftcore.base.errors import BackendError, FtcoreError, TrackerError
from ftcore.base.setpoints import Dispersion, Waveform
from ftcore.base.state import TRACKING, State
from ftcore.base.units import in_unit
from ftcore.calibration import Calibration
from ftcore.events import Event
from ftcore.runtime.arbiter import Source
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.session import UNREAD_EVENTS, UNREAD_FRAMES, Receipt, Session, log
from ftcore.runtime.streams import EventStream, Stream, TelemetryStream
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.status import Status

_MAX_WAIT_S = 1e9
_MAX_QUEUE = 1_000_000


class Tracker:
    """One source's handle on a running loop. What it asks for is added to what the others do.

    Each change returns the number of the frame at which the loop applied it.
    """

    def __init__(self, name: str, session: Session | None) -> None:
        self._source = Source(name)
        self._attached = session
        self._heard_failure = False

    @property
    def status(self) -> Status:
        """A frozen snapshot. After the tracker has shut down, it is the last one."""
        return self._session.status

    @property
    def calibration(self) -> Calibration:
        return self._session.calibration

    async def start(self) -> int:
        """Close the loop: search, then track. Does nothing to a loop that is closed."""
        return await self._applied((await self._enter()).set_closed(True))

    async def stop(self) -> int:
        """Open the loop. The actuators ramp to zero."""
        return await self._applied((await self._enter()).set_closed(False))

    async def wait_for_lock(self, timeout: float | None = None) -> int:  # noqa: ASYNC109
        """Return the frame at which the state is tracking, which may be the present one.

        Raises `TimeoutError` after `timeout` seconds on the tracker's clock.
        """
        session = await self._enter()
        await asyncio.sleep(0)  # Even when locked already, so that a loop around this yields.
        status = session.status
        timeout = in_unit("timeout", timeout, "s")
        deadline = None if timeout is None else status.frame + self._frames("timeout", timeout)
        if status.state == State.TRACKING and session.closed:
            return status.frame
        if timeout is None and not session.closed and self._source.name == "host":
            log.warning("waiting for a lock with the loop open; `start()` closes it")

        def locked(block: Telemetry) -> int | None:
            rows = np.flatnonzero((block["state"] == TRACKING) & (block["frame"] >= status.frame))
            if len(rows):
                return int(block["frame"][rows[0]])
            return -1 if deadline is not None and block["frame"][-1] >= deadline else None

        frame = await self._heed(session.timeline.wait(locked, deadline))
        if frame < 0:
            raise TimeoutError(f"no lock within {timeout:g} s; the loop is {session.status.state}")
        return frame

    async def sleep(self, seconds: float) -> None:
        """Wait on the tracker's clock, real or simulated, for at least one frame."""
        session = await self._enter()
        frame = session.frame + self._frames("seconds", seconds)
        await self._heed(session.timeline.wait_for_frame(frame))

    async def set_setpoint(self, setpoint: ArrayLike | Waveform | None) -> int:
        """Set this source's µm for each telescope, or a waveform, or withdraw it with None."""
        return await self._change((await self._enter()).arbiter.check_setpoint(setpoint), True)

    async def set_dispersion(self, dispersion: Dispersion | None) -> int:
        """Set this source's dispersion correction, or withdraw it with None."""
        return await self._change((await self._enter()).arbiter.check_dispersion(dispersion), True)

    async def set_mobility(self, mobility: bool) -> int:
        """False freezes the closure reference and the choice of fringe, until set True again."""
        await self._enter()
        return await self._change({"mobility": flag("mobility", mobility)}, False)

    @contextlib.asynccontextmanager
    async def exposure(self) -> AsyncIterator[Exposure]:
        """Freeze mobility, and enter once the loop has done so. Exposures may overlap."""
        session = await self._enter()
        exposure = Exposure(session.calibration)
        session.exposures[exposure] = receipt = self._count("exposures", +1)
        try:
            async with self._until_released("exposures", receipt):
                try:
                    yield exposure
                finally:
                    exposure.end_frame = session.frame
        finally:
            session.end_exposure(self._source.name, exposure)

    @contextlib.asynccontextmanager
    async def hold(self) -> AsyncIterator[int]:
        """Ignore the frames and coast, as for a chop. Afterwards, return to the same fringe."""
        await self._enter()
        async with self._until_released("holds", self._count("holds", +1)) as frame:
            yield frame

    def telemetry(self, max_frames: int = UNREAD_FRAMES) -> Stream[Telemetry]:
        """Stream every frame from now on, in blocks, keeping at most `max_frames` unread."""
        session = self._live_session()
        capacity = int(number_between("max_frames", max_frames, 1, _MAX_QUEUE))
        stream = TelemetryStream(session.timeline, capacity, self._note_failure, True)
        session.telemetry_streams.add(stream)
        return stream

    def events(self, max_events: int = UNREAD_EVENTS) -> Stream[Event]:
        """Stream every event from now on, keeping at most `max_events` unread."""
        session = self._live_session()
        capacity = int(number_between("max_events", max_events, 1, _MAX_QUEUE))
        stream = EventStream(session.timeline, capacity, self._note_failure, True)
        session.event_streams.add(stream)
        return stream

    @property
    def _session(self) -> Session:
        if self._attached is None:
            raise TrackerError("the tracker is not running; enter it with `async with`")
        return self._attached

    def _live_session(self) -> Session:
        session = self._session
        if isinstance(session.timeline.ended, BackendError):
            self._note_failure()
        session.timeline.raise_if_ended()
        if error := session.arbiter.error(self._source.name):
            raise TrackerError(f"{self._source.name} has been set aside: {error}")
        return session

    async def _enter(self) -> Session:
        """Yield before refusing, or a caller that retries for ever could never be cancelled."""
        try:
            if self._session.event_loop is not asyncio.get_running_loop():
                raise TrackerError(
                    "the tracker runs on another event loop; from a thread, pass the call to "
                    "that one with asyncio.run_coroutine_threadsafe"
                )
            return self._live_session()
        except FtcoreError:
            await asyncio.sleep(0)
            raise

    def _note_failure(self) -> None:
        self._heard_failure = True

    def _frames(self, name: str, seconds: float) -> int:
        period_s = self.calibration.frame_period
        return max(round(number_between(name, seconds, 0, _MAX_WAIT_S, "s") / period_s), 1)

    async def _heed(self, waiting: Awaitable[int]) -> int:
        try:
            return await waiting
        except BackendError:
            self._note_failure()
            raise

    async def _applied(self, receipt: Receipt, slews: bool = False) -> int:
        return await self._heed(self._session.acknowledgement(receipt, slews))

    async def _change(self, changes: dict[str, Any], slews: bool) -> int:
        return await self._applied(self._session.change(self._source, **changes), slews)

    def _count(self, counter: str, step: int) -> Receipt:
        count = getattr(self._session.arbiter.wishes(self._source), counter) + step
        return self._session.change(self._source, **{counter: max(count, 0)})

    @contextlib.asynccontextmanager
    async def _until_released(self, counter: str, receipt: Receipt) -> AsyncIterator[int]:
        try:
            yield await self._applied(receipt)
        except (asyncio.CancelledError, GeneratorExit, FtcoreError):
            self._count(counter, -1)  # There may be no loop left to acknowledge it.
            raise
        except BaseException:
            with contextlib.suppress(FtcoreError):
                await self._session.acknowledgement(self._count(counter, -1))
            raise
        await self._applied(self._count(counter, -1))
