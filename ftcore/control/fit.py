"""Fit the disturbance model to the recent pseudo-open loop. This runs off the loop's thread."""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray
from statsmodels.tsa.ar_model import AutoReg
from threadpoolctl import ThreadpoolController

from ftcore.calibration import Calibration
from ftcore.control.model import (
    Array,
    Model,
    baselines_to_modes,
    build_model,
    prior_baseline_model,
)
from ftcore.control.settings import ControlSettings

MIN_FIT_FRAMES = 900
_MIN_VARIANCE_UM2 = 1e-8  # A model that is sure of itself would stop listening to the fringes.
# Two trackers must not interleave their changes to the BLAS pools, or neither would restore them.
_BLAS_LOCK = threading.Lock()


class FitRefusedError(Exception):
    """The fit gave no model that is safe to use, so the old one stays."""


class TooFewFramesError(FitRefusedError):
    """There is nothing to fit yet."""


class Fitter:
    """Turns rows of `History` into a `Model`."""

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        self._calibration = calibration
        self._settings = settings
        self._by_baseline = prior_baseline_model(calibration, settings.model_order)
        self._serial = 0
        _thread_pools()

    def fit(self, rows: NDArray[Any]) -> Model:
        """Return a new model, or raise `FitRefusedError`."""
        measured = (np.isfinite(rows["step_um"]) & (rows["weight"] > 0)).sum(axis=0)
        if measured.max(initial=0) < MIN_FIT_FRAMES:
            raise TooFewFramesError(f"no baseline has {MIN_FIT_FRAMES} frames with fringes yet")
        with _BLAS_LOCK, _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            try:
                by_baseline = self._fit_baselines(rows["step_um"], measured >= MIN_FIT_FRAMES)
                coefficients, noise = baselines_to_modes(self._calibration.telescopes, *by_baseline)
                _refuse_unsafe(coefficients, noise)
                model = build_model(self._calibration, self._settings, coefficients, noise)
            except np.linalg.LinAlgError as error:
                raise FitRefusedError(f"the fit failed: {error}") from None
        self._by_baseline = by_baseline
        self._serial += 1
        model.serial = self._serial
        return model

    def _fit_baselines(self, steps_um: Array, fit: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The paper's appendix. A baseline with too few fringes keeps the model that it had."""
        coefficients, variances = (old.copy() for old in self._by_baseline)
        fringe_um = self._calibration.central_wavelength
        for baseline in np.flatnonzero(fit):
            series = np.nan_to_num(steps_um[:, baseline], nan=0.0)
            series -= fringe_um * np.round(series / fringe_um)
            result = AutoReg(series, self._settings.model_order, trend="n").fit()
            coefficients[baseline] = result.params
            variances[baseline] = max(result.sigma2, _MIN_VARIANCE_UM2)
        return coefficients, variances


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _refuse_unsafe(coefficients: Array, noise: Array) -> None:
    if not (np.isfinite(coefficients).all() and np.isfinite(noise).all()):
        raise FitRefusedError("the fitted model is not finite")
    order, modes, _ = coefficients.shape
    companion = np.eye(order * modes, k=-modes)
    companion[:modes] = np.hstack(list(coefficients))
    radius = np.abs(np.linalg.eigvals(companion)).max()
    if radius >= 1:
        raise FitRefusedError(f"the fitted model is unstable, with a pole at {radius:.4f}")
