"""From the V2PM to the P2VM, leaving out bad pixels and whatever is lost with them."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_RANK_RTOL = 1e-6
_MAX_NOISE_GROWTH = 5.0  # that bad pixels may cause in a channel, over the typical channel


def invert(v2pm: Array, bad_pixels: Mask) -> tuple[Array, Mask]:
    """Return (channels, telescopes², outputs), and the (channels, baselines) that are lost.

    Two bad pixels can leave an ABCD with only one part of its Γ. That baseline then does without
    that channel, which would bring a wrong phase or a great deal of noise.
    """
    good = np.where(bad_pixels[:, :, None], 0.0, v2pm)
    telescopes, damaged = math.isqrt(v2pm.shape[2]), bad_pixels.sum(axis=1) > 0
    sizes = np.linalg.svd(good, compute_uv=False)
    sizes /= sizes[:, :1].clip(min=1e-300)
    typical = np.median(np.min(sizes, axis=1, where=sizes > _RANK_RTOL, initial=1))
    rtol = np.where(damaged, max(typical / _MAX_NOISE_GROWTH, _RANK_RTOL), _RANK_RTOL)
    inverse = np.linalg.pinv(good, rtol)
    resolved = np.einsum("cuo,cou->cu", inverse, good)[:, telescopes:] > 0.9
    lost = damaged[:, None] & ~np.logical_and(*np.split(resolved, 2, axis=1))
    inverse[:, telescopes:][np.tile(lost, 2)] = 0
    return np.where(bad_pixels[:, None], 0.0, inverse), lost


def refuse_singular(v2pm: Array, bad_pixels: Mask, wavelengths: Array) -> None:
    """Every Γ must be separable, and either every flux or, as in one ABCD, just their sum."""
    unknowns, telescopes = v2pm.shape[2], math.isqrt(v2pm.shape[2])
    sound = ~bad_pixels.any(axis=1)
    for wavelength, matrix in zip(wavelengths[sound], v2pm[sound], strict=True):
        fluxes = matrix[:, :telescopes]
        summed = np.linalg.matrix_rank(fluxes, rtol=_RANK_RTOL) == 1 and fluxes.any(0).all()
        rank = np.linalg.matrix_rank(matrix, rtol=_RANK_RTOL)
        if rank < unknowns - summed * (telescopes - 1):
            raise InputError(
                f"the combiner is singular: v2pm at {wavelength:.3f} µm has rank {rank}, "
                f"and {telescopes} telescopes need {unknowns}"
            )
    if sound.all():
        return
    lost = invert(v2pm, bad_pixels)[1]
    for j, k, channels in zip(*np.triu_indices(telescopes, 1), lost.sum(axis=0), strict=True):
        if channels > len(wavelengths) // 3:
            raise InputError(
                f"bad pixels cost baseline {j + 1}-{k + 1} {channels} of its "
                f"{len(wavelengths)} channels, and it can spare only a third"
            )
    for wavelength in wavelengths[lost.all(axis=1)]:
        raise InputError(f"bad pixels leave no fringes at {wavelength:.3f} µm: drop that channel")
