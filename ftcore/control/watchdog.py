"""Notice a loop that amplifies, so that `adaptive` can fall back until it knows why."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Struct, kernel

_QUICK_FRAMES = 30
_CALM_FRAMES = 2000
_CALM_KNOWN_AFTER_FRAMES = 300
# The residual beyond the noise is alarming above the first, or above the second if it has also
# grown this many times in power.
_ALARM_FRINGES = 1 / 7
_WORRY_FRINGES = 1 / 25
_GROWTH = 12.0
_DITHER_FRINGES = 1 / 50


class Watchdog(Struct):
    fallen_back: bool
    episode: int  # counts each fall and each recovery
    alarm_um2: float
    worry_um2: float
    quick_um2: float
    quick_noise_um2: float
    calm_um2: float
    calm_frames: int
    dither_size_um: float
    dither_seed: int
    dither_um: Floats1  # (telescopes,)

    def __init__(self, calibration: Calibration) -> None:
        fringe_um = calibration.central_wavelength
        super().__init__(
            alarm_um2=(_ALARM_FRINGES * fringe_um) ** 2,
            worry_um2=(_WORRY_FRINGES * fringe_um) ** 2,
            dither_size_um=_DITHER_FRINGES * fringe_um,
            dither_seed=1,
            dither_um=np.zeros(calibration.telescopes),
        )


@kernel
def is_amplifying(
    watchdog: Watchdog, squared_um2: float, noise_um2: float, tolerance: float
) -> bool:
    """Take a frame's mean squared residual, and the part of it that the sensor's noise explains."""
    alarm_um2 = watchdog.alarm_um2 * tolerance
    # Clipped, so that one glitch cannot raise the alarm: only something that lasts.
    excess_um2 = min(squared_um2 - noise_um2, 2.5 * alarm_um2 + 4 * noise_um2)
    if watchdog.calm_frames >= _CALM_KNOWN_AFTER_FRAMES:
        grown_um2 = max(_GROWTH * watchdog.calm_um2, watchdog.worry_um2) * tolerance
        alarm_um2 = min(alarm_um2, grown_um2)
        excess_um2 = min(excess_um2, 2.5 * alarm_um2 + 4 * noise_um2)
    watchdog.quick_um2 += (excess_um2 - watchdog.quick_um2) / _QUICK_FRAMES
    watchdog.quick_noise_um2 += (noise_um2 - watchdog.quick_noise_um2) / _QUICK_FRAMES
    watchdog.calm_frames = min(watchdog.calm_frames + 1, _CALM_FRAMES)
    watchdog.calm_um2 += (excess_um2 - watchdog.calm_um2) / watchdog.calm_frames
    return watchdog.quick_um2 > alarm_um2 + 2 * watchdog.quick_noise_um2


@kernel
def set_fallback(watchdog: Watchdog, fallen_back: bool) -> None:
    watchdog.fallen_back = fallen_back
    watchdog.episode += 1
    watchdog.quick_um2 = 0.0
    watchdog.calm_frames = 0


@kernel
def advance_dither(watchdog: Watchdog) -> None:
    """A closed loop hides its actuators' response unless something independent stirs them."""
    for telescope in range(len(watchdog.dither_um)):
        watchdog.dither_seed = watchdog.dither_seed * 48271 % 2147483647  # Park and Miller's
        sign = 1.0 if watchdog.dither_seed >= 2**30 else -1.0
        watchdog.dither_um[telescope] = sign * watchdog.dither_size_um
