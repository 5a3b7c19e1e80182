"""Share a path out among sensors, from cross-spectra of (frequencies, series, series).

The series are the sensors' readings, and last the path's steps. Each answer is
(sensors, frequencies), in the unit of the steps' own spectrum.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

Array = NDArray[np.float64]

_LAGS = np.arange(-5, 3)  # frames; a sensor that is late needs the negative ones
_REWEIGHTINGS = 4
_FALSE_ALARMS = 0.002  # for one channel
_FALSE_BINS = 0.05  # in a channel that is known to count
_RIDGE = 1e-6  # Channels may be twins.


def coherent(spectra: NDArray[Any], segments: float) -> Array:
    """All of the path that moves with each sensor."""
    power = np.einsum("fcc->fc", spectra).real
    return _beyond_chance(
        spectra[:, :-1, -1], power[:, :-1], power[:, -1:], segments, _FALSE_ALARMS / len(power)
    )


def contributions(spectra: NDArray[Any], cycles: Array, segments: float) -> Array:
    """Fit the path as the sum of the sensors, each through a short filter and two integrations.

    At a strong line every sensor is coherent with the path, and that frequency alone cannot say
    which mirror moves it. A short filter ties each sensor's weight there to its weight at all the
    others. It can also undo the integrations, for a sensor of speed or of position.
    """
    power = np.einsum("fcc->fc", spectra).real
    scale = np.sqrt(np.append(power[:, :-1].sum(axis=0), 1.0))
    scale[scale == 0] = np.inf
    spectra = spectra / scale[:, None] / scale
    among, with_path, path = spectra[:, :-1, :-1], spectra[:, :-1, -1], power[:, -1]
    if not (path > 0).all():
        return np.zeros(with_path.T.shape)
    delay = np.exp(-2j * np.pi * cycles)[:, None]
    filters, shape, left = delay**_LAGS / (1 - delay), (with_path.shape[1], len(_LAGS)), path
    basis = filters
    for _ in range(_REWEIGHTINGS):  # Each frequency counts as the inverse of what is left there.
        weighted = basis * (segments / left)[:, None]
        normal = np.einsum("fk,fl,fcd->ckdl", weighted, basis.conj(), among, optimize=True).real
        normal = normal.reshape(np.prod(shape), -1)
        floor = _RIDGE * np.where(normal.diagonal() > 0, normal.diagonal(), 1)
        covariance = np.linalg.inv(normal + np.diag(floor))
        taps = (covariance @ (with_path.T @ weighted).real.ravel()).reshape(shape)
        basis = filters * _share_in_path(filters @ taps.T, among, with_path)
        gain = basis @ taps.T
        with_left = with_path - np.einsum("fcd,fd->fc", among, gain.conj())
        left = np.maximum(path - (gain * (with_path + with_left)).real.sum(axis=1), 1e-6 * path)
    doubts = np.einsum("ckcl->ckl", covariance.reshape(shape * 2))
    evidence = np.einsum("ck,ck->c", taps, np.linalg.solve(doubts, taps[..., None])[..., 0])
    # Noise holds the fitted gains down, so each sensor gets all that it explains of what the
    # others leave.
    own = np.einsum("fcc->fc", among).real
    with_rest = with_left + gain.conj() * own
    rest = left[:, None] + (gain * (with_left + with_rest)).real
    is_needed = evidence > chdtri(len(_LAGS), _FALSE_ALARMS)
    return np.asarray(
        is_needed[:, None] * _beyond_chance(with_rest, own, rest, segments, _FALSE_BINS)
    )


def _share_in_path(gain: NDArray[Any], among: NDArray[Any], with_path: NDArray[Any]) -> Array:
    """(frequencies, 1): how much of the sensors' sum is really in the path.

    Two integrations make microns of a sensor's slow drift. Left in the sum, that would be
    explained by every sensor that cancels some of it.
    """
    power = np.einsum("fc,fcd,fd->f", gain, among, gain.conj(), optimize=True).real
    share = (gain * with_path).real.sum(axis=1) / np.where(power > 0, power, np.inf)
    return np.asarray(share.clip(0, 1)[:, None])


def _beyond_chance(
    cross: NDArray[Any], own: Array, path: Array, segments: float, false_alarms: float
) -> Array:
    """The path's spectrum times the coherence, less the bias that few segments give it."""
    coherence = np.abs(cross) ** 2 / np.where(own * path > 0, own * path, np.inf)
    chance = 1 - false_alarms ** (1 / (segments - 1))
    unbiased = (segments * coherence - 1) / (segments - 1)
    return np.asarray(path * np.where(coherence > chance, unbiased, 0)).T
