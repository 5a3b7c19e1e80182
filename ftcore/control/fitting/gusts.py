"""Models for a sky that shakes more than it did when it was fitted.

A fit knows only the frequencies that it has seen, so more process noise alone would not follow a
new one. Each of these models is of the fitted disturbance plus a broad gust of some size.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array = NDArray[np.float64]

_SIZES_FRINGES = (0.01, 0.03, 0.09, 0.27)  # rms, of each mode's path
_SWELL = 2.0  # The power of the fitted disturbance grows too, by this much a rung.
# A gust is flat up to 55 Hz at 909 Hz, and then falls steeply. Without a floor, the predictor
# would count on silence at high frequencies, and amplify a small error in the actuators' gain.
_CORNER_CYCLES_PER_FRAME = 0.06
_SLOPE = 6
_FLOOR = 1e-3
_FREQUENCIES = 2048


def with_gusts(coefficients: Array, noise: Array, fringe_um: float) -> list[tuple[Array, Array]]:
    """The coefficients and noise of an autoregression on the steps, for each size of gust."""
    order, modes, _ = coefficients.shape
    lags = np.arange(order + 1)
    fitted = _step_covariance(coefficients, noise)[lags[None] - lags[:, None]]
    fitted = fitted.transpose(0, 2, 1, 3).reshape((order + 1) * modes, -1)
    gust = np.kron(linalg.toeplitz(_gust_step_covariance()[lags]), np.eye(modes))
    return [
        regress(_SWELL**rung * fitted + (size * fringe_um) ** 2 * gust, modes)
        for rung, size in enumerate(_SIZES_FRINGES, 1)
    ]


def regress(moments: Array, modes: int) -> tuple[Array, Array]:
    """Predict the newest step from the others: (order, modes, modes), and what that leaves."""
    solution = linalg.cho_solve(linalg.cho_factor(moments[modes:, modes:]), moments[modes:, :modes])
    surprise = moments[:modes, :modes] - moments[:modes, modes:] @ solution
    return solution.reshape(-1, modes, modes).transpose(0, 2, 1), surprise


def _step_covariance(coefficients: Array, noise: Array) -> Array:
    """(lags, modes, modes). Any model regressed on the transform of a spectrum is stable."""
    whitener = np.concatenate([np.eye(len(noise))[None], -coefficients])
    response = np.linalg.inv(np.fft.rfft(whitener, _FREQUENCIES, axis=0))
    return np.fft.irfft(response @ noise @ response.conj().transpose(0, 2, 1), axis=0)


def _gust_step_covariance() -> Array:
    """(lags,) for a path of unit variance."""
    cycles = np.fft.rfftfreq(_FREQUENCIES)
    spectrum = 1 / (1 + (cycles / _CORNER_CYCLES_PER_FRAME) ** _SLOPE) + _FLOOR
    return np.fft.irfft(spectrum / spectrum.mean() * (2 * np.sin(np.pi * cycles)) ** 2)
