"""Measure what the sky alone puts on each pixel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import BusyError
from ftcore.calibration import Calibration
from ftcore.control.setup import Setup
from ftcore.local.session import LocalSession
from ftcore.telemetry.block import Telemetry

_LAPSE_FRAMES = 150  # A lock outlives even a faint star by less.
_LOOK_S = 0.1
_MIN_FRAMES = 5
_RAY_SIGMAS = 8.0
_FRINGE_SIGMAS = 4.0
_MAX_CHI2 = 2.0  # of a frame's pixels about their usual levels, on average


async def measure_background(
    session: LocalSession, seconds: float, check: Callable[[], None]
) -> NDArray[np.float64]:
    """(channels, outputs) electrons in a frame. The loop holds meanwhile, so as not to search.

    `check` is called many times a second, and may raise.
    """
    calibration, ring = session.calibration, session.engine.recent_frames
    if await session.wait_at_most(_LAPSE_FRAMES * calibration.frame_period, _unlocked) is None:
        raise BusyError("the loop is locked on fringes; move the star away first")
    total_e, frames, fringe_frames = np.zeros_like(calibration.dark_adu), 0, 0
    look_s = min(_LOOK_S, len(ring.rows) // 4 * calibration.frame_period)
    to_fringes = calibration.p2vm[:, calibration.telescopes :]
    with session.holding():
        await session.acknowledgement(session.post())
        read, end_s = ring.count(), session.status.time_s + seconds
        while (left_s := end_s - session.status.time_s) > calibration.frame_period / 2:
            check()
            await session.wait_at_most(min(left_s, look_s))
            start, read = read, ring.count()
            pixels_e = electrons(ring.read(start, read), calibration)
            if len(pixels_e):
                total_e += _without_rays(pixels_e, calibration).sum(axis=0)
                frames += len(pixels_e)
                fringe_frames += _frames_with_fringes(pixels_e, calibration, to_fringes)
    if frames < _MIN_FRAMES:
        raise BusyError(f"the camera gave only {frames} usable frames of the sky in {seconds:g} s")
    if fringe_frames > frames / 10 + 2:
        raise BusyError("the pixels vary by more than their noise; move the star away first")
    return np.asarray(total_e / frames)


def in_other_mode(setup: Setup, mode: str) -> NDArray[np.float64]:
    """The same sky, for that mode's exposure."""
    modes = setup.calibration.modes
    old_s, new_s = modes[str(setup.mode)].exposure_s, modes[mode].exposure_s
    assert old_s is not None
    assert new_s is not None
    return np.asarray(np.multiply(setup.background_e, new_s / old_s))


def electrons(rows: NDArray[Any], calibration: Calibration) -> NDArray[np.float64]:
    """(frames, channels, outputs), from the valid ones among the engine's `recent_frames`."""
    adu = rows["pixels_adu"][rows["valid"]] - calibration.dark_adu
    return np.where(calibration.bad_pixels, 0.0, adu / calibration.adu_per_electron)


def _unlocked(block: Telemetry) -> int | None:
    return None if block["locked"][-1].any() else 0


def _variance(pixels_e: NDArray[np.float64], calibration: Calibration) -> NDArray[np.float64]:
    return calibration.excess_noise * np.maximum(pixels_e, 1.0) + calibration.read_noise**2


def _without_rays(pixels_e: NDArray[np.float64], calibration: Calibration) -> NDArray[np.float64]:
    usual_e = np.median(pixels_e, axis=0)
    return np.minimum(pixels_e, usual_e + _RAY_SIGMAS * np.sqrt(_variance(usual_e, calibration)))


def _frames_with_fringes(
    pixels_e: NDArray[np.float64], calibration: Calibration, to_fringes: NDArray[np.float64]
) -> int:
    """A star's fringes move, so they make the pixels vary by more than their noise.

    In an image, most pixels are dark and would hide that. So the fringes are measured too.
    """
    usual_e = np.median(pixels_e, axis=0)
    chi2 = np.minimum((pixels_e - usual_e) ** 2 / _variance(usual_e, calibration), 25.0)
    varies = chi2.mean(axis=(1, 2)) > _MAX_CHI2
    mean_e = pixels_e.mean(axis=0)
    variance = calibration.excess_noise * mean_e.clip(0) + calibration.read_noise**2
    noise = np.einsum("cuo,co->cu", to_fringes**2, variance)
    fringes = np.einsum("cuo,fco->fcu", to_fringes, pixels_e - mean_e)[:, noise > 0]
    if count := fringes.shape[1]:
        chi2 = np.minimum(fringes**2 / noise[noise > 0], 25.0).mean(axis=1)
        varies |= chi2 > _MAX_CHI2 + _FRINGE_SIGMAS * np.sqrt(2 / count)
    return int(varies.sum())
