"""Carry out the commands that steer a night, one after another."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.checks import finite_array, short_name, telescope_numbers
from ftcore.base.errors import BusyError, FtcoreError, InputError, TrackerError, words_for
from ftcore.base.loop_memory import for_a_loop
from ftcore.control.fitting.refusal import FitRefusedError
from ftcore.control.settings import ControlSettings
from ftcore.control.setup import Setup
from ftcore.events import Commanded
from ftcore.local.assembly import make_fitter
from ftcore.local.background import in_other_mode, measure_background
from ftcore.local.remarks import idle_settings
from ftcore.local.session import Errand, LocalSession
from ftcore.runtime import commands
from ftcore.runtime.commands import Outcome
from ftcore.runtime.session import log
from ftcore.runtime.worker import Worker
from ftcore.settings.validation import changed
from ftcore.telemetry.block import Telemetry

if TYPE_CHECKING:
    from ftcore.control.fitting.fitter import Fitter
    from ftcore.control.succession import Reign
    from ftcore.recording.recorder import Recorder

Done = tuple[int, str]  # the frame, and what the source did, in words

_ARRIVED_UM, _ARRIVED_SHARE = 20.0, 0.02  # The offload moves them a little too.


class Steering:
    """Each command has the method of its verb, which checks all of it before anything changes."""

    def __init__(self, session: LocalSession, worker: Worker, in_force: dict[str, Any]) -> None:
        self._session, self._engine = session, session.engine
        self._worker, self._in_force = worker, in_force
        self._closing: Recorder | None = None

    async def serve(self) -> None:
        session = self._session
        while True:
            self._errand = errand = await session.next_errand()
            if not errand.outcome.done():
                with session.timeline.working():
                    outcome = await self._carry_out(errand)
                if self._engine.failure is not None:
                    raise self._engine.failure
                if not errand.outcome.done() and session.timeline.ended is None:
                    errand.outcome.set_result(outcome)

    def close_recording(self) -> None:
        """At shutdown, on any thread."""
        for recorder in filter(None, (self._closing, self._session.recorder)):
            recorder.close()
            for event in recorder.take_events():
                log.warning("%s", event.message)

    async def configure(self, command: commands.Configure) -> Done:
        control, names = changed(self._session.control, command.control, "control")
        frame = await self._set_control(control)
        values = control.model_dump(mode="json")
        words = ", ".join(f"control.{name} to {values[name]!s:.80}" for name in sorted(names))
        return frame, "; ".join([f"set {words}", *idle_settings(control)])

    async def set_telescopes(self, command: commands.SetTelescopes) -> Done:
        session = self._session
        numbers = telescope_numbers(command.telescopes, session.calibration.telescopes)
        chosen = {"telescopes": command.telescopes and numbers}
        frame = await self._set_control(session.control.model_copy(update=chosen))
        return frame, f"chose telescopes {', '.join(map(str, numbers))}"

    async def move_delay_lines(self, command: commands.MoveDelayLines) -> Done:
        session = self._session
        axes: dict[str, int | None] = {"telescopes": session.calibration.telescopes}
        move_um = finite_array("the move (µm)", command.move_um, axes)
        start_um = await self._delay_lines_if_free(move_um)
        receipt = session.move_delay_lines(move_um)
        words = ", ".join(f"{j} by {um:+g} µm" for j, um in enumerate(move_um, start=1) if um)
        self._tell(
            await session.acknowledgement(receipt), f"is moving delay line {words or 'none'}"
        )

        def has_ended(block: Telemetry) -> int | None:
            rows = np.flatnonzero(block["moved_serial"] >= receipt.serial)
            return int(block["frame"][rows[0]]) if len(rows) else None

        assert session.newest is not None
        frame = has_ended(session.newest) or await session.timeline.wait(has_ended)
        end_um = np.array(session.status.delay_line_um)
        places = f"at {', '.join(f'{um:z.0f}' for um in end_um)} µm"
        if session.stops != self._errand.stops:
            raise TrackerError(f"the move was stopped, with the delay lines {places}")
        error_um = np.abs(end_um - start_um - move_um)
        if ((error_um > _ARRIVED_UM + _ARRIVED_SHARE * np.abs(move_um)) & (move_um != 0)).any():
            if session.courier and session.courier.fault:
                raise TrackerError(
                    f"the delay lines failed, and are {places}: {session.courier.fault}"
                )
            raise TrackerError(f"the delay lines did not arrive, and say that they are {places}")
        return frame, f"has moved the delay lines, which are {places}"

    async def search(self, command: commands.Search) -> Done:
        session = self._session
        if not session.closed:
            raise BusyError("the loop is open; `start` closes it, and searches")
        return await session.acknowledgement(session.search_again()), "began a new search"

    async def set_target(self, command: commands.SetTarget) -> Done:
        name = short_name("a target", command.name).strip()
        frame = await self._change(target=name, targets=self._session.setup.targets + 1)
        return frame, f"named the target {name}"

    async def set_mode(self, command: commands.SetMode) -> Done:
        setup, first = self._session.setup, self._engine.backend.calibration
        if not first.modes:
            raise InputError(f"backend {self._session.settings.backend!r} has no camera modes")
        name = command.name
        if name not in first.modes:
            name = {one.lower(): one for one in first.modes}.get(name.strip().lower(), name)
        if name in first.modes and not first.modes[name].calibrated:
            from ftcore.local.hardware import uncalibrated_mode

            raise await self._worker.call(uncalibrated_mode, name, self._session.settings)
        calibration = first.in_mode(name)
        if name == setup.mode:
            frame = await self._session.acknowledgement(self._session.post())
        else:
            background_e = in_other_mode(setup, name)
            frame = await self._change(
                calibration=calibration, mode=name, background_e=background_e
            )
        return frame, f"put the camera in mode {name}, at {1 / calibration.frame_period:.0f} Hz"

    async def take_background(self, command: commands.TakeBackground) -> Done:
        def check() -> None:
            if self._session.stops != self._errand.stops:
                raise TrackerError("the background was stopped, and the old one stays")
            self._refuse_to_spoil()

        background_e = await measure_background(self._session, command.seconds, check)
        frame = await self._change(background_e=background_e)
        return frame, f"measured a background of {background_e.sum():.4g} e⁻ in a frame"

    async def start_recording(self, command: commands.StartRecording) -> Done:
        session, words = self._session, "left the recording running"
        if session.recorder is None:
            words = "started the recording"
            await self._worker.call(self._check_folder)
            from ftcore.recording.recorder import Recorder

            after = (-1, 0)
            if (rows := session.newest) is not None:
                after = int(rows["frame"][-1]), int(rows["missed_frames"][-1])
            context = self._in_force, session.setup, self._engine.backend.lockstep, after
            session.recorder = Recorder(session.settings.record, *context)
        folder = session.recorder.folder
        return await session.acknowledgement(session.post()), f"{words} in {folder}"

    async def stop_recording(self, command: commands.StopRecording) -> Done:
        session = self._session
        frame = await session.acknowledgement(session.post())
        if (recorder := session.recorder) is None:
            return frame, "found no recording to stop"
        self._tell(frame, "stopped the recording")  # First, so that the recording has it.
        session.recorder, self._closing = None, recorder
        await self._worker.call(recorder.close)
        for event in recorder.take_events():
            session.publish(event)
        return frame, ""

    async def restart_plugin(self, command: commands.RestartPlugin) -> Done:
        words = await self._session.restart_plugin(command.name)
        return await self._session.acknowledgement(self._session.post()), words

    async def _carry_out(self, errand: Errand) -> Outcome:
        try:
            self._refuse_to_spoil()
            frame, words = await getattr(self, errand.command.verb)(errand.command)
        except FtcoreError as error:
            return Outcome.of(error)
        except Exception as error:  # Whatever it is, tracking goes on.
            log.exception("%s failed", errand.command.verb)
            return Outcome.of(TrackerError(f"{errand.command.verb} failed: {words_for(error)}"))
        if words:
            self._tell(frame, words)
        return Outcome(frame)

    def _tell(self, frame: int, words: str) -> None:
        command, source, *_ = self._errand
        message = f"{source} {words}{' (forced)' if getattr(command, 'force', False) else ''}"
        self._session.publish(Commanded(frame, message, source, command.verb))

    def _refuse_to_spoil(self) -> None:
        self._session.refuse_to_spoil(self._errand.command, self._errand.source)

    def _check_folder(self) -> None:
        from ftcore.recording.recorder import writable_folder

        writable_folder(self._session.settings.record.directory)

    async def _delay_lines_if_free(self, move_um: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return where they are, if they can make this move."""
        session, backend = self._session, self._engine.backend
        speed = backend.delay_line_speed_um_per_s
        if not backend.delay_line_range_um:
            raise InputError(f"backend {session.settings.backend!r} has no delay lines")
        if not (session.control.offload_speed_um_per_s if speed is None else speed):
            raise InputError("the delay lines' speed is zero; see control.offload_speed_um_per_s")
        await session.wait_at_most(0)
        if session.courier and session.courier.fault:
            raise BusyError(f"the delay lines are not following: {session.courier.fault}")
        if session.newest is None or session.newest["silent"][-1]:
            raise BusyError("the camera is silent, so nothing says where the delay lines are")
        start_um = np.array(session.status.delay_line_um)
        too_far = np.abs(start_um + move_um) > backend.delay_line_range_um
        for line in np.flatnonzero(too_far & (move_um != 0)):
            raise InputError(
                f"delay line {line + 1} would be at {start_um[line] + move_um[line]:.7g} µm, "
                f"beyond its range of ±{backend.delay_line_range_um:g} µm"
            )
        if session.stops != self._errand.stops:
            raise TrackerError("the move was stopped before it began")
        self._refuse_to_spoil()
        return start_um

    async def _set_control(self, control: ControlSettings) -> int:
        from ftcore.control.driving.orders import Orders

        Orders(self._session.calibration.telescopes, control)  # It checks the modulation's shape.
        self._session.arbiter.check_limit(control)
        return await self._change(control=control)

    async def _change(self, **changes: Any) -> int:
        """Have the loop take up another setup, and return the first frame that has it."""
        old = self._session.setup
        self._refuse_to_spoil()
        with self._session.deferring_exposures():
            return await self._replace(
                old, dataclasses.replace(old, serial=old.serial + 1, **changes)
            )

    async def _replace(self, old: Setup, setup: Setup) -> int:
        session, engine = self._session, self._engine
        reign, fitter = await self._worker.call(self._prepare, setup)
        # Freezes and setpoints may have come meanwhile.
        session.refuse_to_spoil(self._errand.command, self._errand.source, only_freezes=True)
        session.arbiter.check_limit(setup.control)
        if setup.mode == old.mode:
            engine.offer(setup, reign)
        else:
            kept, session.fitter = session.fitter, None
            try:
                await self._worker.call(engine.switch_mode, setup, reign)
            finally:
                session.fitter = kept
        session.fitter = fitter
        receipt = session.renew_orders()

        await session.acknowledgement(receipt)
        while session.setup is not setup:
            await session.wait_at_most(0)
        return session.setup_frame

    @for_a_loop()
    def _prepare(self, setup: Setup) -> tuple["Reign", "Fitter | None"]:
        """A new law is fitted to the old one's frames, so that it starts as well as it goes on."""
        session, engine = self._session, self._engine
        reign = engine.prepare(setup)
        if not reign.new_model:
            return reign, session.fitter
        fitter, rows = make_fitter(setup), reign.core.history.ring.latest(setup.control.fit_frames)
        if fitter is not None and len(rows) and not rows["fallen_back"][-1]:
            with contextlib.suppress(FitRefusedError):
                reign.core.model.words[:] = fitter.fit(rows).model.words
        return reign, fitter
