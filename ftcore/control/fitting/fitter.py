"""Fit a new model to the recent frames, in the way that the law calls for."""

import contextlib
import functools
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ftcore.calibration import Calibration
from ftcore.control.driving.response import unit_taps
from ftcore.control.estimating.model import Model
from ftcore.control.fitting.design import Array, Autoregression, build_model, model_order, prior
from ftcore.control.fitting.diagnosis import diagnose, differ_enough
from ftcore.control.fitting.refusal import FitRefusedError, TooFewFramesError
from ftcore.control.fitting.series import measured_series
from ftcore.control.fitting.vector import fit_vector
from ftcore.control.laws import Law
from ftcore.control.settings import ControlSettings

_RINGING_FRAMES = 200  # Just after a fall, the fringes are too blurred to learn from.
_MIN_DITHERED_FRAMES = 1500
# If falls go on that the actuators' taps do not explain, the commands grow gentler. That wears
# off, fit by fit.
_CAUTION_PER_FALL = 3.0
_MAX_FALLS = 4.0
_FALLS_FORGOTTEN_PER_FIT = 0.02
# Two trackers must not interleave their changes to the BLAS pools, or neither would restore them.
_BLAS_LOCK = threading.Lock()


class Recovery(NamedTuple):
    """What was found after the loop fell back."""

    extra_latency_frames: tuple[float, ...]  # of each actuator, against its calibration
    gain: tuple[float, ...]
    miscalibrated: bool


class Fit(NamedTuple):
    model: Model
    recovery: Recovery | None


class Fitter:
    def __init__(
        self, calibration: Calibration, settings: ControlSettings, sensors: tuple[int, ...] = ()
    ) -> None:
        self._sensors = sensors
        self._calibration = calibration
        self._settings = settings
        self._prior = prior(calibration, settings)
        self._taps = unit_taps(calibration)
        self._falls = 0.0
        self._serial = 0
        self._law = Law(settings)
        if self._law.predicts and not self._law.fits_jointly:
            # statsmodels takes a second to import, and no other law needs it.
            from ftcore.control.fitting.by_baseline import BaselineFit

            self._by_baseline = BaselineFit(
                calibration, model_order(settings, calibration.telescopes)
            )
        if sensors:  # Its parts of SciPy take most of a second to import.
            from ftcore.control.fitting.sensed import fit_sensors

            self._fit_sensors = fit_sensors
        _thread_pools()

    def fit(self, rows: NDArray[Any]) -> Fit:
        """Take rows of `History`. Raises `FitRefusedError` if the old model should stay."""
        if not len(rows):
            raise TooFewFramesError
        # Frames from before a fall or a recovery were taken with another idea of the actuators.
        episode = int(rows["episode"][-1])
        rows = rows[np.searchsorted(rows["episode"], episode) :]
        with _BLAS_LOCK, _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            try:
                fitted, recovery = self._fit(rows)
                caution = _CAUTION_PER_FALL ** max(self._falls - 1, 0.0)
                model = self._build(rows, fitted, caution)
            except ValueError as error:  # Includes numpy's LinAlgError, and values not finite.
                raise FitRefusedError(f"the fit failed: {error}") from None
        self._serial += 1
        self._falls = max(self._falls - _FALLS_FORGOTTEN_PER_FIT, 0.0)
        model.serial, model.episode = self._serial, episode
        return Fit(model, recovery)

    def _build(self, rows: NDArray[Any], fitted: Autoregression, caution: float) -> Model:
        sensors, taps, sensed = self._sensors, self._taps, None
        # After a fall, the open loop in these rows rests on taps that are in doubt.
        if sensors and self._law.uses_sensors and not rows["fallen_back"][-1]:
            series = measured_series(rows)
            steps = rows["reading_steps"]
            sensed = self._fit_sensors(series, steps, sensors, fitted, taps, caution)
        calibration, settings = self._calibration, self._settings
        return build_model(calibration, settings, fitted, taps, caution, sensors, sensed)

    def _fit(self, rows: NDArray[Any]) -> tuple[Autoregression, Recovery | None]:
        if not self._law.fits_jointly:
            return self._by_baseline(rows), None
        if not rows["fallen_back"][-1]:
            return self._fit_groups(rows, []), None
        rows = rows[_RINGING_FRAMES:]
        series = measured_series(rows, _MIN_DITHERED_FRAMES)
        calibrated = unit_taps(self._calibration)
        taps, series = diagnose(series, rows["command_um"], self._taps, calibrated)
        fitted = fit_vector(series, self._prior)
        if not differ_enough(taps, self._taps):
            self._falls = min(self._falls + 1, _MAX_FALLS)
        self._taps = taps
        latency = _latencies(taps) - _latencies(calibrated)
        miscalibrated = differ_enough(taps, calibrated)
        return fitted, Recovery(
            tuple(latency.tolist()), tuple(taps.sum(axis=1).tolist()), miscalibrated
        )

    def _fit_groups(self, rows: NDArray[Any], without: list[int]) -> Autoregression:
        """Groups that are tracked apart, as when a chain is cut, each get a model of their own."""
        series, others = measured_series(rows, without=without), self._prior
        with contextlib.suppress(FitRefusedError):
            others = self._fit_groups(rows, without + series.members)
        return fit_vector(series, others)


def _latencies(taps: Array) -> Array:
    """The centre of each response, by power so that noise in the tail counts for little."""
    return np.asarray(taps**2 @ np.arange(taps.shape[1]) / (taps**2).sum(axis=1))


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()
