"""One backend, one controller and the loop between them, driven from plain Python."""

import os
import threading
import time
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ftcore.base.errors import BackendError, FtcoreError, InputError, TrackerError, words_for
from ftcore.base.loop_memory import pinned_stack
from ftcore.base.scheduling import RealtimeSettings, Scheduling, request_scheduling
from ftcore.control.core import Core
from ftcore.control.driving.orders import Orders
from ftcore.control.estimating.history import History
from ftcore.control.estimating.model import Model
from ftcore.control.settings import ControlSettings
from ftcore.control.setup import Setup
from ftcore.control.succession import Reign, plan_reign
from ftcore.realtime.abi import OK, TIMED_OUT, Backend, SensorSource, check_ports, first_mode
from ftcore.realtime.frames import offer_reign, park, run_frames
from ftcore.realtime.loop import HALT, PAUSE, Loop
from ftcore.realtime.sensors.sources import Sources, own_sources

MAX_MODE_CHANGE_S = 10.0

_FOREVER = 2**62
_MAX_KEPT_PIXELS = 4096


class Engine:
    """Nothing starts until `open`. A lockstep backend is then driven by `advance`."""

    def __init__(
        self,
        backend: Backend,
        settings: ControlSettings,
        empty: bool = False,
        pixels: bool = False,
        sources: Mapping[str, SensorSource] | None = None,
    ) -> None:
        """`sources` are of vibration sensors, and come after the backend's own."""
        if pixels and backend.calibration.dark_adu.size > _MAX_KEPT_PIXELS:
            raise InputError(f"record.pixels is for frames of up to {_MAX_KEPT_PIXELS} pixels")
        self.backend = backend
        self.scheduling = Scheduling(policy="lockstep")
        self.failure: FtcoreError | None = None
        every = own_sources(backend) | dict(sources or {})
        self.sources = Sources(every, backend.calibration.telescopes, backend.lockstep)
        self.setup = Setup(
            backend.calibration,
            settings,
            first_mode(backend),
            sensors=self.sources.telescopes,
            sensor_names=self.sources.channel_names,
        )
        """The newest, which the loop may have yet to take up."""
        self._reigns = [Reign(self._make_core(self.setup, None))]
        self._loop = Loop(self._reigns[0], backend, self.sources.intake, empty, pixels)
        self._paused, self._resumed = threading.Event(), threading.Event()
        self._opened_by: int | None = None  # A process id: a forked child must not close it.
        self._closing = threading.Lock()
        self._thread: threading.Thread | None = None
        self.telemetry, self.recent_frames = self._loop.telemetry, self._loop.recent_frames

    def warm_up(self) -> None:
        """Compile, or load from the cache, all that will run later, without touching hardware."""
        run_frames(self._loop, 0)
        park.compile((Loop._numba_type_,))  # type: ignore[attr-defined]
        self.post_orders(self.blank_orders())
        offer_reign(self._loop, self._reigns[-1].address)
        self.telemetry.count()
        self.sources.warm_up()

    def open(self, realtime: RealtimeSettings) -> None:
        """Open the backend and, unless it is in lockstep, start the loop's thread."""
        loop = self._loop
        camera, actuators = self.backend.open()
        try:
            check_ports(camera, actuators)
            loop.read_function, loop.read_context = camera
            loop.write_function, loop.write_context = actuators
            self.sources.open(realtime.priority or 0)
            loop.utc_offset_ns[0] = time.time_ns()
            self.follow_utc()
            if not self.backend.lockstep:
                scheduled = threading.Event()
                self._thread = threading.Thread(
                    target=self._run, args=(realtime, scheduled), name="ftcore-loop", daemon=True
                )
                self._thread.start()
                scheduled.wait()
        except BaseException:
            if self._thread is not None and self._thread.ident is not None:
                self.halt()
                self._thread.join()
            self.sources.close()
            self.backend.close()
            raise
        self._opened_by = os.getpid()

    def advance(self, frames: int) -> None:
        """Run this many frames on the calling thread."""
        self._note(run_frames(self._loop, frames))

    def halt(self) -> None:
        """Tell the loop's thread to park the actuators and end, without waiting for it."""
        self._loop.stop[HALT] = 1

    def close(self) -> None:
        """Stop the loop, park the actuators and close the backend, if it was opened."""
        self.halt()
        with self._closing:  # A second caller returns only once it is all done.
            if self._opened_by != os.getpid():
                return
            self._opened_by = None
            try:
                if self._thread is None:
                    self._park()
                else:
                    self._thread.join()
            finally:
                self.sources.close()
                self.backend.close()

    def follow_utc(self) -> None:
        """The system's clock may be set at any time."""
        if not self.backend.lockstep:
            # Of a few readings, the smallest is the one that nothing interrupted.
            offsets_ns = (-time.monotonic_ns() + time.time_ns() for _ in range(3))
            self._loop.utc_offset_ns[0] = min(offsets_ns)

    def blank_orders(self) -> Orders:
        return Orders(self.setup.calibration.telescopes, self.setup.control)

    def post_orders(self, orders: Orders) -> None:
        self._loop.orders.post(orders)

    def post_model(self, model: Model) -> None:
        self._reigns[-1].models.post(model)

    def history_count(self) -> int:
        return self._core.history.ring.count()

    def history(self) -> NDArray[Any]:
        """Copy the rows that a model is fitted to."""
        return self._core.history.ring.latest(self.setup.control.fit_frames)

    def prepare(self, setup: Setup) -> Reign:
        """On any thread, once the loop has taken up the last. Nothing changes until `offer`."""
        return plan_reign(self._core, self.setup, setup, self._make_core)

    def offer(self, setup: Setup, reign: Reign) -> None:
        """Have the loop take it up before its next frame."""
        self.setup, self._reigns = setup, [self._reigns[-1], reign]
        offer_reign(self._loop, reign.address)

    def switch_mode(self, setup: Setup, reign: Reign) -> None:
        """Like `offer`, but first the loop waits for the camera to change. This blocks."""
        if self._thread is None:
            self._switch_mode(setup, reign)
            return
        self._paused.clear()
        self._resumed.clear()
        self._loop.stop[PAUSE] = 1
        try:
            while not self._paused.wait(0.01):
                if not self._thread.is_alive():
                    raise TrackerError("the loop stopped before the mode was changed")
            self._switch_mode(setup, reign)
        finally:
            self._loop.stop[PAUSE] = 0
            self._resumed.set()

    @property
    def _core(self) -> Core:
        return self._reigns[-1].core

    def _make_core(self, setup: Setup, history: History | None) -> Core:
        backend = self.backend
        lines = backend.delay_line_range_um, backend.delay_line_speed_um_per_s
        core = Core(
            setup.calibration, setup.control, *lines, setup.background_e, history, setup.sensors
        )
        if backend.actuator_spec is not None:
            safe_um = backend.actuator_spec.max_step_volts * abs(core.actuators.um_per_volt).min()
            core.actuators.slew_um = min(core.actuators.slew_um, safe_um)
        return core

    def _switch_mode(self, setup: Setup, reign: Reign) -> None:
        """Either way, the camera may have started counting again, and the clock has run on."""
        loop, last = self._loop, self._core.report
        try:
            self._ask_camera(str(setup.mode))
            self.offer(setup, reign)
        finally:
            paused_ns = time.monotonic_ns() - loop.heard_ns if loop.paced else 0
            clock = last.frame, loop.timing.time_ns + paused_ns
            loop.enter_mode(self.setup.calibration, self.setup.mode, *clock)

    def _ask_camera(self, mode: str) -> None:
        if (cause := self._try_mode(mode)) is None:
            return
        problem = f"the camera did not enter mode {mode!r}: {cause}"
        if (cause := self._try_mode(str(self.setup.mode))) is None:
            raise TrackerError(f"{problem}; it is in {self.setup.mode!r} again")
        self.failure = BackendError(f"{problem}; nor did it go back: {cause}")
        raise self.failure

    def _try_mode(self, mode: str) -> str | None:
        """Return why it failed. A driver that hangs is left behind, so that the mirrors park."""
        causes: list[str] = []

        def call() -> None:
            try:
                self.backend.set_mode(mode)
            except BaseException as error:
                causes.append(words_for(error))

        thread = threading.Thread(target=call, name="ftcore-mode", daemon=True)
        thread.start()
        thread.join(MAX_MODE_CHANGE_S)
        if thread.is_alive():
            self.failure = BackendError(
                f"the camera took over {MAX_MODE_CHANGE_S:g} s to enter mode {mode!r}"
            )
            raise self.failure
        return next(iter(causes), None)

    def _run(self, realtime: RealtimeSettings, scheduled: threading.Event) -> None:
        try:
            self.scheduling = request_scheduling(realtime)
        finally:
            scheduled.set()
        try:
            with pinned_stack():
                while self.failure is None and not self._loop.stop[HALT]:
                    self.advance(_FOREVER)
                    if self._loop.stop[PAUSE] and self.failure is None:
                        self._paused.set()
                        self._resumed.wait()
        except Exception as error:
            self.failure = BackendError(f"the loop stopped: {error!r}")
        finally:
            self._park()

    def _note(self, status: int) -> None:
        if status == OK:
            return
        part = "actuators" if self._loop.write_failed else "camera"
        self.failure = BackendError(f"the {part} failed: {self._describe(status)}")

    def _park(self) -> None:
        status = park(self._loop)
        if status != OK:
            problem = f"the actuators could not be parked: {self._describe(status)}"
            self.failure = BackendError(f"{self.failure}; {problem}" if self.failure else problem)

    def _describe(self, status: int) -> str:
        return "timed out" if status == TIMED_OUT else self.backend.describe_error(status)
