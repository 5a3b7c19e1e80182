"""The interface through which a host or a plugin drives the loop."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ftcore.base.checks import finite_array, flag, number_between, short_name, telescope_numbers
from ftcore.base.errors import BackendError, FtcoreError, InputError, TrackerError
from ftcore.base.setpoints import Dispersion, Waveform
from ftcore.base.state import State
from ftcore.calibration import Calibration
from ftcore.control.settings import ControlSettings
from ftcore.events import Event
from ftcore.runtime import commands
from ftcore.runtime.arbiter import Source
from ftcore.runtime.exposure import Exposure
from ftcore.runtime.session import UNREAD_EVENTS, UNREAD_FRAMES, Receipt, Session, log
from ftcore.runtime.streams import EventStream, Stream, TelemetryStream
from ftcore.settings.validation import changed
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.locks import locked_together
from ftcore.telemetry.status import Status

Result = TypeVar("Result")

_MAX_WAIT_S = 1e9
_MAX_QUEUE = 1_000_000


class Tracker:
    """One source's handle on a running loop. What it asks for is added to what the others do.

    Each change returns the number of the frame at which the loop applied it. One that takes
    `force` raises `BusyError` if it would spoil another source's exposure, unless it is forced.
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
        """The calibration of the camera's present mode."""
        return self._session.calibration

    @property
    def control(self) -> ControlSettings:
        """The control settings in force."""
        return self._session.control

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the camera's modes, if it has any."""
        return tuple(self.calibration.modes)

    async def start(self) -> int:
        """Close the loop: search, then track. Does nothing to a loop that is closed."""
        return await self._applied((await self._enter()).set_closed(True))

    async def stop(self) -> int:
        """Open the loop. The actuators ramp to zero."""
        return await self._applied((await self._enter()).set_closed(False))

    async def wait_for_lock(
        self,
        timeout: float | None = None,  # noqa: ASYNC109
        telescopes: Iterable[int] | None = None,
    ) -> int:
        """Return the frame at which the state is tracking, which may be the present one.

        With `telescopes`, wait only until those are locked together. Raises `TimeoutError` after
        `timeout` seconds on the tracker's clock.
        """
        session = await self._enter()
        await asyncio.sleep(0)  # Even when locked already, so that a loop around this yields.
        status, chosen = session.status, self._chosen(telescopes)
        seconds = _MAX_WAIT_S if timeout is None else _seconds("timeout", timeout)
        if chosen is None or session.newest is None:
            if status.state == State.TRACKING and session.closed:
                return status.frame
        elif locked_together(session.newest, chosen)[-1] and session.closed:
            return int(session.newest["frame"][-1])
        if timeout is None and not session.closed and self._source.name == "host":
            log.warning("waiting for a lock with the loop open; `start()` closes it")

        def locked(block: Telemetry) -> int | None:
            rows = np.flatnonzero(locked_together(block, chosen) & (block["frame"] >= status.frame))
            return int(block["frame"][rows[0]]) if len(rows) else None

        if (frame := await self._heed(session.wait_at_most(seconds, locked))) is None:
            raise TimeoutError(f"no lock within {seconds:g} s; the loop is {session.status.state}")
        return frame

    async def sleep(self, seconds: float) -> None:
        """Wait on the tracker's clock, real or simulated, for at least one frame."""
        session = await self._enter()
        await self._heed(session.wait_at_most(_seconds("seconds", seconds)))

    async def configure(
        self, control: Mapping[str, Any] | ControlSettings, *, force: bool = False
    ) -> int:
        """Change the control settings that are given: all of them, or none. The lock is kept."""
        await self._enter()
        if not isinstance(control, Mapping | ControlSettings):
            raise InputError(f'control must be such as {{"law": "gravity"}}, not {control!r:.60}')
        settings, names = changed(self.control, control, "control")
        if not names:
            raise InputError("control names no setting to change")
        values = settings.model_dump(mode="json", include=names)
        return await self._steer(commands.Configure(control=values, force=flag("force", force)))

    async def set_telescopes(self, telescopes: Iterable[int] | None, *, force: bool = False) -> int:
        """Say which telescopes count, from 1, or None for all. The rest are left where they are."""
        await self._enter()
        chosen = self._chosen(telescopes)
        return await self._steer(
            commands.SetTelescopes(
                telescopes=list(chosen) if chosen else None, force=flag("force", force)
            )
        )

    async def move_delay_lines(self, move_um: ArrayLike, *, force: bool = False) -> int:
        """Add a path to each delay line, and return once they are there. `stop` ends the move.

        The telescopes that move lose their lock, and the search is then centred there.
        """
        axes: dict[str, int | None] = {"telescopes": (await self._enter()).calibration.telescopes}
        move = finite_array("the move (µm)", move_um, axes, unit="um")
        return await self._steer(
            commands.MoveDelayLines(move_um=move.tolist(), force=flag("force", force))
        )

    async def search(self, *, force: bool = False) -> int:
        """Drop the lock, and look again."""
        return await self._steer(commands.Search(force=flag("force", force)))

    async def set_target(self, name: str, *, force: bool = False) -> int:
        """Name a new star. The loop forgets what it learned of the last, and locks again."""
        return await self._steer(
            commands.SetTarget(name=short_name("a target", name), force=flag("force", force))
        )

    async def set_mode(self, name: str, *, force: bool = False) -> int:
        """Put the camera in one of `modes`. The mirrors wait, and the lock is found again."""
        return await self._steer(
            commands.SetMode(name=short_name("a mode", name), force=flag("force", force))
        )

    async def take_background(self, seconds: float = 2.0, *, force: bool = False) -> int:
        """Measure the sky with the star away, and subtract it from then on."""
        seconds = number_between("seconds", seconds, *commands.BACKGROUND_S, "s")
        return await self._steer(
            commands.TakeBackground(seconds=seconds, force=flag("force", force))
        )

    async def start_recording(self) -> int:
        """Start a new run in `record.directory`, unless one is being recorded."""
        return await self._steer(commands.StartRecording())

    async def stop_recording(self) -> int:
        """Return once the recording's last file is closed."""
        return await self._steer(commands.StopRecording())

    async def restart_plugin(self, name: str, *, force: bool = False) -> int:
        """Start a plugin that was set aside. It is the same object, and its hooks begin again."""
        return await self._steer(
            commands.RestartPlugin(name=short_name("a plugin", name), force=flag("force", force))
        )

    async def set_setpoint(self, setpoint: ArrayLike | Waveform | None) -> int:
        """Set this source's setpoint: µm for each telescope, or a waveform. None withdraws it."""
        return await self._change((await self._enter()).arbiter.check_setpoint(setpoint), True)

    async def set_dispersion(self, dispersion: Dispersion | None) -> int:
        """Set this source's dispersion correction, or withdraw it with None."""
        return await self._change((await self._enter()).arbiter.check_dispersion(dispersion), True)

    async def set_mobility(self, mobility: bool) -> int:
        """False freezes the closure reference and the choice of fringe, until set True again."""
        await self._enter()
        return await self._change({"mobility": flag("mobility", mobility)}, False)

    @contextlib.asynccontextmanager
    async def exposure(self, telescopes: Iterable[int] | None = None) -> AsyncIterator[Exposure]:
        """Freeze mobility, and enter once the loop has done so. Exposures may overlap.

        It is judged on `telescopes`, or else on those that count when it begins.
        """
        session, chosen = await self._enter(), self._chosen(telescopes)
        receipt = self._count("exposures", +1)
        exposure = session.begin_exposure(self._source.name, receipt, chosen)
        try:
            async with self._until_released("exposures", receipt):
                try:
                    yield exposure
                except Exception:
                    await session.catch_up()
                    raise
                else:
                    await session.catch_up()
                finally:
                    exposure.end_frame = session.frame
        finally:
            session.end_exposure(exposure)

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
            raise TrackerError(
                "the tracker is not running: it is still starting, has ended, "
                "or was not entered with `async with`"
            )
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

    def _chosen(self, telescopes: Iterable[int] | None) -> tuple[int, ...] | None:
        if telescopes is None:
            return None
        return telescope_numbers(telescopes, self.calibration.telescopes)

    async def _steer(self, command: commands.Command) -> int:
        return await self._heed((await self._enter()).steer(command, self._source.name))

    async def _heed(self, waiting: Awaitable[Result]) -> Result:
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


def _seconds(name: str, value: float) -> float:
    return number_between(name, value, 0, _MAX_WAIT_S, "s")
