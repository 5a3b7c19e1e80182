"""One backend, one controller and the loop between them, driven from plain Python."""

import os
import threading
from typing import Any

from numpy.typing import NDArray

from ftcore.base.errors import BackendError, FtcoreError, InputError
from ftcore.base.loop_memory import pinned_stack
from ftcore.base.scheduling import RealtimeSettings, Scheduling, request_scheduling
from ftcore.control.core import Core
from ftcore.control.driving.orders import Orders
from ftcore.control.estimating.model import Model
from ftcore.control.settings import ControlSettings
from ftcore.realtime.abi import OK, TIMED_OUT, Backend, check_ports
from ftcore.realtime.loop import Loop, park, run_frames

_FOREVER = 2**62
_MAX_KEPT_PIXELS = 4096


class Engine:
    """Nothing starts until `open`. A lockstep backend is then driven by `advance`."""

    def __init__(
        self, backend: Backend, settings: ControlSettings, empty: bool = False, pixels: bool = False
    ) -> None:
        if pixels and backend.calibration.dark_adu.size > _MAX_KEPT_PIXELS:
            raise InputError(f"record.pixels is for frames of up to {_MAX_KEPT_PIXELS} pixels")
        self.backend = backend
        self.scheduling = Scheduling(policy="lockstep")
        self.failure: FtcoreError | None = None
        self._settings = settings
        lines = backend.delay_line_range_um, backend.delay_line_speed_um_per_s
        self._core = Core(backend.calibration, settings, *lines)
        if backend.actuator_spec is not None:
            actuators = self._core.actuators
            safe_um = backend.actuator_spec.max_step_volts * abs(actuators.um_per_volt).min()
            actuators.slew_um = min(actuators.slew_um, safe_um)
        self._loop = Loop(self._core, backend, empty, pixels)
        self._opened_by: int | None = None  # A process id: a forked child must not close it.
        self._closing = threading.Lock()
        self._thread: threading.Thread | None = None
        self.telemetry = self._loop.telemetry

    def warm_up(self) -> None:
        """Compile, or load from the cache, all that will run later, without touching hardware."""
        run_frames(self._loop, 0)
        park.compile((Loop._numba_type_,))  # type: ignore[attr-defined]
        self.post_orders(self.blank_orders())
        self.telemetry.count()

    def open(self, realtime: RealtimeSettings) -> None:
        """Open the backend and, unless it is in lockstep, start the loop's thread."""
        loop = self._loop
        camera, actuators = self.backend.open()
        try:
            check_ports(camera, actuators)
            loop.read_function, loop.read_context = camera
            loop.write_function, loop.write_context = actuators
            if not self.backend.lockstep:
                scheduled = threading.Event()
                self._thread = threading.Thread(
                    target=self._run, args=(realtime, scheduled), name="ftcore-loop", daemon=True
                )
                self._thread.start()
                scheduled.wait()
        except BaseException:
            self.backend.close()
            raise
        self._opened_by = os.getpid()

    def advance(self, frames: int) -> None:
        """Run this many frames on the calling thread."""
        self._note(run_frames(self._loop, frames))

    def halt(self) -> None:
        """Tell the loop's thread to park the actuators and end, without waiting for it."""
        self._loop.stop[0] = 1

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
                self.backend.close()

    def blank_orders(self) -> Orders:
        return Orders(self.backend.calibration.telescopes, self._settings)

    def post_orders(self, orders: Orders) -> None:
        self._loop.orders.post(orders)

    def post_model(self, model: Model) -> None:
        self._loop.models.post(model)

    def history_count(self) -> int:
        return self._core.history.ring.count()

    def history(self) -> NDArray[Any]:
        """Copy the rows that a model is fitted to."""
        return self._core.history.ring.latest(self._settings.fit_frames)

    def _run(self, realtime: RealtimeSettings, scheduled: threading.Event) -> None:
        try:
            self.scheduling = request_scheduling(realtime)
        finally:
            scheduled.set()
        try:
            with pinned_stack():
                self.advance(_FOREVER)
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
