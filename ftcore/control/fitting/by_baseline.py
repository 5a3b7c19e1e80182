"""The published fit: one autoregression for each baseline (the paper's appendix)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from statsmodels.tsa.ar_model import AutoReg

from ftcore.base.baselines import baseline_matrix
from ftcore.calibration import Calibration
from ftcore.control.fitting.design import Autoregression, prior_of_a_baseline
from ftcore.control.fitting.refusal import MIN_FIT_FRAMES, TooFewFramesError, refuse_unsafe
from ftcore.control.geometry import mode_matrix

_MIN_VARIANCE_UM2 = 1e-8  # A model that is sure of itself would stop listening to the fringes.


class BaselineFit:
    """A baseline with too few fringes keeps the model that it had."""

    def __init__(self, calibration: Calibration, order: int) -> None:
        telescopes, self._measured = calibration.telescopes, calibration.measured
        baselines = int(self._measured.sum())
        self._fringe_um = calibration.central_wavelength
        self._to_baselines = baseline_matrix(telescopes)[self._measured] @ mode_matrix(telescopes)
        self._to_modes = np.linalg.pinv(self._to_baselines)
        self._coefficients = np.zeros((baselines, order))
        self._variances = np.zeros(baselines)
        self._coefficients[:, 0], self._variances[:] = prior_of_a_baseline(calibration)

    def __call__(self, rows: NDArray[Any]) -> Autoregression:
        all_steps_um, weights = (rows[name][:, self._measured] for name in ("step_um", "weight"))
        measured = (np.isfinite(all_steps_um) & (weights > 0)).sum(axis=0)
        if measured.max() < MIN_FIT_FRAMES:
            raise TooFewFramesError
        coefficients, variances = self._coefficients.copy(), self._variances.copy()
        for baseline in np.flatnonzero(measured >= MIN_FIT_FRAMES):
            steps_um = np.nan_to_num(all_steps_um[:, baseline], nan=0.0)
            steps_um -= self._fringe_um * np.round(steps_um / self._fringe_um)
            coefficients[baseline], variance = 0.0, 0.0
            if steps_um.std() ** 2 > _MIN_VARIANCE_UM2:
                result = AutoReg(steps_um, coefficients.shape[1], trend="n").fit()
                coefficients[baseline], variance = result.params, result.sigma2
            variances[baseline] = max(variance, _MIN_VARIANCE_UM2)
        # eq. A_L and Q. As printed, Q gives each baseline twice its fitted variance.
        modes, baselines = self._to_modes.shape
        fitted = Autoregression(
            np.einsum("ib,bl,bj->lij", self._to_modes, coefficients, self._to_baselines),
            2 * baselines / modes * (self._to_modes * variances) @ self._to_modes.T,
        )
        refuse_unsafe(fitted)
        self._coefficients, self._variances = coefficients, variances
        return fitted
