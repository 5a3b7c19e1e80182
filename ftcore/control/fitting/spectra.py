"""Cross-spectra of series with gaps, from which any short filter's output power follows exactly.

A *spectrum* is (frequencies, series, series), with conj(X_i)·X_j in element i, j. A *response*
is (frequencies, outputs, series). Filters may be up to half of `LENGTH` frames long.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ftcore.control.fitting.design import Array
from ftcore.control.fitting.gusts import regress

Spectrum = NDArray[np.complex128]

LENGTH = 512
_RAMP_ROWS = 48


def taper(valid: NDArray[np.bool_]) -> Array:
    """A weight for each row, which rises smoothly from every gap and from both ends."""
    distance = ndimage.distance_transform_cdt(np.pad(valid, 1))[1:-1]
    return np.asarray(np.sin(np.pi / 2 * np.minimum(distance / _RAMP_ROWS, 1)) ** 2)


def cross_spectrum(series: Array) -> Spectrum:
    """Of (rows, series), summed over the rows."""
    half = LENGTH // 2
    padded = np.pad(series, ((0, -len(series) % half + half), (0, 0)))
    blocks = np.fft.rfft(padded.reshape(-1, half, series.shape[1]), LENGTH, axis=1).swapaxes(0, 1)
    # Each block is correlated with itself and the next, so every lag has all its products.
    with_next = blocks[:, :-1] + blocks[:, 1:] * (-1.0) ** np.arange(half + 1)[:, None, None]
    later = np.fft.irfft(blocks[:, :-1].conj().mT @ with_next, axis=0)[:half]
    return np.fft.rfft(np.concatenate([later, 0 * later[:1], later[:0:-1].mT]), axis=0)


def response(taps: Array) -> Spectrum:
    """Lags are on the first axis."""
    return np.fft.rfft(taps, LENGTH, axis=0)


def filtered(spectrum: Spectrum, filters: Spectrum) -> Spectrum:
    return np.asarray(filters.conj() @ spectrum @ filters.mT)


def correlation(spectrum: Spectrum) -> Array:
    """Element lag, i, j is the sum of x_i(t)·x_j(t + lag). Negative lags count from the end."""
    return np.fft.irfft(spectrum, axis=0)


def lagged_moments(products: Array, lags: int) -> Array:
    """From a correlation, the sums of products where element lag·series + i is x_i(t − lag)."""
    apart = np.subtract.outer(np.arange(lags), np.arange(lags))
    return np.asarray(products[apart].swapaxes(1, 2).reshape(lags * products.shape[1], -1))


def autoregress(spectrum: Spectrum, order: int) -> tuple[Array, Array]:
    """Yule and Walker's model, which is always stable, and the sum of its errors' products."""
    moments = lagged_moments(correlation(spectrum), order + 1)
    return regress(moments + 1e-9 * np.diag(moments.diagonal()), spectrum.shape[1])


def error_response(coefficients: Array) -> Spectrum:
    """From a series to the errors of an autoregression on it."""
    return response(np.concatenate([np.eye(coefficients.shape[1])[None], -coefficients]))
