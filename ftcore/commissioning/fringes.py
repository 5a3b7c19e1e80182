"""Fit each pixel's fringes given the paths, and the paths given the fringes.

A pixel reads `mean + Σ Re(conj(fringe) · exp(2πi path / λ))`, summed over the baselines.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.commissioning.bench import Array

Complex = NDArray[np.complex128]

_MIN_SIGNIFICANCE = 4.0  # Weaker fringes are set to zero, so as not to bring in that pixel's noise.


def phasors(path_um: Array, wavelengths_um: Array) -> Complex:
    """From (frames, baselines) to (channels, baselines, frames)."""
    return np.asarray(np.exp(1j * math.tau * path_um.T / wavelengths_um[:, None, None]))


def fit_fringes(light: Array, waves: Complex) -> tuple[Complex, Array, Array]:
    """Return the (channels, baselines, outputs) fringes, the pixels' means, and the errors."""
    terms = np.concatenate([waves.real, waves.imag, np.ones_like(waves.real[:, :1])], axis=1)
    by_channel = light.swapaxes(0, 1)
    parts = np.linalg.pinv(terms @ terms.mT, hermitian=True) @ (terms @ by_channel)
    real, imaginary = np.split(parts[:, :-1], 2, axis=1)
    return real + 1j * imaginary, parts[:, -1], (by_channel - terms.mT @ parts).swapaxes(0, 1)


def coherence(fringes: Complex, light: Array) -> Complex:
    """(channels, baselines, frames): how much of each fringe is in these frames, and its phase."""
    response = np.concatenate([fringes.real, fringes.imag], axis=1)
    real, imaginary = np.split((light.swapaxes(0, 1) @ np.linalg.pinv(response, 1e-6)).mT, 2, 1)
    return np.asarray(real + 1j * imaginary)


def path_errors_um(
    fringes: Complex, errors: Array, waves: Complex, wavelengths_um: Array
) -> tuple[Array, Array]:
    """(frames, baselines): how far each frame's own phase is from the waves'. Also the weights."""
    turn = 1 + coherence(fringes, errors) / waves
    parts = np.stack([fringes.real, fringes.imag], axis=2)
    weight = np.linalg.svd(parts, compute_uv=False)[..., -1] ** 2  # A channel needs both parts.
    angle = np.angle(np.einsum("cb,cbf->fb", weight, turn))
    return angle / (math.tau * np.mean(1 / wavelengths_um)), weight.sum(axis=0)


def significant(fringes: Complex, errors: Array) -> tuple[Complex, Array]:
    """The fringes that stand out of the noise, and each baseline's S/N in one frame."""
    variance = errors.var(axis=0)[:, None] + 1e-12 * np.abs(fringes).max() ** 2 + 1e-300
    power = np.abs(fringes) ** 2 / (2 * variance)
    kept = power >= _MIN_SIGNIFICANCE**2 / len(errors)
    return np.where(kept, fringes, 0), np.sqrt(np.sum(power, axis=(0, 2), where=kept))
