"""Fast piezos with a short stroke, and slow delay lines with a long one."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Floats1, Floats2, Struct, kernel
from ftcore_sim.settings import SimSettings

_DELAY_LINE_TIME_S = 0.05


class Mirrors(Struct):
    stroke_um: float
    taps: Floats2  # (telescopes, taps) µm per volt
    volts: Floats1  # (telescopes,) the last command received
    recent_volts: Floats2  # (telescopes, taps) in force in each recent frame, newest first
    piezo_um: Floats1
    delay_line_gain: float
    delay_line_speed_um: float  # per frame
    delay_line_command_um: Floats1
    delay_line_um: Floats1

    def __init__(self, taps: NDArray[np.float64], settings: SimSettings, period_s: float) -> None:
        super().__init__(
            len(taps),
            stroke_um=settings.stroke_um,
            taps=taps,
            recent_volts=np.zeros_like(taps),
            delay_line_gain=-math.expm1(-period_s / _DELAY_LINE_TIME_S),
            delay_line_speed_um=settings.delay_line_speed_um_per_s * period_s,
        )


@kernel
def advance_mirrors(mirrors: Mirrors) -> None:
    """Move on one frame, under the last commands received."""
    recent = mirrors.recent_volts
    for telescope in range(len(recent)):
        path_um = 0.0
        for tap in range(recent.shape[1] - 1, -1, -1):
            recent[telescope, tap] = recent[telescope, tap - 1] if tap else mirrors.volts[telescope]
            path_um += mirrors.taps[telescope, tap] * recent[telescope, tap]
        mirrors.piezo_um[telescope] = _limited(path_um, mirrors.stroke_um)
        error_um = mirrors.delay_line_command_um[telescope] - mirrors.delay_line_um[telescope]
        mirrors.delay_line_um[telescope] += _limited(
            mirrors.delay_line_gain * error_um, mirrors.delay_line_speed_um
        )


@kernel
def _limited(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
