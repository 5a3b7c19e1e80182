"""The `adaptive` fit: one vector autoregression on the modes, with the sensor's noise taken out."""

import numpy as np
from scipy import linalg

from ftcore.control.fitting.design import Array, Autoregression
from ftcore.control.fitting.gusts import regress
from ftcore.control.fitting.refusal import FitRefusedError, TooFewFramesError, refuse_unsafe
from ftcore.control.fitting.series import Series, step_moments, whole_windows

_ROWS_PER_PARAMETER = 8
# Of all the white noise that the data could hold, the share to take out. Each is tried in turn
# until the model is stable; taking less costs nothing while the S/N is steady.
_NOISE_SHARES = (0.9, 0.7, 0.3)
_MIN_NOISE_SHARE = 0.01
_MIN_VARIANCE_UM2 = 1e-10  # A model that is sure of itself would stop listening to the fringes.
_DAMPINGS = (1.0, 0.999, 0.995)  # A record that ends in a burst looks like growth.


def fit_vector(series: Series, prior: Autoregression) -> Autoregression:
    """Modes outside the series keep the prior, which also gives the highest order allowed."""
    modes = series.path_um.shape[1]
    most = min(len(prior.coefficients), series.measured.sum() // (_ROWS_PER_PARAMETER * modes))
    most = max(most, 1)
    windows = whole_windows(series, most)
    if len(windows) < _ROWS_PER_PARAMETER * modes * most / 2:
        raise TooFewFramesError
    moments = step_moments(series.path_um, windows, most)
    moments += _MIN_VARIANCE_UM2 * np.eye(len(moments))
    order = _best_order(moments, modes, len(windows))
    moments = moments[: (order + 1) * modes, : (order + 1) * modes]

    # White noise on a path is 2, −1, 0, ... in the autocovariance of its steps.
    pattern = linalg.toeplitz(np.r_[2.0, -1.0, np.zeros(order - 1)])
    noise = np.kron(pattern, series.noise_um2)
    room = linalg.eigh(moments, noise, eigvals_only=True, subset_by_index=(0, 0))[0]
    refusal = FitRefusedError("no fit was tried")
    for damping in _DAMPINGS:
        for share in _NOISE_SHARES:
            coefficients, surprise = regress(moments - share * room * noise, modes)
            coefficients *= damping ** np.arange(1, order + 1)[:, None, None]
            fitted = Autoregression(coefficients, surprise, max(share * room, _MIN_NOISE_SHARE))
            try:
                refuse_unsafe(fitted)
            except FitRefusedError as error:
                refusal = error
            else:
                return _in_all_modes(fitted, series.basis, prior)
    raise refusal


def _best_order(moments: Array, modes: int, rows: int) -> int:
    """By Akaike's criterion. One factorisation gives the residual of every order."""
    factor = linalg.cholesky(moments[modes:, modes:], lower=True)
    explained = linalg.solve_triangular(factor, moments[modes:, :modes], lower=True)
    by_lag = explained.reshape(-1, modes, modes)
    residuals = moments[:modes, :modes] - np.cumsum(by_lag.transpose(0, 2, 1) @ by_lag, axis=0)
    orders = np.arange(1, len(by_lag) + 1)
    return int(orders[np.argmin(np.linalg.slogdet(residuals)[1] + 2 * orders * modes**2 / rows)])


def _in_all_modes(fitted: Autoregression, basis: Array, prior: Autoregression) -> Autoregression:
    rest = np.eye(len(basis)) - basis @ basis.T
    coefficients = rest @ prior.coefficients @ rest
    coefficients[: len(fitted.coefficients)] += basis @ fitted.coefficients @ basis.T
    noise = rest @ prior.noise @ rest + basis @ fitted.noise @ basis.T
    return Autoregression(coefficients, noise, fitted.noise_share)
