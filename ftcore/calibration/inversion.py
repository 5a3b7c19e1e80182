"""From the V2PM to the P2VM, leaving out bad pixels and whatever the combiner cannot see."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import baseline_names, group_names, joined_groups
from ftcore.base.errors import InputError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_RANK_RTOL = 1e-6
# A mix of fluxes that shows less than this is mostly the calibration's own error. In a chain of
# sixteen, the faintest real one shows 0.1.
_FLUX_RTOL = 0.05
_MAX_NOISE_GROWTH = 5.0  # that bad pixels may cause in a channel, over the typical channel


def measured_baselines(v2pm: Array) -> Mask:
    """(baselines,) false for those with nothing but zeros in their two columns."""
    fringes = v2pm[:, :, math.isqrt(v2pm.shape[2]) :].any(axis=(0, 1))
    return np.asarray(fringes.reshape(2, -1).any(axis=0))


def invert(v2pm: Array, bad_pixels: Mask) -> tuple[Array, Mask]:
    """Return (channels, telescopes², outputs), and the (channels, baselines) that are lost.

    Two bad pixels can leave an ABCD with only one part of its Γ. That baseline then does without
    that channel, which would bring a wrong phase or a great deal of noise.
    """
    good = np.where(bad_pixels[:, :, None], 0.0, v2pm)
    telescopes, damaged = math.isqrt(v2pm.shape[2]), bad_pixels.sum(axis=1) > 0
    good[:, :, :telescopes], mixing = visible_fluxes(good[:, :, :telescopes])
    sizes = np.linalg.svd(good, compute_uv=False)
    sizes /= sizes[:, :1].clip(min=1e-300)
    typical = np.median(np.min(sizes, axis=1, where=sizes > _RANK_RTOL, initial=1))
    rtol = np.where(damaged, max(typical / _MAX_NOISE_GROWTH, _RANK_RTOL), _RANK_RTOL)
    inverse = np.linalg.pinv(good, rtol)
    resolved = np.einsum("cuo,cou->cu", inverse, good)[:, telescopes:] > 0.9
    lost = damaged[:, None] & ~np.logical_and(*np.split(resolved, 2, axis=1))
    lost |= ~measured_baselines(v2pm)
    inverse[:, telescopes:][np.tile(lost, 2)] = 0
    inverse[:, :telescopes] = mixing @ inverse[:, :telescopes]
    return np.where(bad_pixels[:, None], 0.0, inverse), lost


def visible_fluxes(columns: Array) -> tuple[Array, Array]:
    """Take the mixes of fluxes that hardly show out of the (channels, outputs, telescopes) columns.

    Also return (channels, telescopes, telescopes), from the true fluxes to the most even ones that
    give the same pixels. That is the identity for a combiner that tells them all apart.
    """
    channels, _, telescopes = columns.shape
    norms = np.linalg.norm(columns, axis=1).clip(min=1e-100)
    shapes = columns / norms[:, None]
    powers, mixes = np.linalg.eigh(shapes.transpose(0, 2, 1) @ shapes)
    hidden = int(np.median((powers < _FLUX_RTOL**2 * powers[:, -1:]).sum(axis=1)))
    unit = np.eye(telescopes)
    if not hidden:
        return columns, np.tile(unit, (channels, 1, 1))
    mixes = mixes[:, :, :hidden]
    visible = (shapes - shapes @ mixes @ mixes.transpose(0, 2, 1)) * norms[:, None]
    unseen, unevenness = mixes / norms[:, :, None], unit - 1 / telescopes
    return visible, unit - unseen @ np.linalg.pinv(unevenness @ unseen) @ unevenness


def refuse_unjoined(measured: Mask, telescopes: int) -> None:
    groups = joined_groups(measured, range(1, telescopes + 1))
    if len(groups) > 1:
        raise InputError(
            f"the combiner measures no baseline between the groups of telescopes "
            f"{group_names(groups)}, so it cannot track them together"
        )


def refuse_singular(v2pm: Array, bad_pixels: Mask, wavelengths: Array, measured: Mask) -> None:
    """Every measured Γ must be separable, and every flux must show, if only in a sum."""
    telescopes, sound = math.isqrt(v2pm.shape[2]), ~bad_pixels.any(axis=1)
    for wavelength, matrix in zip(wavelengths[sound], v2pm[sound], strict=True):
        singular = f"the combiner is singular: v2pm at {wavelength:.3f} µm"
        least = _RANK_RTOL * np.abs(matrix).max()
        for dark in np.flatnonzero(np.abs(matrix[:, :telescopes]).max(axis=0) <= least):
            raise InputError(f"{singular} has no flux from telescope {dark + 1}")
        fluxes = visible_fluxes(matrix[None, :, :telescopes])[0][0]
        rank = np.linalg.matrix_rank(np.c_[fluxes, matrix[:, telescopes:]], rtol=_RANK_RTOL)
        needed = np.linalg.matrix_rank(fluxes, rtol=_RANK_RTOL) + 2 * measured.sum()
        if rank < needed:
            raise InputError(
                f"{singular} has rank {rank}, and its fluxes and {measured.sum()} baselines need "
                f"{needed}. A baseline that is not measured must have zeros in both its columns."
            )
    if sound.all():
        return
    lost = invert(v2pm, bad_pixels)[1] & measured
    for name, channels in zip(baseline_names(telescopes), lost.sum(axis=0), strict=True):
        if channels > len(wavelengths) // 3:
            raise InputError(
                f"bad pixels cost baseline {name} {channels} of its "
                f"{len(wavelengths)} channels, and it can spare only a third"
            )
    for wavelength in wavelengths[lost[:, measured].all(axis=1)]:
        raise InputError(f"bad pixels leave no fringes at {wavelength:.3f} µm: drop that channel")
