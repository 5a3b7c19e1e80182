"""Fast piezos with a short stroke, and slow delay lines with a long one."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Floats1, Floats2, Struct, kernel
from ftcore_sim.settings import SimSettings


class Mirrors(Struct):
    stroke_um: float
    taps: Floats2  # (telescopes, taps) µm per volt
    volts: Floats1  # (telescopes,) the last command received
    recent_volts: Floats2  # (telescopes, taps) in force in each recent frame, newest first
    piezo_um: Floats1
    delay_line_gain: float
    delay_line_speed_um: float  # per frame
    delay_lines_report: bool
    delay_line_period: int  # frames from one command that they take to the next
    frames: int
    delay_line_command_um: Floats1
    on_its_way_um: Floats2  # (frames of latency + 1, telescopes) a ring of the commands taken
    delay_line_um: Floats1

    def __init__(self, taps: NDArray[np.float64], settings: SimSettings, period_s: float) -> None:
        latency_frames = round(settings.delay_line_latency_s / period_s)
        super().__init__(
            len(taps),
            stroke_um=settings.stroke_um,
            taps=taps,
            recent_volts=np.zeros_like(taps),
            delay_line_gain=-math.expm1(-period_s / settings.delay_line_time_s),
            delay_line_speed_um=settings.delay_line_speed_um_per_s * period_s,
            delay_lines_report=settings.delay_lines_report,
            delay_line_period=max(round(settings.delay_line_period_s / period_s), 1),
            on_its_way_um=np.zeros((latency_frames + 1, len(taps))),
        )

    def continue_from(self, old: "Mirrors") -> None:
        self.volts = old.volts
        self.recent_volts = old.volts[:, None]
        self.delay_line_command_um = old.delay_line_command_um
        self.delay_line_um = old.delay_line_um
        oldest_first = np.roll(old.on_its_way_um, -old.frames, axis=0)
        rows = np.linspace(len(oldest_first) - 1, 0, len(self.on_its_way_um)).round().astype(int)
        self.on_its_way_um = oldest_first[rows[::-1]]


@kernel
def advance_mirrors(mirrors: Mirrors) -> None:
    """Move on one frame, under the last commands received."""
    recent, ring_um = mirrors.recent_volts, mirrors.on_its_way_um
    takes, newest = mirrors.frames % mirrors.delay_line_period == 0, mirrors.frames % len(ring_um)
    mirrors.frames += 1
    for telescope in range(len(recent)):
        path_um = 0.0
        for tap in range(recent.shape[1] - 1, -1, -1):
            recent[telescope, tap] = recent[telescope, tap - 1] if tap else mirrors.volts[telescope]
            path_um += mirrors.taps[telescope, tap] * recent[telescope, tap]
        mirrors.piezo_um[telescope] = _limited(path_um, mirrors.stroke_um)
        ring_um[newest, telescope] = (
            mirrors.delay_line_command_um[telescope] if takes else ring_um[newest - 1, telescope]
        )
        arrived_um = ring_um[mirrors.frames % len(ring_um), telescope]
        error_um = arrived_um - mirrors.delay_line_um[telescope]
        mirrors.delay_line_um[telescope] += _limited(
            mirrors.delay_line_gain * error_um, mirrors.delay_line_speed_um
        )


@kernel
def _limited(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
