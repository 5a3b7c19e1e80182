"""The control law on its own: no threads, no hardware."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.base.checks import finite_array, flag, real_array
from ftcore.base.errors import InputError
from ftcore.base.sensors import sensor_telescopes
from ftcore.base.state import STATES, State
from ftcore.calibration import Calibration
from ftcore.compiled import Floats2
from ftcore.compiled.jit import quick_entry
from ftcore.control.core import Core
from ftcore.control.fitting.fitter import Fitter
from ftcore.control.fitting.refusal import FitRefusedError
from ftcore.control.settings import MAX_CURVATURE_RAD, ControlSettings
from ftcore.control.stages.guard import adopt_model
from ftcore.control.step import MISSED, SEEN, prepare, respond


@quick_entry
def _adopt(core: Core) -> None:
    adopt_model(core)


@quick_entry
def _step(core: Core, pixels: Floats2, quality: int) -> None:
    respond(core, pixels, quality)
    prepare(core)


class Controller:
    """Turns frames into commands, with the same compiled step as the live loop.

    The first `step` after an install compiles it. Use one controller from one thread at a time.
    """

    def __init__(
        self,
        calibration: Calibration,
        settings: ControlSettings | None = None,
        sensors: Sequence[int] | None = None,
    ) -> None:
        """`sensors` has the telescope of each vibration sensor's channel, counted from 1."""
        self.calibration = calibration
        self.settings = settings or ControlSettings()
        self._sensors = sensor_telescopes(sensors, calibration.telescopes)
        self._core = Core(calibration, self.settings, sensors=self._sensors)
        self._pixels = np.zeros(calibration.v2pm.shape[:2])
        self._volts = self._core.actuators.volts

    def start(self) -> None:
        """Close the loop: search, then track."""
        orders = self._core.orders
        orders.acquisition += not orders.closed
        orders.closed = True

    def stop(self) -> None:
        """Open the loop. The next commands ramp to zero."""
        self._core.orders.closed = False

    def step(
        self, frame: ArrayLike | None, readings: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Take (channels, outputs) dark-subtracted electrons, and return (telescopes,) volts.

        A frame with NaN, infinity or a masked pixel is a prediction-only step. So is None, which
        stands for a frame that was missed: no command went out for it, so the last one is returned
        again. `readings` has the newest of each sensor, in any unit, with NaN where there is none.
        """
        if frame is not None:
            self._take_pixels(frame)
        if readings is not None:
            self._take_readings(readings)
        _step(self._core, self._pixels, MISSED if frame is None else SEEN)
        return self._volts.copy()

    def _take_readings(self, readings: ArrayLike) -> None:
        if not (type(readings) is np.ndarray and readings.dtype.kind == "f"):
            readings = real_array("readings", readings, None, missing=np.nan)
        if readings.shape != self._core.readings.shape:
            raise InputError(
                f"readings has shape {readings.shape}, but the controller was given "
                f"{len(self._sensors)} sensors"
            )
        self._core.readings[:] = readings

    def _take_pixels(self, frame: ArrayLike) -> None:
        if not (type(frame) is np.ndarray and frame.dtype.kind == "f"):
            frame = real_array("frame", frame, "electron", missing=np.nan)
        if frame.shape != self._pixels.shape:
            raise InputError(
                f"frame has shape {frame.shape}, but the calibration's (channels, outputs) "
                f"is {self._pixels.shape}"
            )
        self._pixels[...] = frame  # One layout for the kernel, whatever the caller's was.

    def refit(self) -> bool:
        """Fit the model to recent frames and adopt it. Return False if the old one stays."""
        if not self._core.law.predicts:
            return False
        try:
            fit = self._fitter.fit(self._core.history.ring.latest(self.settings.fit_frames))
        except FitRefusedError:
            return False
        self._core.offered_model.words[:] = fit.model.words
        _adopt(self._core)
        return True

    @functools.cached_property
    def _fitter(self) -> Fitter:
        return Fitter(self.calibration, self.settings, self._sensors)

    @property
    def state(self) -> State:
        """The state after the last frame."""
        if not self._core.orders.closed:
            return State.IDLE
        if self._core.acquisition != self._core.orders.acquisition:
            return State.SEARCHING
        return STATES[self._core.report.state]

    @property
    def telemetry(self) -> np.void:
        """A copy of the last frame's telemetry, as a NumPy record."""
        report = self._core.report
        record: np.void = report.words.copy().view(report.dtype)[0]
        return record

    @property
    def setpoint(self) -> NDArray[np.float64]:
        """µm for each telescope. The loop holds p_j − p_k = s_j − s_k."""
        return self._per_telescope("setpoint", self._core.orders.setpoint_um, np.inf, "um")

    @setpoint.setter
    def setpoint(self, value: ArrayLike) -> None:
        limit_um = self.settings.setpoint_limit_um
        self._core.orders.setpoint_um = self._per_telescope("setpoint (µm)", value, limit_um, "um")

    @property
    def curvature(self) -> NDArray[np.float64]:
        """D in rad for each telescope, where its light carries a phase of D·(1 − λ0/λ)²."""
        return self._per_telescope("curvature", self._core.orders.curvature_rad, np.inf, "rad")

    @curvature.setter
    def curvature(self, value: ArrayLike) -> None:
        self._core.orders.curvature_rad = self._per_telescope(
            "curvature (rad)", value, MAX_CURVATURE_RAD, "rad"
        )

    @property
    def mobility(self) -> bool:
        """False freezes the closure reference and the choice of fringe."""
        return self._core.orders.mobility

    @mobility.setter
    def mobility(self, value: bool) -> None:
        self._core.orders.mobility = flag("mobility", value)

    @property
    def hold(self) -> bool:
        """True ignores the frames and coasts, with no search."""
        return self._core.orders.hold

    @hold.setter
    def hold(self, value: bool) -> None:
        self._core.orders.hold = flag("hold", value)

    def _per_telescope(
        self, name: str, value: ArrayLike, limit: float, unit: str
    ) -> NDArray[np.float64]:
        return finite_array(name, value, {"telescopes": self.calibration.telescopes}, limit, unit)
