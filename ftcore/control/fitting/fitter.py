"""Fit a new model to the recent frames, in the way that the law calls for."""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ftcore.calibration import Calibration
from ftcore.control.fitting.design import Autoregression, build_model, model_order, prior
from ftcore.control.fitting.diagnosis import Diagnosis, diagnose
from ftcore.control.fitting.refusal import FitRefusedError, TooFewFramesError
from ftcore.control.fitting.series import measured_series
from ftcore.control.fitting.vector import fit_vector
from ftcore.control.model import Model
from ftcore.control.response import unit_taps
from ftcore.control.settings import ControlSettings

_MIN_DITHERED_FRAMES = 1500
# After a fall with no fault to be found, the watchdog puts up with this much more, for a while.
_PARDON = 4.0
_PARDON_KEPT = 0.95  # from one fit to the next
# Two trackers must not interleave their changes to the BLAS pools, or neither would restore them.
_BLAS_LOCK = threading.Lock()


class Recovery(NamedTuple):
    """What was found after the loop fell back."""

    actuators: Diagnosis
    explains_the_fall: bool


class Fit(NamedTuple):
    model: Model
    recovery: Recovery | None


class Fitter:
    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        self._calibration = calibration
        self._settings = settings
        self._prior = prior(calibration, settings)
        self._actuators = Diagnosis()
        self._tolerance = 1.0
        self._serial = 0
        if settings.law == "gravity":
            # statsmodels takes a second to import, and no other law needs it.
            from ftcore.control.fitting.by_baseline import BaselineFit

            self._by_baseline = BaselineFit(calibration, model_order(settings, calibration.telescopes))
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
                taps = self._actuators.taps(unit_taps(self._calibration))
                model = build_model(self._calibration, self._settings, fitted, taps)
            except ValueError as error:  # Includes numpy's LinAlgError, and values not finite.
                raise FitRefusedError(f"the fit failed: {error}") from None
        self._serial += 1
        self._tolerance = max(self._tolerance * _PARDON_KEPT, 1.0)
        model.serial, model.episode, model.tolerance = self._serial, episode, self._tolerance
        return Fit(model, recovery)

    def _fit(self, rows: NDArray[Any]) -> tuple[Autoregression, Recovery | None]:
        if self._settings.law == "gravity":
            return self._by_baseline(rows), None
        if not rows["fallen_back"][-1]:
            return fit_vector(measured_series(rows), self._prior), None
        series = measured_series(rows, _MIN_DITHERED_FRAMES)
        calibrated = unit_taps(self._calibration)
        found, series = diagnose(series, rows["command_um"], calibrated, self._actuators)
        fitted = fit_vector(series, self._prior)
        recovery = Recovery(found, found.differs_from(self._actuators))
        self._actuators = found
        if not recovery.explains_the_fall:
            self._tolerance *= _PARDON
        return fitted, recovery


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()
